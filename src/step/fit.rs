//! Statistics that a step fits: computed, or taken from a commit, and always recorded.
//!
//! A step always works from the recorded form, so that a replay or a `--fit-from` uses exactly the same numbers.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::count::count_all;
use datafusion::functions_aggregate::expr_fn::{
    avg, first_value, max, median, min, percentile_cont, stddev, stddev_pop,
};
use datafusion::prelude::{DataFrame, Expr, abs, cast, concat, ident, lit};
use serde_json::Value;

use super::StepContext;
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{idents, is_missing, null_of, only_if};
use crate::exec::functions::{InternalFunction, text_of};
use crate::exec::materialize::make_repeatable;
use crate::exec::operators::lookup::lookup;
use crate::exec::run::collect_rows;
use crate::options::Keys;
use crate::sql::plan_condition;
use crate::table::log::Log;
use crate::types::names::{same_name, working};
use crate::types::{convert, render};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Statistic {
    Mean,
    SampleStd,
    PopulationStd,
    Min,
    Max,
    Median,
    Q1,
    Q3,
    /// The median distance from the median, which must come before it in a list.
    Mad,
    Mode,
}

impl Statistic {
    pub fn std(ddof: Option<u8>) -> Result<Self> {
        match ddof.unwrap_or(1) {
            0 => Ok(Self::PopulationStd),
            1 => Ok(Self::SampleStd),
            _ => Err(Error::usage(
                "--ddof is 1 for a sample's standard deviation, or 0 for a population's",
            )),
        }
    }

    fn name(self) -> String {
        if matches!(self, Self::SampleStd | Self::PopulationStd) {
            "std".into()
        } else {
            format!("{self:?}").to_lowercase()
        }
    }

    /// Its aggregate, unless it takes a pass of its own.
    fn aggregate(self, value: Expr) -> Option<Expr> {
        Some(match self {
            Self::Mean => avg(value),
            Self::SampleStd => stddev(value),
            Self::PopulationStd => stddev_pop(value),
            Self::Min => min(value),
            Self::Max => max(value),
            Self::Median => median(value),
            Self::Q1 => percentile_cont(value.sort(true, false), lit(0.25)),
            Self::Q3 => percentile_cont(value.sort(true, false), lit(0.75)),
            Self::Mad | Self::Mode => return None,
        })
    }
}

pub(super) fn as_double(field: &FieldRef) -> Expr {
    cast(ident(field.name()), DataType::Float64)
}

/// The text "column `NAME`: VALUE", and then `ending`.
pub(super) fn describe_value(field: &FieldRef, ending: &str) -> Expr {
    let start = lit(format!("column `{}`: ", field.name()));
    concat(vec![start, text_of(ident(field.name())), lit(ending)])
}

/// The value, or null where it is NaN or infinite.
pub(super) fn finite(value: Expr) -> Expr {
    only_if(abs(value.clone()).lt(lit(f64::INFINITY)), value)
}

pub(super) struct Fit<'a> {
    /// The step's name, which a commit to fit from must have too.
    pub step: &'static str,
    /// Each column, and what is measured of it.
    pub columns: Vec<(FieldRef, Expr)>,
    pub statistics: &'a [Statistic],
    pub group_by: &'a [String],
    pub fit_where: &'a Option<String>,
    pub fit_from: &'a Option<String>,
}

pub(super) fn check(fit_where: &Option<String>, fit_from: &Option<String>) -> Result<()> {
    if fit_where.is_some() && fit_from.is_some() {
        return Err(Error::usage("--fit-where and --fit-from contradict each other"));
    }
    fit_where.as_deref().map_or(Ok(()), crate::sql::check_syntax)
}

/// The records of one fit, by the column's position and the group's keys as JSON.
type FitRecords = BTreeMap<(usize, String), Keys>;

/// The columns that make a group.
struct FitGroups {
    names: Vec<String>,
    /// For each, the working column that holds its key.
    keys: Vec<String>,
}

/// One statistic of the column at this position.
#[derive(Clone, Copy)]
struct ColumnStatistic {
    column: usize,
    statistic: Statistic,
}

