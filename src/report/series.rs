//! Time series thinned for drawing. Each bucket of time keeps its least and greatest value, so no spike is lost.

use std::collections::{HashMap, HashSet};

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
pub(super) const LAST_SEASONS: usize = 7;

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

pub(super) struct PlottedDecomposition {
    pub column: String,
    pub values: Points,
    pub trend: Points,
    pub season: Points,
    pub residual: Points,
    /// The last few periods of the season and their span, if there are too many to tell apart.
    pub last_seasons: Option<(Extent, Points)>,
}

#[derive(Default)]
pub(super) struct Plots {
    pub time: String,
    /// In microseconds.
    pub span: Extent,
    pub compared: Option<String>,
    pub series: Vec<PlottedColumn>,
    pub decompositions: Vec<PlottedDecomposition>,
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
        let period = period_of(fields[0].name(), history);
        let decomposition = decomposition(&frame, &time, &fields, plots.span, period, session).await?;
        plots.decompositions.push(decomposition);
    }
    Ok(plots)
}

/// The period, in rows, with which a column was last decomposed.
fn period_of(column: &str, history: &[Commit]) -> Option<usize> {
    let mut steps = history
        .iter()
        .flat_map(|commit| &commit.steps)
        .map(|record| &record.step);
    let step = steps.find(|step| {
        let text = |key: &str| step.get(key).and_then(|value| value.as_str()).unwrap_or_default();
        text("do") == "decompose" && same_name(text("column"), column)
    })?;
    usize::try_from(step.get("period")?.as_u64()?).ok()
}

async fn decomposition(
    frame: &DataFrame,
    time: &FieldRef,
    [column, trend, season, residual]: &[FieldRef; 4],
    span: Extent,
    period: Option<usize>,
    session: &Session,
) -> Result<PlottedDecomposition> {
    let seasons = points(frame, time, season)?;
    let mut found = PlottedDecomposition {
        column: column.name().clone(),
        values: thin(points(frame, time, column)?, span, session).await?,
        trend: thin(points(frame, time, trend)?, span, session).await?,
        season: thin(seasons.clone(), span, session).await?,
        residual: thin(points(frame, time, residual)?, span, session).await?,
        last_seasons: None,
    };
    let Some(shown) = period.map(|period| period.saturating_mul(LAST_SEASONS)) else {
        return Ok(found);
    };
    let times = seasons
        .clone()
        .filter(ident("at").is_not_null())?
        .select([ident("at")])?;
    let last_times = times.distinct()?.sort(vec![ident("at").sort(false, false)])?;
    let mut last = Extent::default();
    let at = types::field("at", DataType::Float64);
    include_times(&mut last, &last_times.limit(0, Some(shown))?, &at, session).await?;
    if last.length() > 0.0 && last.length() * 4.0 < span.length() {
        let recent = seasons.filter(ident("at").gt_eq(lit(last.low)))?;
        found.last_seasons = Some((last, thin(recent, last, session).await?));
    }
    Ok(found)
}

/// Each column of numbers that has the components which `decompose` adds, followed by those.
fn decomposed_columns(frame: &DataFrame) -> Vec<[FieldRef; 4]> {
    let fields = frame.schema().fields().iter();
    let numbers: Vec<&FieldRef> = fields.filter(|field| field.data_type().is_numeric()).collect();
    let by_name: HashMap<String, &FieldRef> = numbers
        .iter()
        .map(|field| (field.name().to_lowercase(), *field))
        .collect();
    let mut decomposed = Vec::new();
    for field in numbers {
        let names = Decompose::component_names(&field.name().to_lowercase());
        if let [Some(trend), Some(season), Some(residual)] = names.map(|name| by_name.get(&name).copied()) {
            decomposed.push([field, trend, season, residual].map(FieldRef::clone));
        }
    }
    decomposed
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
    let names = lists.flatten().filter_map(|name| name.as_str());
    let worked_on: HashSet<String> = names.map(str::to_lowercase).collect();
    let mut fields = frame.schema().fields().to_vec();
    let decomposed = decomposed_columns(frame);
    let components: HashSet<&FieldRef> = decomposed.iter().flat_map(|parts| &parts[1..]).collect();
    fields.retain(|field| field.data_type().is_numeric() && !components.contains(field));
    fields.sort_by_cached_key(|field| {
        let was_worked_on = worked_on.contains(&field.name().to_lowercase());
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
