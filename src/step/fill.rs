//! The step `fill`.

use arrow::datatypes::{DataType, FieldRef};
use clap::ValueEnum;
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};

use super::context::{need_order, numeric, targets, wrong_type};
use super::fit::{Fit, Statistic, as_double};
use super::series::calculate::SeriesRequest;
use super::series::calculation::Calculation;
use super::series::interpolation::{GapLimit, Interpolation};
use super::series::order::SeriesOrder;
use super::{StepContext, Transform};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{any, choose, is_missing, only_if};
use crate::exec::operators::neighbours::{AFTER, BEFORE, LENGTH, SPAN, WEIGHT, find_neighbours};
use crate::exec::operators::patches::attach_columns;
use crate::exec::operators::row_numbers::{ROW, number_rows};
use crate::options::{Pair, choice, options};
use crate::text;
use crate::types::convert;
use crate::types::names::{refuse_repeats, working};

const GREATEST_DEGREE: u32 = 15;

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
        /// The nearer of the two neighbours, by distance in the order column; the earlier if they tie
        Nearest,
        /// The cubic spline through all the values, with not-a-knot ends
        Spline,
        /// A cubic through all the values that never overshoots them
        Pchip,
        /// The spline of --degree through all the values
        Polynomial,
        /// The line between the nearest values at the same place in other cycles of --period rows
        Seasonal,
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
            /// Where the values come from [default: value, if --value or --values is given]
            method: Option<FillMethod>,
            /// The value for the method `value`
            #[arg(allow_hyphen_values = true)]
            value: Option<String>,
            /// Instead of --columns and --value, a value for each column, as in tip=0,city=unknown
            #[arg(value_name = "COLUMN=VALUE")]
            values: Vec<Pair>,
            /// The degree for the method `polynomial`
            #[arg(value_name = "N")]
            degree: Option<u32>,
            /// The number of rows in one cycle, for the method `seasonal`
            #[arg(value_name = "N")]
            period: Option<u32>,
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
        self.check_options_of(method)?;
        Pair::split(&self.values, "values")?;
        if method.uses_order() {
            need_order(&self.order_by, &format!("the method `{method}`"))?;
        }
        self.gap_limit()?;
        super::fit::check(&self.fit_where, &self.fit_from)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let method = self.chosen_method()?;
        let order = SeriesOrder::new(&frame, &self.group_by, &self.order_by)?;
        let fields = self.fields(&frame, method, &order)?;
        let (frame, fills) = self.fills(frame, &fields, method, &order, context).await?;
        let mut columns = Vec::new();
        let mut filled = Vec::new();
        for ((field, fill), into) in fields.iter().zip(fills).zip(targets(&fields, &self.into)?) {
            let fills_here = is_missing(field).and(fill.clone().is_not_null());
            let value = if method.computes() && !field.data_type().is_floating() {
                choose(fills_here.clone(), fill, context.exact_double(field))
            } else {
                choose(
                    fills_here.clone(),
                    cast(fill, field.data_type().clone()),
                    ident(field.name()),
                )
            };
            columns.push((into, value));
            filled.push(fills_here);
        }
        context.count(frame, Some(any(filled)), None)?.with(columns)
    }
}

impl FillMethod {
    fn uses_order(self) -> bool {
        self != Self::Value && self.statistic().is_none()
    }

    fn uses_distance(self) -> bool {
        matches!(
            self,
            Self::Linear | Self::Nearest | Self::Spline | Self::Pchip | Self::Polynomial
        )
    }

    /// Whether it makes new numbers, which an integer column could not hold.
    fn computes(self) -> bool {
        !matches!(
            self,
            Self::Forward | Self::Backward | Self::Nearest | Self::Mode | Self::Value
        )
    }

    fn statistic(self) -> Option<Statistic> {
        match self {
            Self::Mean => Some(Statistic::Mean),
            Self::Median => Some(Statistic::Median),
            Self::Mode => Some(Statistic::Mode),
            _ => None,
        }
    }