impl Fit<'_> {
    /// Gives the frame and, for each column, an expression for each statistic. That is null where nothing was fitted.
    pub async fn run(
        &self,
        mut frame: DataFrame,
        context: &mut StepContext<'_>,
    ) -> Result<(DataFrame, Vec<Vec<Expr>>)> {
        let mut groups = FitGroups {
            names: frame.resolve(self.group_by)?,
            keys: Vec::new(),
        };
        let mut key_columns = Vec::new();
        for (index, name) in groups.names.iter().enumerate() {
            // A record has its keys as JSON, from which bytes and nested values would not come back.
            let field = frame.field(name)?;
            let as_text = field.data_type().is_nested() || *field.data_type() == DataType::Binary;
            let key = working(format_args!("key_{index}"));
            let value = InternalFunction::Key.call(vec![ident(name)]);
            key_columns.push((key.clone(), if as_text { text_of(value) } else { value }));
            groups.keys.push(key);
        }
        let records = match (context.fitted.take(), self.fit_from) {
            (Some(replayed), _) => replayed,
            (None, Some(reference)) => self
                .recorded(reference, &groups.names, context)
                .await
                .at("--fit-from")?,
            (None, None) => {
                frame = make_repeatable(context.session, frame).await?;
                self.compute(frame.clone().with(key_columns.clone())?, &groups, context.session)
                    .await?
            }
        };
        let attached = self.attach(frame.with(key_columns)?, &groups, &records, self.statistics);
        context.fitted = Some(records);
        attached
    }

    async fn compute(&self, mut frame: DataFrame, groups: &FitGroups, session: &Session) -> Result<Vec<Keys>> {
        if let Some(condition) = self.fit_where {
            let condition = plan_condition(session, condition, &frame)?;
            frame = frame.filter(condition)?;
        }
        let mut records = FitRecords::new();
        let mut aggregates = Vec::new();
        for (column, (_, value)) in self.columns.iter().enumerate() {
            for &statistic in self.statistics {
                if let Some(aggregate) = statistic.aggregate(finite(value.clone())) {
                    aggregates.push((ColumnStatistic { column, statistic }, aggregate));
                }
            }
        }
        self.record(frame.clone(), groups, aggregates, &mut records, session)
            .await?;
        if self.statistics.contains(&Statistic::Mad) {
            let known: Vec<Keys> = records.values().cloned().collect();
            let (frame, medians) = self.attach(frame.clone(), groups, &known, &[Statistic::Median])?;
            let mut aggregates = Vec::new();
            for (column, ((_, value), centre)) in self.columns.iter().zip(medians.concat()).enumerate() {
                let distance = abs(finite(value.clone()) - centre);
                aggregates.push((
                    ColumnStatistic {
                        column,
                        statistic: Statistic::Mad,
                    },
                    median(distance),
                ));
            }
            self.record(frame, groups, aggregates, &mut records, session).await?;
        }
        if self.statistics.contains(&Statistic::Mode) {
            for (column, (field, _)) in self.columns.iter().enumerate() {
                let (counts, commonest) = value_counts(frame.clone(), field, groups)?;
                let aggregates = vec![(
                    ColumnStatistic {
                        column,
                        statistic: Statistic::Mode,
                    },
                    commonest,
                )];
                self.record(counts, groups, aggregates, &mut records, session).await?;
            }
        }
        Ok(records.into_values().collect())
    }

    /// Computes the aggregates for each group, and adds them to the records.
    async fn record(
        &self,
        frame: DataFrame,
        groups: &FitGroups,
        aggregates: Vec<(ColumnStatistic, Expr)>,
        records: &mut FitRecords,
        session: &Session,
    ) -> Result<()> {
        if aggregates.is_empty() {
            return Ok(());
        }
        let named = aggregates
            .iter()
            .enumerate()
            .map(|(index, (_, aggregate))| aggregate.clone().alias(working(index)));
        let summary = frame.aggregate(idents(&groups.keys), named.collect())?;
        let summary = collect_rows(session, &summary).await?;
        let (keys, results) = summary.columns().split_at(groups.keys.len());
        for row in 0..summary.num_rows() {
            let mut group = Keys::new();
            for (name, values) in groups.names.iter().zip(keys) {
                group.insert(name.clone(), render::value(values, row)?);
            }
            let group = Value::from(group);
            for ((ColumnStatistic { column, statistic }, _), values) in aggregates.iter().zip(results) {
                let (field, _) = &self.columns[*column];
                let record = records.entry((*column, group.to_string())).or_default();
                record.insert("column".into(), field.name().as_str().into());
                if !groups.names.is_empty() {
                    record.insert("group".into(), group.clone());
                }
                record.insert(statistic.name(), render::value(values, row)?);
            }
        }
        Ok(())
    }

    /// What the same step fitted for these columns in another commit.
    async fn recorded(&self, reference: &str, groups: &[String], context: &StepContext<'_>) -> Result<Vec<Keys>> {
        let table = context.catalog.table(reference).await?;
        let entry = Log::of(&table.location).entry(table.version).await?;
        let commit = entry
            .and_then(|entry| entry.record)
            .unwrap_or_default()
            .complete(&table.location)
            .await?;
        let mut records = Vec::new();
        for (field, _) in &self.columns {
            let suits = |record: &Keys| is_for(record, field) && self.has_everything(record, groups);
            let mut steps = commit
                .steps
                .iter()
                .rev()
                .filter(|step| step.step.get("do") == Some(&self.step.into()));
            let Some(step) = steps.find(|step| step.fitted.iter().any(suits)) else {
                let message = format!(
                    "{table} has no `{}` of column `{}` with this method and these groups",
                    self.step,
                    field.name()
                );
                let hint = format!(
                    "`limno history {} --format json` shows what each version fitted",
                    table.location
                );
                return Err(Error::data(message).with_hint(hint));
            };
            records.extend(step.fitted.iter().filter(|record| suits(record)).cloned());
        }
        Ok(records)
    }

    /// Whether a record is by exactly these groups, and has all the statistics.
    fn has_everything(&self, record: &Keys, groups: &[String]) -> bool {
        let group_count = record.get("group").and_then(Value::as_object).map_or(0, Keys::len);
        group_count == groups.len()
            && groups.iter().all(|name| group_key(record, name).is_some())
            && self
                .statistics
                .iter()
                .all(|statistic| record.contains_key(&statistic.name()))
    }

    /// Makes the recorded statistics available to expressions: as literals, or as columns looked up by group.
    fn attach(
        &self,
        mut frame: DataFrame,
        groups: &FitGroups,
        records: &[Keys],
        statistics: &[Statistic],
    ) -> Result<(DataFrame, Vec<Vec<Expr>>)> {
        let mut expressions = Vec::new();
        for (column, (field, _)) in self.columns.iter().enumerate() {
            let own: Vec<&Keys> = records.iter().filter(|record| is_for(record, field)).collect();
            let mut table = Vec::new();
            for (name, key) in groups.names.iter().zip(&groups.keys) {
                let values = own.iter().map(|record| group_key(record, name));
                table.push((key.clone(), to_array(values, frame.field(key)?.data_type())?, true));
            }
            let mut fitted = Vec::new();
            for statistic in statistics {
                let data_type = if *statistic == Statistic::Mode {
                    field.data_type()
                } else {
                    &DataType::Float64
                };
                let values = to_array(own.iter().map(|record| record.get(&statistic.name())), data_type)?;
                let name = working(format_args!("{column}_{}", statistic.name()));
                fitted.push(if !groups.names.is_empty() {
                    ident(&name)
                } else if own.is_empty() {
                    null_of(data_type)?
                } else {
                    lit(ScalarValue::try_from_array(&values, 0)?)
                });
                table.push((name, values, true));
            }
            expressions.push(fitted);
            if !groups.names.is_empty() {
                frame = lookup(
                    frame,
                    RecordBatch::try_from_iter_with_nullable(table)?,
                    groups.names.len(),
                )?;
            }
        }
        Ok((frame, expressions))
    }
}

