//! The step `aggregate`.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_nested::sort::array_sort_udf;
use datafusion::prelude::{DataFrame, Expr, ident};

use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::options::{Pair, options};
use crate::sql::{check_syntax, plan_expression, summarise};

options! {
    /// Reduce each group to one row
    pub struct Aggregate {
        required {
            /// A result and its SQL aggregate, as in total=sum(fare) (repeatable)
            #[arg(value_name = "NAME=EXPR")]
            agg: Vec<Pair>,
        }
        optional {
            /// The columns that make a group [default: all rows are one]
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Aggregate {
    fn check(&self) -> Result<()> {
        check(&self.agg)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let groups = frame.resolve(&self.group_by)?;
        let results = results(&self.agg, &frame, context.session)?;
        let summary = summarise(
            frame,
            groups.iter().map(|name| (name.clone(), ident(name))).collect(),
            results,
        )?;
        context
            .sorted(summary, &groups.iter().map(SortKey::ascending).collect::<Vec<_>>())
            .await
    }
}

pub(super) fn check(agg: &[Pair]) -> Result<()> {
    Pair::split(agg, "agg")?
        .iter()
        .try_for_each(|(_, sql)| check_syntax(sql))
}

pub(super) fn results(agg: &[Pair], frame: &DataFrame, session: &Session) -> Result<Vec<(String, Expr)>> {
    Pair::split(agg, "agg")?
        .into_iter()
        .map(|(name, sql)| {
            Ok((
                name.trim().into(),
                with_sorted_lists(plan_expression(session, &sql, frame)?)?,
            ))
        })
        .collect()
}

/// Sorts each collected list that was given no order, since threads would otherwise choose one.
pub(super) fn with_sorted_lists(result: Expr) -> Result<Expr> {
    let sorted = result.transform_up(|part| match &part {
        Expr::AggregateFunction(call)
            if ["collect_list", "array_agg"].contains(&call.func.name()) && call.params.order_by.is_empty() =>
        {
            Ok(Transformed::yes(array_sort_udf().call(vec![part])))
        }
        _ => Ok(Transformed::no(part)),
    })?;
    Ok(sorted.data)
}
