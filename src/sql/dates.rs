//! Date functions that take Spark's patterns, and keep microseconds over the whole range of years.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, StringBuilder};
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimestampMicrosecondType};
use chrono::DateTime;
use chrono::format::StrftimeItems;
use datafusion::common::{Result as PlanResult, ScalarValue, internal_err};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};

use crate::error::{Error, Result};
use crate::exec::functions::native::native;
use crate::exec::functions::parse_dates::parse_dates;
use crate::text::reading::{is_null_marker, trim};
use crate::text::{date, excerpt};
use crate::types::{self, convert, render};

pub(super) fn functions() -> Vec<ScalarUDF> {
    let converter = |name: &'static str, to: DataType, strict| {
        native(name, None, to.clone(), move |arrays| to_time(name, arrays, &to, strict))
    };
    vec![
        converter("to_date", DataType::Date32, true),
        converter("try_to_date", DataType::Date32, false),
        converter("to_timestamp", types::TIMESTAMP_NTZ, true),
        converter("try_to_timestamp", types::TIMESTAMP_NTZ, false),
        native("date_format", None, DataType::Utf8, date_format),
        // DataFusion's function of this name has `date_format` as an alias, so it must go.
        native("to_char", None, DataType::Utf8, date_format),
        now(),
    ]
}

pub(super) fn now() -> ScalarUDF {
    ScalarUDF::new_from_impl(Now(Signature::nullary(Volatility::Stable)))
}

/// The one value of an argument that must be the same in every row.
fn constant(argument: &ArrayRef) -> Result<String> {
    let texts = convert::exactly(argument, &DataType::Utf8)?;
    let mut values = texts.as_string::<i32>().iter();
    match values.next() {
        None => Ok("%F".into()),
        Some(Some(first)) if values.all(|value| value == Some(first)) => Ok(first.into()),
        Some(_) => Err(Error::usage("a date format must be one constant text")),
    }
}

/// Text with an offset is moved to UTC. A number counts seconds since 1970.
fn to_time(name: &str, arrays: &[ArrayRef], to: &DataType, strict: bool) -> Result<ArrayRef> {
    let (values, formats) = (
        &arrays[0],
        arrays[1..].iter().map(constant).collect::<Result<Vec<_>>>()?,
    );
    let instants = match values.data_type() {
        DataType::Timestamp(unit, zone) => {
            let unlabelled = convert::relabel(values, &DataType::Timestamp(*unit, None))?;
            local_times(cast(&unlabelled, &types::TIMESTAMP_NTZ)?, zone.as_deref())?
        }
        DataType::Date32 | DataType::Date64 => cast(values, &types::TIMESTAMP_NTZ)?,
        number if number.is_numeric() && formats.is_empty() => {
            let seconds = cast(values, &DataType::Float64)?;
            let micros = |seconds: f64| Some((seconds * 1e6).round() as i64).filter(|_| seconds.abs() < 2.5e11);
            Arc::new(
                seconds
                    .as_primitive::<arrow::datatypes::Float64Type>()
                    .unary_opt::<_, TimestampMicrosecondType>(micros),
            )
        }
        _ => convert::relabel(
            &parse_dates(values, &types::timestamp(), &formats, None)?,
            &types::TIMESTAMP_NTZ,
        )?,
    };
    if strict && instants.null_count() > values.logical_null_count() {
        let texts = render::texts(values)?;
        let unread = |(row, text): (usize, Option<&str>)| {
            text.filter(|text| instants.is_null(row) && !is_null_marker(trim(text.as_bytes())))
                .map(excerpt)
        };
        if let Some(text) = texts.iter().enumerate().find_map(unread) {
            let wanted = if formats.is_empty() {
                "an ISO 8601 date".into()
            } else {
                format!("a date in the format {}", formats.join(" or "))
            };
            return Err(Error::data(format!("`{text}` is not {wanted}")).with_hint(format!(
                "give the format as a second argument, or use try_{name}() to get a null"
            )));
        }
    }
    Ok(cast(&instants, to)?)
}

/// What the zone's clocks show at these instants. Only a query can ask for a zone other than UTC.
fn local_times(instants: ArrayRef, zone: Option<&str>) -> Result<ArrayRef> {
    let Some(zone) = zone.filter(|zone| !["UTC", "+00:00"].contains(zone)) else {
        return Ok(instants);
    };
    let zone: Tz = zone.parse()?;
    let local = |micros: i64| {
        let shown = DateTime::from_timestamp_micros(micros)?.with_timezone(&zone);
        micros.checked_add(i64::from(shown.fixed_offset().offset().local_minus_utc()) * 1_000_000)
    };
    let instants = instants.as_primitive::<TimestampMicrosecondType>();
    Ok(Arc::new(instants.unary_opt::<_, TimestampMicrosecondType>(local)))
}

fn date_format(arrays: &[ArrayRef]) -> Result<ArrayRef> {
    let [values, format] = arrays else {
        return Err(Error::usage("it takes a date and a format"));
    };
    let format = constant(format)?;
    let pattern = date::to_strftime(&format)?;
    let wrong = || Error::usage(format!("`{format}` is not a date format"));
    let items = StrftimeItems::new(&pattern).parse().map_err(|_| wrong())?;
    let instants = to_time(
        "to_timestamp",
        std::slice::from_ref(values),
        &types::TIMESTAMP_NTZ,
        true,
    )?;
    let mut texts = StringBuilder::new();
    for micros in instants.as_primitive::<TimestampMicrosecondType>() {
        match micros.and_then(DateTime::from_timestamp_micros) {
            Some(instant) => write!(texts, "{}", instant.format_with_items(items.iter()))
                .map(|()| texts.append_value(""))
                .map_err(|_| wrong())?,
            None => texts.append_null(),
        }
    }
    Ok(Arc::new(texts.finish()))
}

/// `now()` to the microsecond, which is all that a table keeps.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Now(Signature);

impl ScalarUDFImpl for Now {
    fn name(&self) -> &str {
        "current_instant"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(types::timestamp())
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> PlanResult<ExprSimplifyResult> {
        Ok(match context.query_execution_start_time() {
            Some(now) => ExprSimplifyResult::Simplified(lit(ScalarValue::TimestampMicrosecond(
                Some(now.timestamp_micros()),
                Some("UTC".into()),
            ))),
            None => ExprSimplifyResult::Original(arguments),
        })
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        internal_err!("now() becomes a constant before a plan runs")
    }
}
