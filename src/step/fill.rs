//! The step `fill`.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};

use super::context::{need_order, numeric, targets, wrong_type};
use super::fit::{Fit, Statistic, as_double};
use super::{StepContext, Transform};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::expr::{any, choose, is_missing};
use crate::exec::functions::converted;
use crate::exec::operators::neighbours::{AFTER, BEFORE, LENGTH, SPAN, WEIGHT, find_neighbours};
use crate::exec::operators::row_numbers::{ROW, attach_columns, number_rows};
use crate::options::{choice, options};
use crate::text;
use crate::text::date::MICROS_PER_DAY;
use crate::types::convert;
use crate::types::names::working;

choice! {
    /// Where the missing values come from.
    pub enum FillMethod {
        /// The last value before
        Forward,
        /// The first value after
        Backward,
        /// The line between the two neighbours, by distance in the order column
        Linear,
        /// The mean of the two neighbours
        Midpoint,
        /// The mean
        Mean,
        /// The median
        Median,
        /// The commonest value; the least of those that tie
        Mode,
        /// The one given
        Value,
    }
}

options! {
    /// Fill in missing values, which are nulls and NaN
    pub struct Fill {
        required {}
        optional {
            /// The columns to fill [default: all that the method suits]
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
            /// Where the values come from [default: value, if --value is given]
            method: Option<FillMethod>,
            /// The value for the method `value`
            #[arg(allow_hyphen_values = true)]
            value: Option<String>,
            /// The order of the rows; add `desc` after a column to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
            /// Leave a gap alone if it has more rows than this (3), or its neighbours are further apart (15m)
            #[arg(value_name = "ROWS|DURATION")]
            max_gap: Option<String>,
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
            /// Put the results in these columns, and keep the originals
            #[arg(value_delimiter = ',', value_name = "NAMES")]
            into: Vec<String>,
            /// Fit on the rows where this is true, and apply to all
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            fit_where: Option<String>,
            /// Use the statistics that this commit recorded
            #[arg(value_name = "TABLE@VERSION")]
            fit_from: Option<String>,
        }
    }
}

impl Transform for Fill {
    fn check(&self) -> Result<()> {
        let method = self.chosen_method()?;
        let misplaced = [
            (
                "--value",
                self.value.is_some() != (method == FillMethod::Value),
                "goes with the method `value`, which needs it",
            ),
            (
                "--max-gap",
                self.max_gap.is_some() && !method.uses_neighbours(),
                "is for the methods that use neighbours",
            ),
            (
                "--fit-where or --fit-from",
                (self.fit_where.is_some() || self.fit_from.is_some()) && method.statistic().is_none(),
                "is for mean, median and mode",
            ),
        ];
        if let Some((option, _, why)) = misplaced.iter().find(|(_, wrong, _)| *wrong) {
            return Err(Error::usage(format!("{option} {why}")));
        }
        if method.uses_neighbours() {
            need_order(&self.order_by, &format!("the method `{method}`"))?;
        }
        self.gap_limit()?;
        super::fit::check(&self.fit_where, &self.fit_from)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let method = self.chosen_method()?;
        let (groups, order) = (frame.resolve(&self.group_by)?, frame.sort_keys(&self.order_by)?);
        let fields = self.fields(&frame, method, &groups, &order)?;
        let (frame, fills) = match method.statistic() {
            Some(statistic) => {
                let columns = fields.iter().map(|field| (field.clone(), as_double(field))).collect();
                let fit = Fit {
                    step: "fill",
                    columns,
                    statistics: &[statistic],
                    group_by: &groups,
                    fit_where: &self.fit_where,
                    fit_from: &self.fit_from,
                };
                fit.run(frame, context)
                    .await
                    .map(|(frame, statistics)| (frame, statistics.concat()))?
            }
            None if method == FillMethod::Value => (
                frame,
                fields.iter().map(|field| self.constant(field)).collect::<Result<_>>()?,
            ),
            None => {
                self.by_neighbours(frame, &fields, method, &groups, &order, context.session)
                    .await?
            }
        };
        let (mut columns, mut filled) = (Vec::new(), Vec::new());
        for ((field, fill), into) in fields.iter().zip(fills).zip(targets(&fields, &self.into)?) {
            let fills_here = is_missing(field).and(fill.clone().is_not_null());
            let (old, fill) = match field.data_type() {
                own if !method.computes() || own.is_floating() => (ident(field.name()), cast(fill, own.clone())),
                _ => (
                    converted(
                        ident(field.name()),
                        &DataType::Float64,
                        format!("{}: column `{}`", context.name, field.name()),
                    ),
                    fill,
                ),
            };
            columns.push((into, choose(fills_here.clone(), fill, old)));
            filled.push(fills_here);
        }
        context.count(frame, Some(any(filled)), None)?.with(columns)
    }
}

impl FillMethod {
    fn uses_neighbours(self) -> bool {
        matches!(self, Self::Forward | Self::Backward | Self::Linear | Self::Midpoint)
    }

    /// Whether it makes new numbers, which an integer column could not hold.
    fn computes(self) -> bool {
        matches!(self, Self::Linear | Self::Midpoint | Self::Mean | Self::Median)
    }

