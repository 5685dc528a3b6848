//! Takes a job's sources from their names to one frame: first what there is, then what is new, then its rows.

use std::sync::Arc;

use super::context::{Inference, ReadContext};
use super::delta::TableSource;
use super::file_source::FileSource;
use super::findings::Findings;
use super::interface::Source;
use super::opened::OpenedSources;
use super::{InputFormat, kafka, postgres};
use crate::error::{Error, Result, some_of};
use crate::storage::redact;
use crate::table::record::Input;

/// Gives a source if the URL is of its kind.
type ServerKind = fn(&str) -> Option<Box<dyn Source>>;

/// The kinds of server. What none of them takes is a table or files.
const SERVERS: &[ServerKind] = &[postgres::source, kafka::source];

/// The sources that a job names.
pub(crate) struct SourceListing {
    context: Arc<ReadContext>,
    /// What to call the sources together.
    pub name: String,
    sources: Vec<Box<dyn Source>>,
}

impl SourceListing {
    pub async fn of(references: &[String], context: ReadContext) -> Result<Self> {
        let context = Arc::new(context);
        let shown: Vec<String> = references.iter().map(|reference| redact(reference)).collect();
        let name = some_of(&shown, 3);
        let mut sources: Vec<Box<dyn Source>> = Vec::new();
        let mut servers = Vec::new();
        let mut files = Vec::new();
        for reference in references {
            if let Some(server) = SERVERS.iter().find_map(|kind| kind(reference)) {
                servers.push(server);
            } else if let Some(table) = context.resolver.table(&context.session, reference).await? {
                sources.push(Box::new(TableSource {
                    reference: reference.clone(),
                    table,
                }));
            } else if context.options.input_format == Some(InputFormat::Delta) {
                return Err(Error::not_found(format!("there is no table at {}", redact(reference))));
            } else {
                files.push(reference);
            }
        }
        sources.extend(servers);
        sources.push(Box::new(FileSource::list(&name, &files, &context).await?));
        Ok(Self { context, name, sources })
    }

    /// Whether the sources name no file, table or server.
    pub fn is_empty(&self) -> bool {
        self.sources.iter().all(|source| source.is_empty())
    }

    /// All that it names, as a commit would record it.
    pub async fn inputs(&self) -> Result<Vec<Input>> {
        let mut inputs = Vec::new();
        for source in &self.sources {
            inputs.extend(source.identity().await?);
        }
        Ok(inputs)
    }

    /// Plans the reading of all that is to be loaded.
    pub async fn open(&self, inference: Inference) -> Result<OpenedSources> {
        let context = Arc::new(ReadContext {
            inference,
            ..(*self.context).clone()
        });
        let mut findings = Findings::default();
        let mut new_rows = Vec::new();
        for source in &self.sources {
            new_rows.extend(source.read_new(&context, &mut findings).await?);
        }
        OpenedSources::new(&self.name, new_rows, findings, context).await
    }
}