    /// The value for a gap, from the columns of [`find_neighbours`].
    fn between_neighbours(self) -> Expr {
        let [before, after] = [BEFORE, AFTER].map(|side| cast(ident(side), DataType::Float64));
        match self {
            Self::Forward => ident(BEFORE),
            Self::Backward => ident(AFTER),
            Self::Midpoint => (before + after) / lit(2.0),
            Self::Nearest => {
                let has_both = ident(BEFORE).is_not_null().and(ident(AFTER).is_not_null());
                only_if(
                    has_both,
                    choose(ident(WEIGHT).lt_eq(lit(0.5)), ident(BEFORE), ident(AFTER)),
                )
            }
            _ => before.clone() + (after - before) * ident(WEIGHT),
        }
    }
}

impl Fill {
    fn has_value(&self) -> bool {
        self.value.is_some() || !self.values.is_empty()
    }

    fn chosen_method(&self) -> Result<FillMethod> {
        match self.method {
            Some(method) => Ok(method),
            None if self.has_value() => Ok(FillMethod::Value),
            None => {
                let methods: Vec<String> = FillMethod::value_variants().iter().map(ToString::to_string).collect();
                Err(Error::usage("it needs a --method").with_hint(format!("choose from {}", methods.join(", "))))
            }
        }
    }

    /// Refuses an option that the method has no use for, and the lack of one that it needs.
    fn check_options_of(&self, method: FillMethod) -> Result<()> {
        let fits = self.fit_where.is_some() || self.fit_from.is_some();
        let mistake = if !self.values.is_empty() && (self.value.is_some() || !self.columns.is_empty()) {
            "--values takes the place of --columns and --value".into()
        } else if self.has_value() != (method == FillMethod::Value) {
            let option = if self.values.is_empty() { "--value" } else { "--values" };
            format!("{option} goes with the method `value`, which needs it")
        } else if self.degree.is_some() != (method == FillMethod::Polynomial) {
            "--degree goes with the method `polynomial`, which needs it".into()
        } else if self
            .degree
            .is_some_and(|degree| !(1..=GREATEST_DEGREE).contains(&degree))
        {
            format!("--degree is from 1 to {GREATEST_DEGREE}")
        } else if self.period.is_some() != (method == FillMethod::Seasonal) {
            "--period goes with the method `seasonal`, which needs it".into()
        } else if self.period.is_some_and(|period| period < 2) {
            "--period is at least 2".into()
        } else if self.max_gap.is_some() && !method.uses_order() {
            "--max-gap is for the methods that use neighbours".into()
        } else if fits && method.statistic().is_none() {
            "--fit-where or --fit-from is for mean, median and mode".into()
        } else {
            return Ok(());
        };
        Err(Error::usage(mistake))
    }

    fn gap_limit(&self) -> Result<Option<GapLimit>> {
        let Some(text) = &self.max_gap else { return Ok(None) };
        Ok(Some(match text.parse() {
            Ok(rows) => GapLimit::Rows(rows),
            Err(_) => GapLimit::Micros(text::micros(text).at("--max-gap")?),
        }))
    }

    fn interpolation(&self, method: FillMethod) -> Option<Interpolation> {
        Some(match method {
            FillMethod::Spline => Interpolation::Spline { degree: 3 },
            FillMethod::Polynomial => Interpolation::Spline {
                degree: self.degree? as usize,
            },
            FillMethod::Pchip => Interpolation::Pchip,
            FillMethod::Seasonal => Interpolation::Seasonal {
                period: self.period? as usize,
            },
            _ => return None,
        })
    }

    /// The columns to fill: those named, or all that the method suits.
    fn fields(&self, frame: &DataFrame, method: FillMethod, order: &SeriesOrder) -> Result<Vec<FieldRef>> {
        if !self.values.is_empty() {
            let pairs = Pair::split(&self.values, "values")?;
            let fields = pairs
                .iter()
                .map(|(name, _)| frame.field(name))
                .collect::<Result<Vec<_>>>()?;
            refuse_repeats(fields.iter().map(|field| field.name().as_str()))?;
            return Ok(fields);
        }
        if method.computes() && !self.columns.is_empty() {
            return numeric(frame, &self.columns);
        }
        let mut fields = Vec::new();
        for name in frame.resolve_or_all(&self.columns)? {
            let field = frame.field(&name)?;
            let is_plain = !field.data_type().is_nested() && *field.data_type() != DataType::Binary;
            let can_be_filled = is_plain || method != FillMethod::Mode;
            if !self.columns.is_empty() && !can_be_filled {
                return Err(wrong_type(&field, "plain values"));
            }
            if !self.columns.is_empty() || (can_be_filled && !order.has_column(&name) && self.suits(&field, method)) {
                fields.push(field);
            }
        }
        Ok(fields)
    }

