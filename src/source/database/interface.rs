//! What each kind of database provides. Cursors, ties and bad rows are built on it once.

use arrow::datatypes::DataType;
use futures::future::{BoxFuture, ready};

use super::identity::{ServerIdentity, TableIdentity};
use super::rank::{CursorKind, LowerBound};
use super::value::DatabaseRow;
use crate::error::{Error, Result};
use crate::source::context::ReadContext;
use crate::source::findings::Findings;
use crate::source::names;

/// A connection that is in one read-only transaction.
pub(super) trait Database: Send {
    fn server(&self) -> &ServerIdentity;

    /// The table that a name leads to, if the server can tell.
    fn resolve_table<'a>(&'a mut self, parts: &'a [String]) -> BoxFuture<'a, Result<Option<TableIdentity>>>;

    /// Gives the columns of a query, without running it. The methods below are about that query.
    fn describe<'a>(&'a mut self, select: &'a str) -> BoxFuture<'a, Result<Vec<DatabaseColumn>>>;

    /// What a cursor holds, where its column's type does not say.
    fn cursor_kind(&mut self, _column: usize) -> BoxFuture<'_, Result<Option<CursorKind>>> {
        Box::pin(ready(Ok(None)))
    }

    /// The types to read the columns as. `columns` have their own, and `rows` are the rows that will be read.
    fn choose_types<'a>(
        &'a mut self,
        columns: &'a [DatabaseColumn],
        rows: CursorFilter<'a>,
        context: &'a ReadContext,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Vec<DataType>>>;

    /// Hands over the rows as they arrive. It may give more than the filter asks for.
    fn read<'a>(&'a mut self, rows: CursorFilter<'a>, take: TakeRow<'a>) -> BoxFuture<'a, Result<()>>;

    /// Ends the transaction.
    fn close<'a>(self: Box<Self>, findings: &'a mut Findings) -> BoxFuture<'a, Result<()>>;
}

/// All rows, or those whose cursor is at least a value or has none.
pub(super) type CursorFilter<'a> = Option<&'a LowerBound>;

pub(super) type TakeRow<'a> = &'a mut (dyn FnMut(DatabaseRow) -> Result<()> + Send);

#[derive(Debug, Clone)]
pub(super) struct DatabaseColumn {
    pub name: String,
    /// The type that holds every value of `server_type`.
    pub data_type: DataType,
    /// While this stays the same, so does the text of a value.
    pub server_type: String,
    pub legacy_text: LegacyText,
    /// Whether it is a decimal number, even if `data_type` is text for lack of a decimal that is wide enough.
    pub is_decimal: bool,
}

/// How a column's text differed when positions were stored without their columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum LegacyText {
    Same,
    /// The address of a host ended in `/32` or `/128`.
    WithMask,
    /// The times within it were in UTC.
    InUtc,
}

impl DatabaseColumn {
    pub fn new(name: &str, data_type: DataType, server_type: String) -> Self {
        Self {
            name: name.into(),
            is_decimal: data_type.is_decimal(),
            data_type,
            server_type,
            legacy_text: LegacyText::Same,
        }
    }

    /// Its own type; but a decimal goes straight into the decimal type that the table has for it.
    pub fn type_in_table(&self, context: &ReadContext) -> DataType {
        let expected = context.expected_type(&self.name);
        let decimal = expected.filter(|expected| self.is_decimal && expected.is_decimal());
        decimal.unwrap_or(&self.data_type).clone()
    }
}

/// The columns under names that a table can have.
pub(super) fn with_distinct_names(mut columns: Vec<DatabaseColumn>) -> Result<Vec<DatabaseColumn>> {
    if columns.is_empty() {
        return Err(Error::usage("the query gives no columns").with_hint("--query takes a SELECT"));
    }
    let distinct = names::distinct(columns.iter().map(|column| &column.name), false);
    for (column, name) in columns.iter_mut().zip(distinct) {
        column.name = name;
    }
    Ok(columns)
}