/// The count of each value in each group, and the aggregate of those that gives the mode.
fn value_counts(frame: DataFrame, field: &FieldRef, groups: &FitGroups) -> Result<(DataFrame, Expr)> {
    let [value, count] = ["value", "count"].map(working);
    let mut by = idents(&groups.keys);
    by.push(ident(field.name()).alias(&value));
    let counts = frame
        .filter(!is_missing(field))?
        .aggregate(by, vec![count_all().alias(&count)])?;
    let order = vec![ident(&count).sort(false, false), ident(&value).sort(true, false)];
    Ok((counts, first_value(ident(&value), order)))
}

fn is_for(record: &Keys, field: &FieldRef) -> bool {
    record
        .get("column")
        .and_then(Value::as_str)
        .is_some_and(|column| same_name(column, field.name()))
}

fn group_key<'a>(record: &'a Keys, column: &str) -> Option<&'a Value> {
    let group = record.get("group")?.as_object()?;
    group
        .iter()
        .find(|(name, _)| same_name(name, column))
        .map(|(_, value)| value)
}

fn to_array<'a>(values: impl Iterator<Item = Option<&'a Value>>, data_type: &DataType) -> Result<ArrayRef> {
    let texts: StringArray = values
        .map(|value| value.filter(|value| !value.is_null()).map(render::plain))
        .collect();
    convert::exactly(&(Arc::new(texts) as ArrayRef), data_type)
}
