//! Time series thinned for drawing. Each sliver of time keeps its least and greatest value, so no spike is lost.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::common::{JoinType, NullEquality};
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::prelude::{DataFrame, abs, floor, ident, lit};

use super::Report;
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::materialize::materialize;
use crate::exec::operators::join::{alike, join};
use crate::exec::run::collect_rows;
use crate::quality::position;
use crate::sql::plan_condition;
use crate::table::{Commit, Table};
use crate::types;
use crate::types::names::same_name;

pub(super) const SLIVERS: f64 = 1000.0;
const USUAL_SERIES: usize = 6;
const MOST_SERIES: usize = 12;

/// Points, thinned.
#[derive(Default)]
pub(super) struct Points {
    /// The number of a sliver, and its least and greatest value. In order.
    pub slivers: Vec<[f64; 3]>,
    pub count: u64,
}

pub(super) struct Series {
    pub column: String,
    pub values: Points,
    /// Values where the earlier version had none.
    pub filled: Points,
    /// Values of the earlier version that are gone.
    pub removed: Points,
}

#[derive(Default)]
pub(super) struct Plots {
    pub time: String,
    /// In microseconds.
    pub span: (f64, f64),
    pub compared: Option<String>,
    pub series: Vec<Series>,
}

pub(super) async fn gather(table: &Table, options: &Report, history: &[Commit]) -> Result<Plots> {
    let session = &table.session;
    let chosen = |table: &Table| {
        let frame = table.frame()?;
        let condition = options
            .r#where
            .as_ref()
            .map(|condition| plan_condition(session, condition, &frame))
            .transpose()?;
        Result::<_>::Ok(condition.into_iter().try_fold(frame, DataFrame::filter)?)
    };
    let (frame, schema) = (chosen(table)?, table.schema());
    let earlier = match &options.compare {
        Some(other) if other.contains(['@', '/']) => Some(Table::open(session, other).await.at("--compare")?),
        Some(version) => Some(table.as_of(version.parse()?).await.at("--compare")?),
        None => None,
    };
    let of_type = |name: &String, wanted: &str, fits: fn(&DataType) -> bool| match frame.field(name)? {
        field if fits(field.data_type()) => Ok(field),
        field => Err(Error::usage(format!(
            "column `{}` is {}, and a plot needs {wanted} there",
            field.name(),
            types::name(field.data_type())
        ))),
    };
    let finest = || {
        schema
            .fields()
            .iter()
            .filter(|field| field.data_type().is_temporal())
            .min_by_key(|field| *field.data_type() == DataType::Date32)
            .cloned()
    };
    let time = options
        .time
        .as_ref()
        .map(|name| of_type(name, "dates or times", DataType::is_temporal))
        .transpose()?
        .or_else(finest);
    let mut fields = options
        .columns
        .iter()
        .take(MOST_SERIES)
        .map(|name| of_type(name, "numbers", DataType::is_numeric))
        .collect::<Result<Vec<_>>>()?;
    if fields.is_empty() {
        let steps = history
            .iter()
            .flat_map(|commit| &commit.steps)
            .filter_map(|step| step.step.get("columns")?.as_array());
        let named: Vec<&str> = steps.flatten().filter_map(|name| name.as_str()).collect();
        fields = schema
            .fields()
            .iter()
            .filter(|field| field.data_type().is_numeric())
            .cloned()
            .collect();
        fields.sort_by_key(|field| {
            (
                !named.iter().any(|name| same_name(name, field.name())),
                !field.data_type().is_floating(),
            )
        });
        fields.truncate(USUAL_SERIES);
    }
    let Some(time) = time else { return Ok(Plots::default()) };
    let before = earlier
        .as_ref()
        .map(|earlier| {
            chosen(earlier)
                .and_then(|frame| frame.field(time.name()).map(|_| frame))
                .at(earlier)
        })
        .transpose()?;

    let mut span = (f64::INFINITY, f64::NEG_INFINITY);
    for side in before.iter().chain([&frame]) {
        let at = position(&side.field(time.name())?);
        let ends = collect_rows(
            session,
            &side
                .clone()
                .aggregate(vec![], vec![min(at.clone()).alias("a"), max(at).alias("b")])?,
        )
        .await?;
        ends.columns()
            .iter()
            .flat_map(|end| end.as_primitive::<Float64Type>())
            .flatten()
            .for_each(|end| span = (span.0.min(end), span.1.max(end)));
    }
    let mut plots = Plots {
        time: time.name().clone(),
        span,
        compared: earlier.map(|earlier| format!("version {}", earlier.version)),
        series: Vec::new(),
    };
    for field in fields.iter().filter(|_| span.0 <= span.1).collect::<Vec<_>>() {
        let now = points(&frame, &time, field)?;
        let mut series = Series {
            column: field.name().clone(),
            values: thin(now.clone(), span, session).await?,
            filled: Points::default(),
            removed: Points::default(),
        };
        if let Some(then) = before.as_ref().and_then(|before| points(before, &time, field).ok()) {
            // Several series may share a time, so points are counted: `count` is how many more of one there are now.
            let both = now.union(then.with(vec![("count".into(), lit(-1.0))])?)?;
            let net = both.aggregate(
                vec![ident("at"), ident("value")],
                vec![sum(ident("count")).alias("count")],
            )?;
            let net = materialize(session, &net.filter(ident("count").not_eq(lit(0.0)))?).await?;
            let (gained, lost) = (
                net.clone().filter(ident("count").gt(lit(0.0)))?,
                net.filter(ident("count").lt(lit(0.0)))?,
            );
            let gaps = lost.clone().filter(ident("value").is_null())?;
            let filled = join(
                gained,
                gaps,
                &alike(&["at".into()]),
                JoinType::LeftSemi,
                NullEquality::NullEqualsNothing,
                None,
            )?;
            (series.filled, series.removed) = (thin(filled, span, session).await?, thin(lost, span, session).await?);
        }
        plots.series.push(series);
    }
    Ok(plots)
}

/// The columns `at`, `value` and `count`, all doubles.
fn points(frame: &DataFrame, time: &FieldRef, value: &FieldRef) -> Result<DataFrame> {
    Ok(frame.clone().select([
        position(&frame.field(time.name())?).alias("at"),
        position(&frame.field(value.name())?).alias("value"),
        lit(1.0).alias("count"),
    ])?)
}

async fn thin(points: DataFrame, (first, last): (f64, f64), session: &Session) -> Result<Points> {
    let sliver = floor((ident("at") - lit(first)) * lit(SLIVERS / (last - first).max(1.0))).alias("sliver");
    let measures = vec![min(ident("value")), max(ident("value")), sum(abs(ident("count")))];
    let slivers = points
        .filter(ident("at").is_not_null().and(ident("value").is_not_null()))?
        .aggregate(vec![sliver], measures)?;
    let found = collect_rows(session, &slivers.sort_by(vec![ident("sliver")])?).await?;
    let [sliver, low, high, count] =
        [0, 1, 2, 3].map(|index| found.column(index).as_primitive::<Float64Type>().values());
    Ok(Points {
        slivers: (0..sliver.len())
            .map(|row| [sliver[row], low[row], high[row]])
            .collect(),
        count: count.iter().sum::<f64>() as u64,
    })
}
