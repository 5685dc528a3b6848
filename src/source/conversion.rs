//! What the options do to the values of a source that brought its own types. They see each value as the source has it.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::prelude::{DataFrame, Expr, ident, lit};

use super::candidates::Candidates;
use super::context::ReadContext;
use super::findings::{Findings, ReaderKind};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::expr::{any, only_if};
use crate::exec::functions::InternalFunction;
use crate::exec::operators::counter::{BadRowAction, RowCounter, with_counter};
use crate::exec::operators::retype::{Retyping, retype};
use crate::text::date::DateFormat;
use crate::text::reading::{Chooser, Reading};
use crate::text::zone::Zone;
use crate::types::names::{is_carried, same_name};
use crate::types::{self, convert};

pub(super) struct ConvertedRows {
    pub frame: DataFrame,
    /// Holds the rows whose values did not fit.
    pub misfits: Option<Arc<RowCounter>>,
    /// Its flag counts the rows with a time in an hour that the clocks repeat.
    pub repeated_hours: Option<Arc<RowCounter>>,
}

/// `source` is what to call the rows.
pub(super) fn convert_typed(
    frame: DataFrame,
    source: &str,
    context: &ReadContext,
    findings: &mut Findings,
) -> Result<ConvertedRows> {
    let fields: Vec<FieldRef> = frame
        .schema()
        .fields()
        .iter()
        .filter(|field| !is_carried(field.name()))
        .cloned()
        .collect();
    let mut frame = apply_null_markers(frame, &fields, context)?;
    let mut retypings = Vec::new();
    let mut repeated = Vec::new();
    for field in &fields {
        let wanted = wanted_type(field, context)?;
        if wanted == *field.data_type() {
            continue;
        }
        let mut retyping = Retyping::exact(field.name(), &wanted);
        if let Some(reading) = reading_of(field, wanted, context, findings)? {
            let read = |reading: Reading| {
                let place = format!("{source}: column `{}`", field.name());
                InternalFunction::ReadText(Box::new(reading), place).call(vec![ident(field.name())])
            };
            retyping.value = read(reading.clone());
            if reading.data_type == types::timestamp() && reading.zone.is_some_and(Zone::may_repeat_hours) {
                repeated.push(retyping.value.clone().not_eq(read(Reading {
                    second_pass: true,
                    ..reading
                })));
            }
        }
        retypings.push(retyping);
    }
    let mut repeated_hours = None;
    if !repeated.is_empty() {
        let (counted, counter) = with_counter(frame, vec![any(repeated)], None)?;
        frame = counted;
        repeated_hours = Some(counter);
    }
    let mut action = context.options.bad_row_policy().action(source);
    if let BadRowAction::Fail { hint, .. } = &mut action {
        *hint = format!("{hint}; --types COLUMN=string keeps every value whole");
    }
    let (frame, misfits) = retype(frame, retypings, Some(action))?;
    Ok(ConvertedRows {
        frame,
        misfits,
        repeated_hours,
    })
}

/// Makes null the values that `--nulls` names, as far as a column's type can hold them.
fn apply_null_markers(frame: DataFrame, fields: &[FieldRef], context: &ReadContext) -> Result<DataFrame> {
    let mut columns = Vec::new();
    for field in fields
        .iter()
        .filter(|field| !field.data_type().is_nested() && !field.data_type().is_null())
    {
        let (value, data_type) = match field.data_type() {
            DataType::Timestamp(..) => {
                let stored = types::storable(field.data_type())?;
                (
                    InternalFunction::WhereExact(stored.clone()).call(vec![ident(field.name())]),
                    stored,
                )
            }
            other => (ident(field.name()), other.clone()),
        };
        let markers = context
            .options
            .nulls
            .iter()
            .filter_map(|marker| convert::scalar(marker, &data_type));
        let markers: Vec<Expr> = markers.filter(|marker| !marker.is_null()).map(lit).collect();
        if !markers.is_empty() {
            columns.push((
                field.name().clone(),
                only_if(value.in_list(markers, false).is_not_true(), ident(field.name())),
            ));
        }
    }
    if columns.is_empty() {
        Ok(frame)
    } else {
        frame.with(columns)
    }
}

fn wanted_type(field: &FieldRef, context: &ReadContext) -> Result<DataType> {
    if let Some(declared) = context.declared_or_text(field.name()) {
        return Ok(declared.clone());
    }
    let in_table = context.expected_type(field.name());
    let is_local_time = matches!(field.data_type(), DataType::Timestamp(_, None));
    if is_local_time && context.options.timezone.is_some() && in_table != Some(&types::TIMESTAMP_NTZ) {
        return Ok(types::timestamp());
    }
    if field.data_type().is_null() && in_table.is_none() {
        return Ok(DataType::Null);
    }
    let filled = types::field(field.name(), fill_nulls(field.data_type(), in_table));
    Ok(types::storable_from_file(&Schema::new(vec![filled]))?
        .field(0)
        .data_type()
        .clone())
}

/// `own`, with the table's type wherever it has none.
fn fill_nulls(own: &DataType, in_table: Option<&DataType>) -> DataType {
    match (own, in_table) {
        (DataType::Null, Some(in_table)) => in_table.clone(),
        (DataType::List(own), Some(DataType::List(in_table))) => {
            types::list_of(fill_nulls(own.data_type(), Some(in_table.data_type())))
        }
        (DataType::Struct(own), Some(DataType::Struct(in_table))) => {
            let field = |own: &FieldRef| {
                let in_table = in_table.iter().find(|other| same_name(other.name(), own.name()));
                types::field(
                    own.name(),
                    fill_nulls(own.data_type(), in_table.map(|other| other.data_type())),
                )
            };
            DataType::Struct(own.iter().map(field).collect())
        }
        _ => own.clone(),
    }
}

/// How to read a column whose conversion depends on the options: text, and times that are to get a zone.
fn reading_of(
    field: &FieldRef,
    wanted: DataType,
    context: &ReadContext,
    findings: &mut Findings,
) -> Result<Option<Reading>> {
    let options = &context.options;
    let name = field.name();
    let is_text = *field.data_type() == DataType::Utf8;
    let is_local = matches!(field.data_type(), DataType::Timestamp(_, None) | DataType::Date32);
    let gets_zone = is_local && wanted == types::timestamp();
    let is_date_in_digits = field.data_type().is_integer() && wanted.is_temporal() && !options.date_format.is_empty();
    if gets_zone && options.timezone.is_none() {
        findings.warn(format!(
            "column `{name}` names no zone, and was taken for UTC; --timezone says where it is"
        ));
        return Ok(None);
    }
    if !is_text && !gets_zone && !is_date_in_digits {
        return Ok(None);
    }
    let mut reading = Reading {
        zone: options.zone()?,
        ..Reading::with_amounts(wanted)
    };
    if context.expected_type(name).is_some() {
        reading.chooser = Chooser::UserEarlier;
    }
    if gets_zone {
        return Ok(Some(reading));
    }
    findings.readers.insert(ReaderKind::DeclaredText);
    let candidates = Candidates::new(options)?;
    if options.spells_numbers() {
        let has_usual_groups = candidates
            .numbers
            .iter()
            .find(|style| matches!(style.thousands, Some('.' | ',')));
        reading.numbers = *has_usual_groups.unwrap_or(&candidates.numbers[0]);
        reading.style_by_value = false;
    }
    if options.day_first || options.month_first {
        reading.dates = candidates.dates;
    } else if !options.date_format.is_empty() {
        reading.dates = candidates.dates[..candidates.declared_dates].to_vec();
        reading.dates.push(DateFormat::iso());
    }
    Ok(Some(reading))
}
