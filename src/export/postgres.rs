//! Rows into a PostgreSQL table, in one transaction. Names are quoted, and values travel as COPY data, never as SQL.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, FieldRef};
use bytes::Bytes;
use futures::{SinkExt, TryStreamExt};

use super::options::{Export, ExportMode};
use crate::error::{At, Error, Result};
use crate::storage::postgres::{arrow_type, connect, quoted, table_name, within};
use crate::table::Rows;
use crate::types::names::same_name;
use crate::types::{self, convert, render};

fn sql_type(data_type: &DataType) -> String {
    match data_type {
        DataType::Boolean => "boolean",
        DataType::Int8 | DataType::Int16 => "smallint",
        DataType::Int32 => "integer",
        DataType::Int64 => "bigint",
        DataType::Float32 => "real",
        DataType::Float64 => "double precision",
        DataType::Date32 => "date",
        DataType::Timestamp(_, None) => "timestamp",
        DataType::Timestamp(..) => "timestamptz",
        DataType::Binary => "bytea",
        DataType::Decimal128(precision, scale) => return format!("numeric({precision},{scale})"),
        DataType::List(element) if !element.data_type().is_nested() => {
            return format!("{}[]", sql_type(element.data_type()));
        }
        nested if nested.is_nested() => "jsonb",
        _ => "text",
    }
    .into()
}

pub(super) async fn export(rows: &Rows, url: &str, options: &Export) -> Result<u64> {
    let Some(table) = &options.target_table else {
        return Err(Error::usage("an export to PostgreSQL needs --target-table"));
    };
    let table = table_name(table);
    let timeout = crate::text::duration(options.timeout.as_deref().unwrap_or("30s"))?;
    let schema = rows.schema();
    let mut client = connect(url, timeout).await?;
    let transaction = within(timeout, client.transaction()).await?;
    let columns: Vec<String> = schema
        .fields()
        .iter()
        .map(|field| format!("{} {}", quoted(field.name()), sql_type(field.data_type())))
        .collect();
    let columns = columns.join(", ");
    let mut setup = format!("SET LOCAL TimeZone = 'UTC'; CREATE TABLE IF NOT EXISTS {table} ({columns});");
    if options.mode == Some(ExportMode::Overwrite) {
        setup.push_str(&format!(" TRUNCATE {table}"));
    }
    within(timeout, transaction.batch_execute(&setup)).await?;

    let described = within(timeout, transaction.prepare(&format!("SELECT * FROM {table}"))).await?;
    let target = |field: &FieldRef| {
        let column = described
            .columns()
            .iter()
            .find(|column| same_name(column.name(), field.name()));
        let column = column.ok_or_else(|| {
            Error::data(format!("{table} has no column `{}`", field.name()))
                .with_hint("choose the columns with --columns")
        })?;
        Ok((
            quoted(column.name()),
            arrow_type(column.type_(), column.type_modifier()),
        ))
    };
    let (names, targets): (Vec<String>, Vec<DataType>) = schema.fields().iter().map(target).collect::<Result<_>>()?;
    let copy = format!("COPY {table} ({}) FROM STDIN (FORMAT csv)", names.join(", "));
    let mut sink = Box::pin(within(timeout, transaction.copy_in(&copy)).await?);
    let mut batches = rows.stream().await?;
    while let Some(batch) = batches.try_next().await? {
        within(timeout, sink.send(Bytes::from(lines(&batch, &targets)?))).await?;
    }
    let count = within(timeout, sink.as_mut().finish()).await?;
    within(timeout, transaction.commit()).await?;
    Ok(count)
}

/// Every value is quoted, so that only a null is an empty field.
fn lines(batch: &RecordBatch, targets: &[DataType]) -> Result<String> {
    let mut columns = Vec::new();
    for ((values, field), target) in batch.columns().iter().zip(batch.schema_ref().fields()).zip(targets) {
        // The server would round a value to its column without a word.
        let may_be_rounded = types::common(values.data_type(), target).is_some()
            || (values.data_type().is_temporal() && *target == DataType::Date32);
        let values = if may_be_rounded {
            convert::exactly(values, target).at(format_args!("column `{}`", field.name()))?
        } else {
            values.clone()
        };
        columns.push(texts(&values, target)?);
    }
    let mut lines = String::new();
    for row in 0..batch.num_rows() {
        for (index, column) in columns.iter().enumerate() {
            if index > 0 {
                lines.push(',');
            }
            if let Some(text) = &column[row] {
                lines.extend(["\"", &text.replace('"', "\"\""), "\""]);
            }
        }
        lines.push('\n');
    }
    Ok(lines)
}

fn texts(values: &ArrayRef, target: &DataType) -> Result<Vec<Option<String>>> {
    if let (Some(lists), DataType::List(element)) = (values.as_list_opt::<i32>(), target) {
        let item = |text: Option<String>| {
            text.map_or("NULL".into(), |text| {
                format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
            })
        };
        let list = |items: ArrayRef| {
            let items: Vec<String> = texts(&items, element.data_type())?.into_iter().map(item).collect();
            Ok(format!("{{{}}}", items.join(",")))
        };
        return lists.iter().map(|items| items.map(list).transpose()).collect();
    }
    let prefix = if *values.data_type() == DataType::Binary {
        "\\x"
    } else {
        ""
    };
    Ok(render::texts(values)?
        .iter()
        .map(|text| text.map(|text| format!("{prefix}{text}")))
        .collect())
}
