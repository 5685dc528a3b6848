//! The rules that judge groups, or the whole table: counts, metrics, gaps and freshness.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::functions_window::expr_fn::lag;
use datafusion::logical_expr::ExprFunctionExt;
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};

use super::context::RuleContext;
use super::finding::{EXAMPLES, Finding};
use super::intervals::Intervals;
use super::rule::Rule;
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::idents;
use crate::exec::functions::InternalFunction;
use crate::exec::materialize::materialize;
use crate::exec::run::{collect_rows, count_rows};
use crate::sql::{plan_expression, summarise};
use crate::step::series::local_time::{LocalConversion, elapsed_length};
use crate::text::period::Period;
use crate::text::{counted, grouped};
use crate::types;
use crate::types::names::working;
use crate::types::render::{self, objects};

/// Counts the `rows` that are `failing`, with the first few as examples. Also gives those rows.
async fn count_failing(rows: DataFrame, failing: Expr, context: &RuleContext<'_>) -> Result<(Finding, DataFrame)> {
    let session = context.session;
    let rows = materialize(session, &rows).await?;
    let failing = rows.clone().filter(failing)?.without_working()?;
    let order = failing
        .names()
        .iter()
        .map(|name| failing.comparable(name))
        .collect::<Result<_>>()?;
    let first = failing.clone().sort_by(order)?.limit(0, Some(EXAMPLES))?;
    let finding = Finding {
        examples: objects(&collect_rows(session, &first).await?)?,
        failing: count_rows(session, &failing).await?,
        checked: count_rows(session, &rows).await?,
        detail: String::new(),
    };
    Ok((finding, failing))
}

/// Judges an aggregate of each group. Also gives the groups that fail.
pub(super) async fn metric(
    rule: &Rule,
    name: &str,
    sql: &str,
    allowed: &Intervals,
    frame: DataFrame,
    context: &RuleContext<'_>,
) -> Result<(Finding, DataFrame)> {
    let groups = frame.resolve(&rule.group_by)?;
    let metric = plan_expression(context.session, sql, &frame)?;
    let name = if frame.field(name).is_ok() && !groups.is_empty() {
        format!("{name} of group")
    } else {
        name.into()
    };
    let summary = summarise(
        frame,
        groups.iter().map(|group| (group.clone(), ident(group))).collect(),
        vec![(name.clone(), metric)],
    )?;
    let outside = !allowed.contain(ident(&name), summary.field(&name)?.data_type())?;
    let summary = materialize(context.session, &summary).await?;
    let (mut finding, failing) = count_failing(summary.clone(), outside, context).await?;
    finding.detail = if groups.is_empty() {
        let row = collect_rows(context.session, &summary).await?;
        format!("{sql} is {}", render::text(row.column(0), 0)?.unwrap_or("null".into()))
    } else {
        format!(
            "{} of {} fail",
            grouped(finding.failing),
            counted(finding.checked, "group")
        )
    };
    Ok((finding, failing))
}

fn time_column(rule: &Rule, frame: &DataFrame) -> Result<String> {
    match frame.field(rule.column.as_deref().unwrap_or_default())? {
        field if field.data_type().is_temporal() => Ok(field.name().clone()),
        field => Err(Error::usage(format!(
            "column `{}` is {}, not a date or a time",
            field.name(),
            types::name(field.data_type())
        ))),
    }
}

fn micros(time: Expr) -> Expr {
    cast(
        InternalFunction::WhereExact(types::TIMESTAMP_NTZ).call(vec![time]),
        DataType::Int64,
    )
}

/// Whether the second time is more than one period after the first.
fn is_gap(period: Period, times: [Expr; 2]) -> Expr {
    let (numbers, longest) = match period {
        Period::Micros(length) => (times.map(micros), length),
        months => (times.map(|time| InternalFunction::PeriodOf(months).call(vec![time])), 1),
    };
    let [first, second] = numbers;
    (second - first).gt(lit(longest))
}

/// Like [`is_gap`], but a step is no gap for being longer only because the clocks of `zone` changed. Times without a
/// zone are readings of those clocks.
fn is_local_gap(period: Period, times: [Expr; 2], time_type: &DataType, zone: &str) -> Result<Expr> {
    let convert = |conversion: LocalConversion| {
        let [first, second] = times.clone();
        Result::<_>::Ok([conversion.call(zone, first)?, conversion.call(zone, second)?])
    };
    let are_instants = matches!(time_type, DataType::Timestamp(_, Some(_)));
    let (instants, readings) = if are_instants {
        (times.clone(), convert(LocalConversion::ToReading)?)
    } else {
        (convert(LocalConversion::ToInstant)?, times.clone())
    };
    Ok(match period {
        Period::Months(_) => is_gap(period, readings),
        _ if are_instants && elapsed_length(period).is_some() => is_gap(period, instants),
        _ => is_gap(period, instants).and(is_gap(period, readings)),
    })
}

/// Each step from one time to the next is judged.
pub(super) async fn gaps(rule: &Rule, period: Period, frame: DataFrame, context: &RuleContext<'_>) -> Result<Finding> {
    let time = time_column(rule, &frame)?;
    let groups = frame.resolve(&rule.group_by)?;
    let after = ident("gap after");
    let until = ident("gap until");
    let before = lag(ident(&time), Some(1), None)
        .partition_by(idents(&groups))
        .order_by(vec![ident(&time).sort(true, false)])
        .build()?;
    let steps = idents(&groups)
        .into_iter()
        .chain([before.alias("gap after"), ident(&time).alias("gap until")])
        .collect::<Vec<_>>();
    let steps = frame
        .filter(ident(&time).is_not_null())?
        .select(steps)?
        .filter(after.clone().lt(until.clone()))?;
    let too_long = match &rule.timezone {
        Some(zone) => is_local_gap(period, [after, until], steps.field("gap until")?.data_type(), zone)?,
        None => is_gap(period, [after, until]),
    };
    let (finding, _) = count_failing(steps, too_long, context).await?;
    Ok(Finding {
        detail: format!(
            "{} in {}",
            counted(finding.failing, "gap"),
            counted(finding.checked, "step")
        ),
        ..finding
    })
}

/// A table with no time in it is not fresh.
pub(super) async fn freshness(
    rule: &Rule,
    most_micros: i64,
    frame: DataFrame,
    context: &RuleContext<'_>,
) -> Result<Finding> {
    let time = time_column(rule, &frame)?;
    let newest = working("newest");
    let fresh = micros(ident(&newest))
        .gt_eq(lit(chrono::Utc::now().timestamp_micros() - most_micros))
        .is_true();
    let summary = frame
        .aggregate(vec![], vec![max(ident(&time)).alias(&newest)])?
        .select([ident(&newest), fresh.alias(working("fresh"))])?;
    let found = collect_rows(context.session, &summary).await?;
    let detail = render::text(found.column(0), 0)?.map_or("it has no times at all".into(), |newest| {
        format!("the newest is {newest}")
    });
    Ok(Finding::of_table(render::value(found.column(1), 0)? == true, detail))
}
