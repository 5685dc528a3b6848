//! A frame of the program around limno as a source. It is read as an Arrow file would be, and leaves no progress.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, ident};
use futures::future::BoxFuture;

use super::batches::read_files;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::functions::native::native;
use crate::exec::host_frame::HostFrame;
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::source::InputFormat;
use crate::source::context::ReadContext;
use crate::source::files::{Blob, Document};
use crate::source::findings::Findings;
use crate::source::interface::{NewRows, ReadProgress, Source};
use crate::table::record::Input;
use crate::types::render;

pub(in crate::source) struct HostSource {
    pub reference: String,
    pub frame: HostFrame,
}

impl HostSource {
    fn refuse_unused_options(&self, context: &ReadContext) -> Result<()> {
        let options = &context.options;
        let has_other_format = options.input_format.is_some_and(|format| format != InputFormat::Arrow);
        // A query gives the same options to its files and its frames.
        let flag = if options.follow {
            "--follow"
        } else if has_other_format && context.target.is_some() {
            "--input-format"
        } else {
            return Ok(());
        };
        Err(Error::usage(format!("{flag} has no effect on {}", self.reference)).with_hint("leave it out"))
    }

    async fn new_rows(&self, context: &Arc<ReadContext>, findings: &mut Findings) -> Result<Option<NewRows>> {
        self.refuse_unused_options(context)?;
        let no_bytes = Blob::spool(&context.session, |_| Ok(()))?;
        let mut document = Document::new(self.reference.clone(), no_bytes);
        document.format = InputFormat::Arrow;
        let frame = self.frame.clone();
        let open = move |_: &Document| frame.batches();
        let Some(rows) = read_files(vec![document], open, context, findings).await? else {
            return Ok(None);
        };
        let progress = identify(self.reference.clone(), rows.frame.clone(), context.session.clone());
        Ok(Some(NewRows::new(vec![rows], progress)))
    }
}

impl Source for HostSource {
    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(self.new_rows(context, findings))
    }
}

/// A frame is recorded by its fingerprint, which is that of a table with the same content.
async fn identify(reference: String, rows: DataFrame, session: Session) -> Result<ReadProgress> {
    let names = rows.names();
    let rows = rows.only(&names)?;
    let fingerprint = match fingerprint_of(&session, &rows).await {
        // No table can hold some of its values, and the read options have dealt with those.
        Err(error) if error.kind() == ErrorKind::Data => fingerprint_of(&session, &as_text(rows)?).await?,
        fingerprint => fingerprint?,
    };
    let input = Input {
        location: format!("{reference}#{}", fingerprint.hash),
        reference,
        hash: Some(fingerprint.hash),
        unrepeatable: true,
        ..Input::default()
    };
    Ok(ReadProgress {
        inputs: vec![input],
        ..ReadProgress::default()
    })
}

fn as_text(rows: DataFrame) -> Result<DataFrame> {
    let text = native("as_text", None, DataType::Utf8, |arrays| {
        Ok(Arc::new(render::texts(&arrays[0])?) as ArrayRef)
    });
    let column = |name: String| (name.clone(), text.call(vec![ident(name)]));
    let columns = rows.names().into_iter().map(column).collect();
    rows.with(columns)
}
