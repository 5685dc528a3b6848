//! The step `pivot`.

use std::collections::HashSet;

use arrow::array::StringArray;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::logical_expr::ExprFunctionExt;
use datafusion::prelude::{DataFrame, Expr, coalesce, ident, lit};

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
        let groups = frame.resolve(&self.group_by)?;
        let on = frame.field(&self.on)?.name().clone();
        let [key, cell] = ["on", "cell"].map(working);
        let by_group: Vec<(String, Expr)> = groups.iter().map(|name| (name.clone(), ident(name))).collect();
        let by_cell = [by_group.clone(), vec![(key.clone(), ident(&on))]].concat();
        let result = aggregate::with_sorted_lists(plan_expression(context.session, &self.agg, &frame)?)?;
        let cells = retype::storable(summarise(frame, by_cell, vec![(cell.clone(), result)])?)?;
        let cells = materialize(context.session, &cells).await?;
        let fill = self.fill_value(cells.field(&cell)?.data_type())?;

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
            let message = format!("`{on}` has more than {MOST_COLUMNS} values, and each would be a column");
            return Err(Error::data(message).with_hint("filter or group its values first"));
        }
        if values.is_empty() && groups.is_empty() {
            return Ok(cells.select([ident(key).alias(on)])?);
        }
        let mut results = Vec::new();
        for (row, name) in column_names(&render::texts(&values)?, &groups).into_iter().enumerate() {
            let value = lit(ScalarValue::try_from_array(&values, row)?);
            let only = first_value(ident(&cell), Vec::new())
                .filter(same(ident(&key), value))
                .build()?;
            results.push((name, coalesce([only].into_iter().chain(fill.clone()).collect())));
        }
        let order: Vec<SortKey> = groups.iter().map(SortKey::ascending).collect();
        context.sorted(summarise(cells, by_group, results)?, &order).await
    }
}

impl Pivot {
    fn fill_value(&self, cell_type: &DataType) -> Result<Option<Expr>> {
        let Some(fill) = &self.fill else { return Ok(None) };
        match convert::scalar(fill, cell_type) {
            Some(value) => Ok(Some(lit(value))),
            None => Err(Error::usage(format!(
                "the cells are {}, which cannot hold `{fill}`",
                types::name(cell_type)
            ))),
        }
    }
}

/// A name for each value. Delta ignores letter case in names, so one that is taken gets the first number that no
/// other column has.
fn column_names(values: &StringArray, groups: &[String]) -> Vec<String> {
    let spellings = values.iter().map(|value| match value {
        None => "null",
        Some(blank) if blank.trim().is_empty() => "empty",
        Some(text) => text,
    });
    let spellings: Vec<&str> = spellings.collect();
    let reserved: HashSet<String> = spellings.iter().map(|name| name.to_lowercase()).collect();
    let mut taken: HashSet<String> = groups.iter().map(|name| name.to_lowercase()).collect();
    let mut names = Vec::new();
    for spelling in spellings {
        let mut name = spelling.to_string();
        let mut number = 1;
        while (number > 1 && reserved.contains(&name.to_lowercase())) || !taken.insert(name.to_lowercase()) {
            number += 1;
            name = format!("{spelling}_{number}");
        }
        names.push(name);
    }
    names
}
