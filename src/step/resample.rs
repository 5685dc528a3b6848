//! The step `resample`.

use arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality};
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::functions_nested::expr_fn::gen_series;
use datafusion::prelude::{DataFrame, cast, ident, lit};

use super::context::temporal;
use super::{StepContext, Transform, aggregate};
use crate::error::{At, Error, Result};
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
use crate::types;
use crate::types::names::{refuse_repeats, working};

const MOST_PERIODS: f64 = 5e7;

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
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Resample {
    fn check(&self) -> Result<()> {
        Period::parse(&self.every).at("--every")?;
        aggregate::check(&self.agg)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let (field, period, groups) = (
            temporal(&frame, &self.time)?,
            Period::parse(&self.every)?,
            frame.resolve(&self.group_by)?,
        );
        let (number, first, last) = (working("period"), working("first"), working("last"));
        let results = aggregate::results(&self.agg, &frame, context.session)?;
        let names: Vec<String> = results.iter().map(|(name, _)| name.clone()).collect();
        refuse_repeats(groups.iter().chain([field.name()]).chain(&names).map(String::as_str))?;
        let by = groups.iter().map(|name| (name.clone(), ident(name))).chain([(
            number.clone(),
            InternalFunction::PeriodOf(period).call(vec![ident(field.name())]),
        )]);
        let filled = materialize(context.session, &summarise(frame, by.collect(), results)?).await?;

        let spans = filled.clone().aggregate(
            idents(&groups),
            vec![min(ident(&number)).alias(&first), max(ident(&number)).alias(&last)],
        )?;
        let too_long = spans
            .clone()
            .aggregate(
                vec![],
                vec![sum(cast(ident(&last) - ident(&first), DataType::Float64)).alias(&number)],
            )?
            .filter(ident(&number).gt(lit(MOST_PERIODS)))?;
        if count_rows(context.session, &too_long).await? > 0 {
            return Err(
                Error::data(format!("the times span more than 50 million periods of {}", self.every))
                    .with_hint("choose a longer period, or filter out stray times"),
            );
        }
        let every = idents(&groups)
            .into_iter()
            .chain([gen_series(ident(&first), ident(&last), lit(1_i64)).alias(&number)])
            .collect::<Vec<_>>();
        let every = spans
            .filter(ident(&first).is_not_null())?
            .select(every)?
            .unnest_columns(&[&number])?;
        let keys = alike(&[groups.clone(), vec![number.clone()]].concat());
        let empty = join(
            every,
            filled.clone(),
            &keys,
            JoinType::LeftAnti,
            NullEquality::NullEqualsNull,
            None,
        )?;

        let to = if *field.data_type() == DataType::Date32 && !period.is_whole_days() {
            &types::TIMESTAMP_NTZ
        } else {
            field.data_type()
        };
        let start = converted(
            InternalFunction::PeriodStart(period).call(vec![ident(&number)]),
            to,
            &context.name,
        );
        let order = [groups, vec![field.name().clone()]].concat();
        let frame = retype::union(filled, vec![empty])?
            .with(vec![(field.name().clone(), start)])?
            .only(&[order.clone(), names].concat())?;
        context
            .sorted(frame, &order.iter().map(SortKey::ascending).collect::<Vec<_>>())
            .await
    }
}