    /// A number fills only columns of numbers, and other text only the others.
    fn suits(&self, field: &FieldRef, method: FillMethod) -> bool {
        let holds_numbers = field.data_type().is_numeric();
        match &self.value {
            Some(value) => value.parse::<f64>().is_ok() == holds_numbers && constant(value, field).is_ok(),
            None => holds_numbers || !method.computes(),
        }
    }

    /// The frame, and for each field, what would fill a gap in each row.
    async fn fills(
        &self,
        frame: DataFrame,
        fields: &[FieldRef],
        method: FillMethod,
        order: &SeriesOrder,
        context: &mut StepContext<'_>,
    ) -> Result<(DataFrame, Vec<Expr>)> {
        if method == FillMethod::Value {
            let texts = match &self.value {
                Some(value) => vec![value.clone(); fields.len()],
                None => Pair::split(&self.values, "values")?
                    .into_iter()
                    .map(|(_, value)| value)
                    .collect(),
            };
            let constants = texts.iter().zip(fields).map(|(text, field)| constant(text, field));
            return Ok((frame, constants.collect::<Result<_>>()?));
        }
        let columns = fields.iter().map(|field| (field.clone(), as_double(field))).collect();
        let (frame, fills) = if let Some(statistic) = method.statistic() {
            let fit = Fit {
                step: "fill",
                columns,
                statistics: &[statistic],
                group_by: &order.groups,
                fit_where: &self.fit_where,
                fit_from: &self.fit_from,
            };
            fit.run(frame, context).await?
        } else if let Some(interpolation) = self.interpolation(method) {
            let request = SeriesRequest {
                order,
                position: self.position(&frame, method, order)?,
                columns,
                calculation: Calculation::Interpolate {
                    method: interpolation,
                    max_gap: self.gap_limit()?,
                },
            };
            request.run(frame, context).await?
        } else {
            return self.by_neighbours(frame, fields, method, order, context.session).await;
        };
        Ok((frame, fills.concat()))
    }

    /// The distance of each row along the order. It may be lacking only if nothing is measured in it.
    fn position(&self, frame: &DataFrame, method: FillMethod, order: &SeriesOrder) -> Result<Option<Expr>> {
        if matches!(self.gap_limit()?, Some(GapLimit::Micros(_))) {
            order.time_position(frame, "--max-gap").map(Some)
        } else if method.uses_distance() {
            order.position(frame).map(Some)
        } else {
            Ok(order.position(frame).ok())
        }
    }

    async fn by_neighbours(
        &self,
        frame: DataFrame,
        fields: &[FieldRef],
        method: FillMethod,
        order: &SeriesOrder,
        session: &Session,
    ) -> Result<(DataFrame, Vec<Expr>)> {
        let position = self.position(&frame, method, order)?.unwrap_or(lit(0.0));
        let is_short = match self.gap_limit()? {
            None => lit(true),
            Some(GapLimit::Rows(most)) => ident(LENGTH).lt_eq(lit(most as f64)),
            Some(GapLimit::Micros(most)) => ident(SPAN).lt_eq(lit(most as f64)),
        };
        let numbered = number_rows(session, frame).await?;
        let mut frame = numbered.clone();
        let mut fills = Vec::new();
        for (index, field) in fields.iter().enumerate() {
            let name = working(format_args!("fill_{index}"));
            let gaps = find_neighbours(session, &numbered, field, &order.groups, &order.keys, position.clone()).await?;
            let values = gaps
                .filter(is_short.clone())?
                .select([ident(ROW), method.between_neighbours().alias(&name)])?;
            frame = attach_columns(session, frame, values).await?;
            fills.push(ident(name));
        }
        Ok((frame, fills))
    }
}

fn constant(text: &str, field: &FieldRef) -> Result<Expr> {
    let value = convert::scalar(text, field.data_type()).filter(|value| !value.is_null());
    value
        .map(lit)
        .ok_or_else(|| wrong_type(field, &format!("a type that can hold `{text}`")))
}
