//! Time series thinned for drawing. Each bucket of time keeps its least and greatest value, so no spike is lost.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::common::{JoinType, NullEquality};
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::prelude::{DataFrame, abs, floor, ident, lit};

use super::options::Report;
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::materialize::materialize;
use crate::exec::operators::join::{alike, join};
use crate::exec::run::collect_rows;
use crate::quality::position;
use crate::sql::plan_condition;
use crate::step::Decompose;
use crate::table::{Commit, Table};
use crate::types;
use crate::types::names::same_name;

pub(super) const BUCKETS: f64 = 1000.0;
const USUAL_SERIES: usize = 6;
const MOST_SERIES: usize = 12;
const MOST_DECOMPOSITIONS: usize = 4;

/// The least and greatest of some numbers.
#[derive(Debug, Clone, Copy)]
pub(super) struct Extent {
    pub low: f64,
    pub high: f64,
}

impl Default for Extent {
    /// That of no numbers.
    fn default() -> Self {
        Self {
            low: f64::INFINITY,
            high: f64::NEG_INFINITY,
        }
    }
}

impl Extent {
    pub fn include(&mut self, number: f64) {
        self.low = self.low.min(number);
        self.high = self.high.max(number);
    }

    pub fn length(self) -> f64 {
        self.high - self.low
    }
}

pub(super) struct TimeBucket {
    /// From 0 to [`BUCKETS`].
    pub number: f64,
    pub values: Extent,
}

/// Points, thinned.
#[derive(Default)]
pub(super) struct Points {
    /// Those that have a point, in order.
    pub buckets: Vec<TimeBucket>,
    pub count: u64,
}

#[derive(Default)]
pub(super) struct PlottedColumn {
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
    pub span: Extent,
    pub compared: Option<String>,
    pub series: Vec<PlottedColumn>,
    /// Each is a column, and then its trend, season and residual.
    pub decompositions: Vec<Vec<PlottedColumn>>,
}

pub(super) async fn gather(table: &Table, options: &Report, history: &[Commit]) -> Result<Plots> {
    let session = &table.session;
    let frame = chosen_rows(table, options)?;
    let earlier = match &options.compare {
        Some(other) if other.contains(['@', '/']) => Some(Table::open(session, other).await.at("--compare")?),
        Some(version) => Some(table.as_of(version.parse()?).await.at("--compare")?),
        None => None,
    };
    let time = time_column(&frame, options)?;
    let fields = value_columns(&frame, options, history)?;
    let Some(time) = time else { return Ok(Plots::default()) };

    let mut plots = Plots {
        time: time.name().clone(),
        ..Plots::default()
    };
    include_times(&mut plots.span, &frame, &time, session).await?;
    let mut before = None;
    if let Some(earlier) = &earlier {
        let rows = chosen_rows(earlier, options).at(earlier)?;
        include_times(&mut plots.span, &rows, &rows.field(time.name()).at(earlier)?, session).await?;
        plots.compared = Some(format!("version {}", earlier.version));
        before = Some(rows);
    }
    if plots.span.length() < 0.0 {
        return Ok(plots);
    }
    for field in &fields {
        let now = points(&frame, &time, field)?;
        let mut series = PlottedColumn {
            column: field.name().clone(),
            values: thin(now.clone(), plots.span, session).await?,
            ..PlottedColumn::default()
        };
        if let Some(then) = before.as_ref().and_then(|before| points(before, &time, field).ok()) {
            let (filled, removed) = compare(now, then, session).await?;
            series.filled = thin(filled, plots.span, session).await?;
            series.removed = thin(removed, plots.span, session).await?;
        }
        plots.series.push(series);
    }
    for fields in decomposed_columns(&frame).into_iter().take(MOST_DECOMPOSITIONS) {
        let mut parts = Vec::new();
        for field in fields {
            let values = thin(points(&frame, &time, &field)?, plots.span, session).await?;
            parts.push(PlottedColumn {
                column: field.name().clone(),
                values,
                ..PlottedColumn::default()
            });
        }
        plots.decompositions.push(parts);
    }
    Ok(plots)
}

/// Each column of numbers that has the components which `decompose` adds, followed by those.
fn decomposed_columns(frame: &DataFrame) -> Vec<Vec<FieldRef>> {
    let numbers = |name: &String| frame.field(name).ok().filter(|field| field.data_type().is_numeric());
    let with_components = |name: &String| {
        let components = Decompose::component_names(name);
        [name].into_iter().chain(&components).map(numbers).collect()
    };
    frame.names().iter().filter_map(with_components).collect()
}

fn chosen_rows(table: &Table, options: &Report) -> Result<DataFrame> {
    let frame = table.frame()?;
    let Some(condition) = &options.r#where else {
        return Ok(frame);
    };
    let condition = plan_condition(&table.session, condition, &frame)?;
    Ok(frame.filter(condition)?)
}

