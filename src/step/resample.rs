//! The step `resample`.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{JoinType, NullEquality};
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::functions_nested::expr_fn::gen_series;
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};

use super::context::temporal;
use super::series::local_time::LocalConversion;
use super::{StepContext, Transform, aggregate};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::expr::idents;
use crate::exec::functions::{InternalFunction, converted};
use crate::exec::materialize::materialize;
use crate::exec::operators::join::{alike, join};
use crate::exec::operators::retype;
use crate::exec::run::count_rows;
use crate::options::{Pair, options};
use crate::sql::summarise;
use crate::text::period::Period;
use crate::text::zone::Zone;
use crate::types;
use crate::types::names::{refuse_repeats, working};

const MOST_PERIODS: f64 = 5e7;
/// The working column of the periods' numbers.
const PERIOD: &str = "__limno_period";

options! {
    /// Aggregate a time series into even periods; an empty period gets a row of nulls
    pub struct Resample {
        required {
            /// The column of dates or times; it will hold the start of each period
            time: String,
            /// The period, such as 15m, 1h, 1d, 1w or 1mo
            #[arg(value_name = "PERIOD")]
            every: String,
            /// A result and its SQL aggregate, as in total=sum(fare) (repeatable)
            #[arg(value_name = "NAME=EXPR")]
            agg: Vec<Pair>,
        }
        optional {
            /// Count periods by the clocks of this zone [default: UTC]
            #[arg(value_name = "ZONE", allow_hyphen_values = true)]
            timezone: Option<String>,
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Resample {
    fn check(&self) -> Result<()> {
        Period::parse(&self.every).at("--every")?;
        if let Some(zone) = &self.timezone {
            Zone::parse(zone).at("--timezone")?;
        }
        aggregate::check(&self.agg)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let field = temporal(&frame, &self.time)?;
        let groups = frame.resolve(&self.group_by)?;
        let periods = self.periods(&field, context)?;
        let results = aggregate::results(&self.agg, &frame, context.session)?;
        let names: Vec<String> = results.iter().map(|(name, _)| name.clone()).collect();
        refuse_repeats(groups.iter().chain([field.name()]).chain(&names).map(String::as_str))?;
        let mut by: Vec<(String, Expr)> = groups.iter().map(|name| (name.clone(), ident(name))).collect();
        by.push((PERIOD.into(), periods.number(ident(field.name()))?));
        let filled = materialize(context.session, &summarise(frame, by, results)?).await?;

        let start = periods.start(ident(PERIOD))?;
        let mut empty = self.empty_periods(&filled, &groups, context.session).await?;
        if periods.zone.is_some() {
            // The clocks may skip a whole period.
            empty = empty.filter(periods.number(start.clone())?.eq(ident(PERIOD)))?;
        }
        let splits_dates = *field.data_type() == DataType::Date32 && !periods.length.is_whole_days();
        let start_type = if splits_dates {
            &types::TIMESTAMP_NTZ
        } else {
            field.data_type()
        };
        let start = converted(start, start_type, &context.name);
        let order = [groups, vec![field.name().clone()]].concat();
        let frame = retype::union(filled, vec![empty])?
            .with(vec![(field.name().clone(), start)])?
            .only(&[order.clone(), names].concat())?;
        context
            .sorted(frame, &order.iter().map(SortKey::ascending).collect::<Vec<_>>())
            .await
    }
}

impl Resample {
    fn periods(&self, time: &FieldRef, context: &mut StepContext<'_>) -> Result<Periods<'_>> {
        let is_instant = matches!(time.data_type(), DataType::Timestamp(_, Some(_)));
        if self.timezone.is_some() && !is_instant {
            context.warn(&format!(
                "`{}` has no zone, so it is taken to be local already; `parse-dates --timezone` gives it one",
                time.name()
            ));
        }
        Ok(Periods {
            length: Period::parse(&self.every)?,
            zone: self.timezone.as_deref().filter(|_| is_instant),
        })
    }

    /// The periods between each group's first and last that `filled` lacks.
    async fn empty_periods(&self, filled: &DataFrame, groups: &[String], session: &Session) -> Result<DataFrame> {
        let [first, last, total] = ["first", "last", "total"].map(working);
        let ends = vec![min(ident(PERIOD)).alias(&first), max(ident(PERIOD)).alias(&last)];
        let spans = filled.clone().aggregate(idents(groups), ends)?;
        let lengths = sum(cast(ident(&last) - ident(&first), DataType::Float64)).alias(&total);
        let too_long = spans
            .clone()
            .aggregate(vec![], vec![lengths])?
            .filter(ident(total).gt(lit(MOST_PERIODS)))?;
        if count_rows(session, &too_long).await? > 0 {
            let message = format!("the times span more than 50 million periods of {}", self.every);
            return Err(Error::data(message).with_hint("choose a longer period, or filter out stray times"));
        }
        let mut columns = idents(groups);
        columns.push(gen_series(ident(&first), ident(&last), lit(1_i64)).alias(PERIOD));
        let all = spans
            .filter(ident(&first).is_not_null())?
            .select(columns)?
            .unnest_columns(&[PERIOD])?;
        let keys = alike(&[groups, &[PERIOD.into()]].concat());
        join(
            all,
            filled.clone(),
            &keys,
            JoinType::LeftAnti,
            NullEquality::NullEqualsNull,
            None,
        )
    }
}

/// Numbered periods of one length.
struct Periods<'a> {
    length: Period,
    zone: Option<&'a str>,
}

impl Periods<'_> {
    fn number(&self, time: Expr) -> Result<Expr> {
        match self.zone {
            Some(zone) => LocalConversion::PeriodOf(self.length).call(zone, time),
            None => Ok(InternalFunction::PeriodOf(self.length).call(vec![time])),
        }
    }

    fn start(&self, number: Expr) -> Result<Expr> {
        match self.zone {
            Some(zone) => LocalConversion::PeriodStart(self.length).call(zone, number),
            None => Ok(InternalFunction::PeriodStart(self.length).call(vec![number])),
        }
    }
}