    fn statistic(self) -> Option<Statistic> {
        match self {
            Self::Mean => Some(Statistic::Mean),
            Self::Median => Some(Statistic::Median),
            Self::Mode => Some(Statistic::Mode),
            _ => None,
        }
    }
}

impl Fill {
    fn chosen_method(&self) -> Result<FillMethod> {
        let missing = || {
            Error::usage("it needs a --method")
                .with_hint("choose from forward, backward, linear, midpoint, mean, median, mode and value")
        };
        self.method
            .or(self.value.as_ref().map(|_| FillMethod::Value))
            .ok_or_else(missing)
    }

    /// The measure of a gap that is limited, and its limit.
    fn gap_limit(&self) -> Result<Option<(&'static str, f64)>> {
        let limit = |text: &String| {
            text.parse::<u64>()
                .map(|rows| (LENGTH, rows as f64))
                .or_else(|_| text::micros(text).map(|micros| (SPAN, micros as f64)))
        };
        self.max_gap.as_ref().map(limit).transpose().at("--max-gap")
    }

    fn fields(
        &self,
        frame: &DataFrame,
        method: FillMethod,
        groups: &[String],
        order: &[SortKey],
    ) -> Result<Vec<FieldRef>> {
        if method.computes() && !self.columns.is_empty() {
            return numeric(frame, &self.columns);
        }
        let is_number = self.value.as_ref().map(|value| value.parse::<f64>().is_ok());
        let suits = |field: &FieldRef| {
            let is_key = groups.contains(field.name()) || order.iter().any(|key| key.column == *field.name());
            let numeric = field.data_type().is_numeric();
            !is_key
                && (numeric || !method.computes())
                && is_number.is_none_or(|is_number| is_number == numeric && self.constant(field).is_ok())
        };
        let fields = frame
            .resolve_or_all(&self.columns)?
            .iter()
            .map(|name| frame.field(name))
            .collect::<Result<Vec<_>>>()?;
        let opaque = |field: &FieldRef| {
            method == FillMethod::Mode && (field.data_type().is_nested() || *field.data_type() == DataType::Binary)
        };
        match fields.iter().find(|field| opaque(field)) {
            _ if self.columns.is_empty() => Ok(fields
                .into_iter()
                .filter(|field| suits(field) && !opaque(field))
                .collect()),
            Some(field) => Err(wrong_type(field, "plain values")),
            None => Ok(fields),
        }
    }

    fn constant(&self, field: &FieldRef) -> Result<Expr> {
        let text = self.value.as_deref().unwrap_or_default();
        convert::scalar(text, field.data_type())
            .filter(|value| !value.is_null())
            .map(lit)
            .ok_or_else(|| wrong_type(field, &format!("a type that can hold `{text}`")))
    }

    /// The distance of each row along the order, in microseconds if it is by time.
    fn position(&self, frame: &DataFrame, method: FillMethod, order: &[SortKey]) -> Result<Expr> {
        let by_time = matches!(self.gap_limit()?, Some((SPAN, _)));
        let [key] = order else {
            let hint = "derive one column of timestamps first, and order by that";
            return if by_time || method == FillMethod::Linear {
                Err(Error::usage("distance needs exactly one --order-by column").with_hint(hint))
            } else {
                Ok(lit(0.0))
            };
        };
        let field = frame.field(&key.column)?;
        let number = |through| cast(cast(ident(field.name()), through), DataType::Float64);
        match field.data_type() {
            DataType::Date32 => Ok(number(DataType::Int32) * lit(MICROS_PER_DAY as f64)),
            DataType::Timestamp(..) => Ok(number(DataType::Int64)),
            _ if by_time => Err(wrong_type(&field, "dates or times to measure --max-gap in")),
            numbers if numbers.is_numeric() => Ok(as_double(&field)),
            _ if method == FillMethod::Linear => {
                Err(wrong_type(&field, "numbers, dates or times to measure distance in"))
            }
            _ => Ok(lit(0.0)),
        }
    }

    async fn by_neighbours(
        &self,
        frame: DataFrame,
        fields: &[FieldRef],
        method: FillMethod,
        groups: &[String],
        order: &[SortKey],
        session: &Session,
    ) -> Result<(DataFrame, Vec<Expr>)> {
        let position = self.position(&frame, method, order)?;
        let numbered = number_rows(session, frame).await?;
        let (mut frame, mut fills) = (numbered.clone(), Vec::new());
        let [before, after] = [BEFORE, AFTER].map(|side| cast(ident(side), DataType::Float64));
        let fill = match method {
            FillMethod::Forward => ident(BEFORE),
            FillMethod::Backward => ident(AFTER),
            FillMethod::Midpoint => (before + after) / lit(2.0),
            _ => before.clone() + (after - before) * ident(WEIGHT),
        };
        let short = self
            .gap_limit()?
            .map_or(lit(true), |(measure, limit)| ident(measure).lt_eq(lit(limit)));
        for (index, field) in fields.iter().enumerate() {
            let name = working(format_args!("fill_{index}"));
            let gaps = find_neighbours(session, &numbered, field, groups, order, position.clone()).await?;
            frame = attach_columns(
                session,
                frame,
                gaps.filter(short.clone())?
                    .select([ident(ROW), fill.clone().alias(&name)])?,
            )
            .await?;
            fills.push(ident(name));
        }
        Ok((frame, fills))
    }
}
