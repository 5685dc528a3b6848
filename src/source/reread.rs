//! Reads again what an earlier load has read of a file that has grown since.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::Fields;

use super::context::{Inference, ReadContext};
use super::findings::Findings;
use super::format;
use super::interface::{NewRows, ReadProgress};
use super::opened::OpenedSources;
use super::outdated::OutdatedLine;
use super::remembered::RememberedFormats;
use crate::error::Result;
use crate::exec::operators::retype::OnBadRow;

impl OutdatedLine {
    /// The records in a stretch of its file, as if the file ended there. Bad rows are set aside.
    pub(super) async fn read(&self, bytes: Range<u64>, context: &ReadContext) -> Result<OpenedSources> {
        let mut context = context.clone();
        // A few rows need not have a use for every option.
        context.target = None;
        context.inference = Inference::AllRows;
        context.options.on_bad_row = Some(OnBadRow::Quarantine);
        context.options.max_rejects = None;
        let context = Arc::new(context);
        let mut document = self.0.document.clone();
        document.blob = document.blob.prefix(bytes.end);
        document.loaded = bytes.start;
        let name = document.name.clone();
        let mut findings = Findings::default();
        let parts = format::read_documents(&[document], &context, &mut findings).await?;
        let rows = NewRows::new(parts, std::future::ready(Ok(ReadProgress::default())));
        OpenedSources::new(&name, vec![rows], findings, context).await
    }

    /// Whether a new table would get other columns or types from its file with the line as it is now.
    pub(super) async fn changes_columns(&self, context: &ReadContext) -> bool {
        let first_load = ReadContext {
            marks_absent_columns: false,
            adds_rows: false,
            expected: None,
            expects_table_types: false,
            remembered: RememberedFormats::default(),
            known_columns: Vec::new(),
            ..context.clone()
        };
        let now = self.columns(self.0.end, &first_load).await;
        now.is_some() && now != self.columns(self.0.loaded, &first_load).await
    }

    /// Those of its file up to an offset, if that much can be read.
    async fn columns(&self, end: u64, context: &ReadContext) -> Option<Fields> {
        let frame = self.read(0..end, context).await.ok()?.frame?;
        Some(frame.schema().fields().clone())
    }
}
