//! A table that takes an export: what its columns hold, and what is sent to it.

use arrow::datatypes::{DataType, Schema};
use chrono::{NaiveDate, NaiveDateTime};
use futures::future::BoxFuture;

use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum TargetSystem {
    Postgres,
    Mysql,
    Sqlite,
}

/// The steps of an export, in their order. No one else sees a change before `commit`.
pub(super) trait TargetTable: Send {
    /// Gives all of the table's columns.
    fn find_or_create<'a>(&'a mut self, schema: &'a Schema) -> BoxFuture<'a, Result<Vec<TargetColumn>>>;

    /// Gets ready for rows of these columns.
    fn start<'a>(&'a mut self, columns: &'a [TargetColumn], overwrites: bool) -> BoxFuture<'a, Result<()>>;

    fn write(&mut self, rows: Vec<Vec<TargetValue>>) -> BoxFuture<'_, Result<()>>;

    /// Gives the number of rows that the table took.
    fn commit(&mut self) -> BoxFuture<'_, Result<u64>>;

    /// Undoes all, after a failure of any step.
    fn abort(&mut self) -> BoxFuture<'_, ()>;

    /// Ends the connection, where dropping it is not enough.
    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async {})
    }
}

#[derive(Debug, Clone)]
pub(super) struct TargetColumn {
    pub name: String,
    /// The type in the database's words.
    pub declared: String,
    pub holds: TargetType,
    /// Set where the database would refuse a null without naming its row, or put a value in its place.
    pub refuses_null: bool,
}

/// The digits of a decimal: how many in all, and how many after the point.
#[derive(Debug, Clone, Copy)]
pub(super) struct DecimalDigits {
    pub precision: i32,
    pub scale: i32,
}

/// The finest part of an interval that a column keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum IntervalPrecision {
    Months(i64),
    Day,
    Microseconds(i64),
}

/// The values that a column keeps unchanged.
#[derive(Debug, Clone)]
pub(super) enum TargetType {
    Integer {
        least: i128,
        most: i128,
    },
    /// MySQL's `bit(n)`, which takes a number or bytes.
    Bits(u32),
    Decimal(Option<DecimalDigits>),
    Money {
        scale: i32,
        has_decimal_comma: bool,
    },
    /// MySQL rounds a float to its `digits`, if it is declared with them.
    Float {
        is_single: bool,
        digits: Option<DecimalDigits>,
    },
    Date,
    /// `digits` are those of a second's fraction.
    Timestamp {
        digits: u32,
        has_zone: bool,
    },
    Time {
        digits: u32,
        has_zone: bool,
    },
    Interval(IntervalPrecision),
    Text(TextLimit),
    /// MySQL's `enum`.
    OneOf(Vec<String>),
    /// MySQL's `set`.
    SomeOf(Vec<String>),
    /// JSON that is stored parsed.
    Json,
    /// With the length to which shorter values would be padded.
    Bytes(Option<usize>),
    Array(Box<TargetType>),
    /// A composite type, or the two bounds of a range.
    Record(Vec<TargetType>),
    /// SQLite's integer and numeric affinities, which make a number of all that looks like one.
    NumericAffinity,
    RealAffinity,
    TextAffinity,
    NoAffinity,
    /// The server reads the value's text, and refuses what it cannot keep.
    Other,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum TextLimit {
    None,
    Characters(usize),
    /// MySQL's `char(n)`, which drops trailing spaces.
    TrimmedCharacters(usize),
    Bytes(usize),
}

/// A value that is known to fit its column.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum TargetValue {
    Null,
    Integer(i128),
    Double(f64),
    Text(String),
    Bytes(Vec<u8>),
    Date(NaiveDate),
    /// An instant is in UTC.
    Timestamp {
        time: NaiveDateTime,
        is_instant: bool,
    },
    Array(Vec<TargetValue>),
}

/// Why a column would change a value.
pub(super) type Fitted<T = TargetValue> = Result<T, String>;

/// `name type, name type`, for `CREATE TABLE`.
pub(super) fn column_definitions(
    schema: &Schema,
    quoted: fn(&str) -> String,
    sql_type: fn(&DataType) -> String,
) -> String {
    let fields = schema.fields().iter();
    let columns: Vec<String> = fields
        .map(|field| format!("{} {}", quoted(field.name()), sql_type(field.data_type())))
        .collect();
    columns.join(", ")
}

pub(super) fn column_names(columns: &[TargetColumn], quoted: fn(&str) -> String) -> String {
    let names: Vec<String> = columns.iter().map(|column| quoted(&column.name)).collect();
    names.join(", ")
}

/// `(?, ?)`
pub(super) fn placeholders(count: usize) -> String {
    format!("({})", vec!["?"; count].join(", "))
}

/// The refusal to delete rows on which those of another table depend.
pub(super) fn would_change_other_table(other: &str) -> Error {
    Error::usage(format!(
        "--mode overwrite would also change the table `{other}`, through the ON DELETE of its foreign key"
    ))
    .with_hint("append instead, or delete the rows yourself first")
}

/// For a server that is lost during a commit.
pub(super) const UNKNOWN_OUTCOME: &str = "the rows may have arrived: look at the table before you export them again";
