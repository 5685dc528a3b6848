//! Fetches schemas from a registry that has Confluent's API.
//!
//! Only the registry's own word that it has no such schema makes a message a bad one. Any other failure is an error,
//! since the message may well be good.

use std::collections::{HashMap, HashSet};
use std::io::BufReader;

use futures::future::BoxFuture;
use serde::Deserialize;

use super::schema::WriterSchema;
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::source::stream::registry_url::RegistryUrl;
use crate::source::web::WebClient;

const NO_SUCH_SCHEMA: u32 = 40403;

pub(super) struct SchemaRegistry {
    client: WebClient,
    name: String,
    /// For each id that was asked for, its schema, or why no message can have that id.
    schemas: HashMap<u32, Result<WriterSchema, String>>,
}

/// A schema, or the registry's error.
#[derive(Default, Deserialize)]
struct RegistryAnswer {
    schema: Option<String>,
    #[serde(rename = "schemaType")]
    schema_type: Option<String>,
    references: Option<Vec<SchemaReference>>,
    error_code: Option<u32>,
}

#[derive(Clone, PartialEq, Eq, Hash, Deserialize)]
struct SchemaReference {
    subject: String,
    version: i64,
}

/// The schemas that one refers to, directly or not.
#[derive(Default)]
struct ReferencedSchemas {
    asked_for: HashSet<SchemaReference>,
    /// Each comes after those that it refers to.
    texts: Vec<String>,
}

impl SchemaRegistry {
    pub fn new(url: &str, context: &ReadContext) -> Result<Self> {
        let url = RegistryUrl::parse(url)?;
        let mut client = WebClient::new(&url.whole, context)?;
        client.downloads_not_found = true;
        Ok(Self {
            client,
            name: format!("the schema registry {}", url.shown),
            schemas: HashMap::new(),
        })
    }

    /// The schema of an id that was fetched.
    pub fn schema(&self, id: u32) -> Result<&WriterSchema, String> {
        match self.schemas.get(&id) {
            Some(schema) => schema.as_ref().map_err(Clone::clone),
            None => Err(format!("schema {id} is not known")),
        }
    }

    /// Says why `body` is not a value of the schema, if it is not.
    pub fn check(&self, id: u32, body: &[u8]) -> Result<(), String> {
        let checked = self.schema(id)?.encoding.check(body);
        checked.map_err(|why| format!("it does not follow schema {id}: {why}"))
    }

    pub async fn fetch(&mut self, id: u32) -> Result<()> {
        if !self.schemas.contains_key(&id) {
            let schema = self.download(id).await.at(format_args!("schema {id}"))?;
            self.schemas.insert(id, schema);
        }
        Ok(())
    }

    async fn download(&self, id: u32) -> Result<Result<WriterSchema, String>> {
        let unknown = || Ok(Err(format!("the registry has no schema {id}")));
        // Ids are signed, and a registry answers a larger one as it does a wrong path.
        if i32::try_from(id).is_err() {
            return unknown();
        }
        let mut answer = self.get(&["schemas", "ids", &id.to_string()]).await?;
        if answer.error_code == Some(NO_SUCH_SCHEMA) {
            return unknown();
        }
        if let Some(other) = answer.schema_type.take().filter(|kind| kind != "AVRO") {
            return Ok(Err(format!("schema {id} is {other}, and not Avro")));
        }
        let mut references = ReferencedSchemas::default();
        let text = self.with_references(answer, &mut references).await?;
        let schema = WriterSchema::parse(&text, &references.texts)
            .map_err(|error| error.or_hint("--input-format raw loads the messages as they are"))?;
        Ok(Ok(schema))
    }

    /// The text of a schema, once those that it refers to have been added to `found`.
    fn with_references<'a>(
        &'a self,
        answer: RegistryAnswer,
        found: &'a mut ReferencedSchemas,
    ) -> BoxFuture<'a, Result<String>> {
        Box::pin(async move {
            let text = answer.schema.ok_or_else(|| {
                Error::storage(format!("{} did not answer with a schema", self.name))
                    .with_hint("check that --schema-registry has the registry's own URL, without /schemas or /subjects")
            })?;
            for reference in answer.references.unwrap_or_default() {
                if found.asked_for.insert(reference.clone()) {
                    let (subject, version) = (reference.subject, reference.version.to_string());
                    let answer = self.get(&["subjects", &subject, "versions", &version]).await?;
                    let referenced = self.with_references(answer, found).await;
                    let place = format!("it refers to version {version} of `{subject}`");
                    found.texts.push(referenced.at(place)?);
                }
            }
            Ok(text)
        })
    }

    async fn get(&self, path: &[&str]) -> Result<RegistryAnswer> {
        let mut url = self.client.start.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        let download = self.client.download(&url, None).await.map_err(|error| {
            error
                .at(&self.name)
                .or_hint("check that it is up; a login goes in its URL, and a token in --http-header")
        })?;
        let Some(download) = download else {
            return Ok(RegistryAnswer::default());
        };
        let parse = move || -> Result<RegistryAnswer> {
            Ok(serde_json::from_reader(BufReader::new(download.content.open()?)).unwrap_or_default())
        };
        tokio::task::spawn_blocking(parse).await?
    }
}
