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
use datafusion::prelude::{DataFrame, Expr, abs, cast, ident, lit};
use serde_json::Value;

use super::StepContext;
use crate::error::{At, Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::{idents, is_missing, only_if};
use crate::exec::functions::text_of;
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
    fit_where
        .iter()
        .try_for_each(|condition| crate::sql::check_syntax(condition))
}

/// The records of one fit, by column and group.
type Records = BTreeMap<(usize, String), Keys>;

impl Fit<'_> {
    /// Gives the frame and, for each column, an expression for each statistic. That is null where nothing was fitted.
    pub async fn run(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<(DataFrame, Vec<Vec<Expr>>)> {
        let groups = frame.resolve(self.group_by)?;
        let mut keys = Vec::new();
        for (index, group) in groups.iter().enumerate() {
            // A record has its keys as JSON, from which bytes and nested values would not come back.
            let opaque =
                matches!(frame.field(group)?.data_type(), held if held.is_nested() || *held == DataType::Binary);
            keys.push((
                working(format_args!("key_{index}")),
                if opaque { text_of(ident(group)) } else { ident(group) },
            ));
        }
        let names: Vec<String> = keys.iter().map(|(name, _)| name.clone()).collect();
        let mut frame = frame;
        let records = match (context.fitted.take(), self.fit_from) {
            (Some(replayed), _) => replayed,
            (None, Some(reference)) => self.recorded(reference, &groups, context).await.at("--fit-from")?,
            (None, None) => {
                frame = make_repeatable(context.session, frame).await?;
                self.compute(frame.clone().with(keys.clone())?, &groups, &names, context)
                    .await?
            }
        };
        let attached = self.attach(frame.with(keys)?, &groups, &names, &records, self.statistics);
        context.fitted = Some(records);
        attached
    }

    async fn compute(
        &self,
        mut frame: DataFrame,
        groups: &[String],
        keys: &[String],
        context: &StepContext<'_>,
    ) -> Result<Vec<Keys>> {
        if let Some(condition) = self.fit_where {
            frame = frame
                .clone()
                .filter(plan_condition(context.session, condition, &frame)?)?;
        }
        let mut records = Records::new();
        let mut note = async |summary: DataFrame, slots: Vec<(usize, Statistic)>| {
            let summary = collect_rows(context.session, &summary).await?;
            for row in 0..summary.num_rows() {
                let group = groups
                    .iter()
                    .zip(summary.columns())
                    .map(|(name, values)| Ok((name.clone(), render::value(values, row)?)))
                    .collect::<Result<Keys>>()?;
                for ((column, statistic), values) in slots.iter().zip(&summary.columns()[groups.len()..]) {
                    let record = records
                        .entry((*column, Value::from(group.clone()).to_string()))
                        .or_default();
                    record.insert("column".into(), self.columns[*column].0.name().as_str().into());
                    record.extend((!groups.is_empty()).then(|| ("group".into(), group.clone().into())));
                    record.insert(statistic.name(), render::value(values, row)?);
                }
            }
            Ok::<Vec<Keys>, Error>(records.values().cloned().collect())
        };
        let summary = |frame: DataFrame, aggregates: Vec<Expr>| {
            frame.aggregate(
                idents(keys),
                aggregates
                    .into_iter()
                    .enumerate()
                    .map(|(index, aggregate)| aggregate.alias(working(index)))
                    .collect(),
            )
        };
        let slots = self.columns.iter().enumerate().flat_map(|(column, (_, value))| {
            self.statistics
                .iter()
                .filter_map(move |statistic| Some(((column, *statistic), statistic.aggregate(finite(value.clone()))?)))
        });
        let (slots, aggregates): (Vec<_>, Vec<_>) = slots.unzip();
        let mut known = if slots.is_empty() {
            Vec::new()
        } else {
            note(summary(frame.clone(), aggregates)?, slots).await?
        };
        if self.statistics.contains(&Statistic::Mad) {
            let (frame, medians) = self.attach(frame.clone(), groups, keys, &known, &[Statistic::Median])?;
            let distances = self
                .columns
                .iter()
                .zip(medians)
                .map(|((_, value), centre)| median(abs(finite(value.clone()) - centre[0].clone())));
            known = note(
                summary(frame, distances.collect())?,
                (0..self.columns.len()).map(|column| (column, Statistic::Mad)).collect(),
            )
            .await?;
        }
        for (column, (field, _)) in self
            .columns
            .iter()
            .enumerate()
            .filter(|_| self.statistics.contains(&Statistic::Mode))
        {
            let (value, count) = (working("value"), working("count"));
            let by_value = idents(keys)
                .into_iter()
                .chain([ident(field.name()).alias(&value)])
                .collect();
            let counts = frame
                .clone()
                .filter(!is_missing(field))?
                .aggregate(by_value, vec![count_all().alias(&count)])?;
            let commonest = first_value(
                ident(&value),
                vec![ident(&count).sort(false, false), ident(&value).sort(true, false)],
            );
            known = note(summary(counts, vec![commonest])?, vec![(column, Statistic::Mode)]).await?;
        }
        Ok(known)
    }

    /// What the same step fitted for these columns in another commit.
    async fn recorded(&self, reference: &str, groups: &[String], context: &StepContext<'_>) -> Result<Vec<Keys>> {
        let table = context.catalog.table(reference).await?;
        let record = Log::of(&table.location)
            .entry(table.version)
            .await?
            .and_then(|entry| entry.record)
            .unwrap_or_default()
            .complete(&table.location)
            .await?;
        let mut records = Vec::new();
        for (field, _) in &self.columns {
            let suits = |fitted: &&Keys| {
                let group = fitted
                    .get("group")
                    .and_then(Value::as_object)
                    .cloned()
                    .unwrap_or_default();
                let same_groups = group.len() == groups.len()
                    && groups.iter().all(|name| group.keys().any(|key| same_name(key, name)));
                is_for(fitted, field)
                    && same_groups
                    && self
                        .statistics
                        .iter()
                        .all(|statistic| fitted.contains_key(&statistic.name()))
            };
            let mut steps = record
                .steps
                .iter()
                .rev()
                .filter(|step| step.step.get("do") == Some(&self.step.into()));
            let Some(step) = steps.find(|step| step.fitted.iter().any(|fitted| suits(&fitted))) else {
                let error = Error::data(format!(
                    "{table} has no `{}` of column `{}` with this method and these groups",
                    self.step,
                    field.name()
                ));
                return Err(error.with_hint(format!(
                    "`limno history {} --format json` shows what each version fitted",
                    table.location
                )));
            };
            records.extend(step.fitted.iter().filter(suits).cloned());
        }
        Ok(records)
    }

    fn attach(
        &self,
        mut frame: DataFrame,
        groups: &[String],
        keys: &[String],
        records: &[Keys],
        statistics: &[Statistic],
    ) -> Result<(DataFrame, Vec<Vec<Expr>>)> {
        let mut expressions = Vec::new();
        for (column, (field, _)) in self.columns.iter().enumerate() {
            let own: Vec<&Keys> = records.iter().filter(|record| is_for(record, field)).collect();
            let array = |value: &dyn Fn(&Keys) -> Option<&Value>, to: &DataType| {
                let texts: StringArray = own
                    .iter()
                    .map(|record| value(record).filter(|value| !value.is_null()).map(render::plain))
                    .collect();
                convert::exactly(&(Arc::new(texts) as ArrayRef), to)
            };
            let mut table = Vec::new();
            for (group, key) in groups.iter().zip(keys) {
                let values = array(
                    &|record| {
                        record
                            .get("group")?
                            .as_object()?
                            .iter()
                            .find(|(name, _)| same_name(name, group))
                            .map(|(_, value)| value)
                    },
                    frame.field(key)?.data_type(),
                )?;
                table.push((key.clone(), values, true));
            }
            for statistic in statistics {
                let to = if *statistic == Statistic::Mode {
                    field.data_type()
                } else {
                    &DataType::Float64
                };
                table.push((
                    working(format_args!("{column}_{}", statistic.name())),
                    array(&|record| record.get(&statistic.name()), to)?,
                    true,
                ));
            }
            let fitted = |(name, values, _): &(String, ArrayRef, bool)| match (groups.len(), values.len()) {
                (0, 0) => ScalarValue::try_from(values.data_type()).map(lit),
                (0, _) => ScalarValue::try_from_array(values, 0).map(lit),
                _ => Ok(ident(name)),
            };
            expressions.push(table[groups.len()..].iter().map(fitted).collect::<Result<_, _>>()?);
            if !groups.is_empty() {
                frame = lookup(frame, RecordBatch::try_from_iter_with_nullable(table)?, groups.len())?;
            }
        }
        Ok((frame, expressions))
    }
}

fn is_for(record: &Keys, field: &FieldRef) -> bool {
    record
        .get("column")
        .and_then(Value::as_str)
        .is_some_and(|column| same_name(column, field.name()))
}