fn column_of_type(frame: &DataFrame, name: &str, wanted: &str, fits: fn(&DataType) -> bool) -> Result<FieldRef> {
    let field = frame.field(name)?;
    if fits(field.data_type()) {
        return Ok(field);
    }
    let found = types::name(field.data_type());
    Err(Error::usage(format!(
        "column `{}` is {found}, and a plot needs {wanted} there",
        field.name()
    )))
}

/// The one named, or else the first of timestamps, or else the first of dates.
fn time_column(frame: &DataFrame, options: &Report) -> Result<Option<FieldRef>> {
    if let Some(name) = &options.time {
        return column_of_type(frame, name, "dates or times", DataType::is_temporal).map(Some);
    }
    let times = frame
        .schema()
        .fields()
        .iter()
        .filter(|field| field.data_type().is_temporal());
    Ok(times
        .min_by_key(|field| *field.data_type() == DataType::Date32)
        .cloned())
}

/// The ones named, or else a few: first those that steps worked on, then floats.
fn value_columns(frame: &DataFrame, options: &Report, history: &[Commit]) -> Result<Vec<FieldRef>> {
    if !options.columns.is_empty() {
        let names = options.columns.iter().take(MOST_SERIES);
        return names
            .map(|name| column_of_type(frame, name, "numbers", DataType::is_numeric))
            .collect();
    }
    let steps = history.iter().flat_map(|commit| &commit.steps);
    let lists = steps.filter_map(|step| step.step.get("columns")?.as_array());
    let worked_on: Vec<&str> = lists.flatten().filter_map(|name| name.as_str()).collect();
    let mut fields = frame.schema().fields().to_vec();
    let decomposed = decomposed_columns(frame);
    let is_component = |field: &FieldRef| decomposed.iter().any(|parts| parts[1..].contains(field));
    fields.retain(|field| field.data_type().is_numeric() && !is_component(field));
    fields.sort_by_key(|field| {
        let was_worked_on = worked_on.iter().any(|name| same_name(name, field.name()));
        (!was_worked_on, !field.data_type().is_floating())
    });
    fields.truncate(USUAL_SERIES);
    Ok(fields)
}

async fn include_times(span: &mut Extent, frame: &DataFrame, time: &FieldRef, session: &Session) -> Result<()> {
    let ends = vec![min(position(time)).alias("first"), max(position(time)).alias("last")];
    let ends = collect_rows(session, &frame.clone().aggregate(vec![], ends)?).await?;
    for end in ends
        .columns()
        .iter()
        .flat_map(|end| end.as_primitive::<Float64Type>())
        .flatten()
    {
        span.include(end);
    }
    Ok(())
}

/// The points that are where a null was, and those that are gone.
async fn compare(now: DataFrame, then: DataFrame, session: &Session) -> Result<(DataFrame, DataFrame)> {
    // Several series may share a time, so points are counted: `count` is how many more of one there are now.
    let both = now.union(then.with(vec![("count".into(), lit(-1.0))])?)?;
    let net = both.aggregate(
        vec![ident("at"), ident("value")],
        vec![sum(ident("count")).alias("count")],
    )?;
    let net = materialize(session, &net.filter(ident("count").not_eq(lit(0.0)))?).await?;
    let gained = net.clone().filter(ident("count").gt(lit(0.0)))?;
    let lost = net.filter(ident("count").lt(lit(0.0)))?;
    let gaps = lost.clone().filter(ident("value").is_null())?;
    let filled = join(
        gained,
        gaps,
        &alike(&["at".into()]),
        JoinType::LeftSemi,
        NullEquality::NullEqualsNothing,
        None,
    )?;
    Ok((filled, lost))
}

/// The columns `at`, `value` and `count`, all doubles.
fn points(frame: &DataFrame, time: &FieldRef, value: &FieldRef) -> Result<DataFrame> {
    Ok(frame.clone().select([
        position(&frame.field(time.name())?).alias("at"),
        position(&frame.field(value.name())?).alias("value"),
        lit(1.0).alias("count"),
    ])?)
}

async fn thin(points: DataFrame, span: Extent, session: &Session) -> Result<Points> {
    let bucket = floor((ident("at") - lit(span.low)) * lit(BUCKETS / span.length().max(1.0))).alias("bucket");
    let measures = vec![min(ident("value")), max(ident("value")), sum(abs(ident("count")))];
    let buckets = points
        .filter(ident("at").is_not_null().and(ident("value").is_not_null()))?
        .aggregate(vec![bucket], measures)?;
    let found = collect_rows(session, &buckets.sort_by(vec![ident("bucket")])?).await?;
    let [number, low, high, count] =
        [0, 1, 2, 3].map(|index| found.column(index).as_primitive::<Float64Type>().values());
    let bucket = |row: usize| TimeBucket {
        number: number[row],
        values: Extent {
            low: low[row],
            high: high[row],
        },
    };
    Ok(Points {
        buckets: (0..number.len()).map(bucket).collect(),
        count: count.iter().sum::<f64>() as u64,
    })
}
