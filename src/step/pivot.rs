//! The step `pivot`.

use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::logical_expr::ExprFunctionExt;
use datafusion::prelude::{DataFrame, coalesce, ident, lit};

use super::{StepContext, Transform, aggregate};
use crate::error::{Error, Result};
use crate::exec::columns::{Columns, SortKey};
use crate::exec::expr::same;
use crate::exec::materialize::materialize;
use crate::exec::operators::retype;
use crate::exec::run::first_rows;
use crate::options::options;
use crate::sql::{check_syntax, plan_expression, summarise};
use crate::types::names::working;
use crate::types::{self, convert, render};

const MOST_COLUMNS: usize = 2000;

options! {
    /// Turn the values of one column into columns
    pub struct Pivot {
        required {
            /// The column whose values name the new columns
            #[arg(value_name = "COLUMN")]
            on: String,
            /// The SQL aggregate for each cell, such as sum(fare)
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            agg: String,
        }
        optional {
            /// The columns that make a row [default: all rows are one]
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
            /// The value for a cell with nothing in it [default: null]
            #[arg(value_name = "VALUE", allow_hyphen_values = true)]
            fill: Option<String>,
        }
    }
}

impl Transform for Pivot {
    fn check(&self) -> Result<()> {
        check_syntax(&self.agg)
    }

    fn shapes_by_data(&self) -> bool {
        true
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let (groups, on, key, cell) = (
            frame.resolve(&self.group_by)?,
            frame.field(&self.on)?,
            working("on"),
            working("cell"),
        );
        let result = aggregate::with_sorted_lists(plan_expression(context.session, &self.agg, &frame)?)?;
        let by = groups
            .iter()
            .map(|name| (name.clone(), ident(name)))
            .chain([(key.clone(), ident(on.name()))]);
        let cells = materialize(
            context.session,
            &retype::storable(summarise(frame, by.collect(), vec![(cell.clone(), result)])?)?,
        )
        .await?;
        let field = cells.field(&cell)?;
        let misfit = |fill: &String| {
            Error::usage(format!(
                "the cells are {}, which cannot hold `{fill}`",
                types::name(field.data_type())
            ))
        };
        let fill = self
            .fill
            .as_ref()
            .map(|fill| {
                convert::scalar(fill, field.data_type())
                    .map(lit)
                    .ok_or_else(|| misfit(fill))
            })
            .transpose()?;

        let values = cells
            .clone()
            .select([ident(&key)])?
            .distinct()?
            .sort_by(vec![ident(&key)])?;
        let values = first_rows(context.session, &values, MOST_COLUMNS + 1)
            .await?
            .column(0)
            .clone();
        if values.len() > MOST_COLUMNS {
            return Err(Error::data(format!(
                "`{}` has more than {MOST_COLUMNS} values, and each would be a column",
                on.name()
            ))
            .with_hint("filter or group its values first"));
        }
        let mut results = Vec::new();
        for row in 0..values.len() {
            let name = render::text(&values, row)?.map_or("null".into(), |name| {
                if name.trim().is_empty() { "empty".into() } else { name }
            });
            let only = first_value(ident(&cell), Vec::new())
                .filter(same(ident(&key), lit(ScalarValue::try_from_array(&values, row)?)))
                .build()?;
            results.push((name, coalesce([only].into_iter().chain(fill.clone()).collect())));
        }
        if results.is_empty() && groups.is_empty() {
            return Ok(cells.select([ident(key).alias(on.name())])?);
        }
        let wide = summarise(
            cells,
            groups.iter().map(|name| (name.clone(), ident(name))).collect(),
            results,
        )?;
        context
            .sorted(wide, &groups.iter().map(SortKey::ascending).collect::<Vec<_>>())
            .await
    }
}
