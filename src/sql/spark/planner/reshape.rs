//! `PIVOT` and `UNPIVOT`.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::{Expr, Operator, lit};

use super::operators::{case, compare, is_present};
use super::planning::{SparkPlanner, filtered};
use super::scope::{NameScope, NamedValue, SparkRelation};
use super::typed::{TypedExpr, library, make_struct};
use crate::error::{Error, Result};
use crate::exec::expr::{all, any};
use crate::sql::spark::syntax::tree::{PivotClause, UnpivotClause};

impl SparkPlanner<'_> {
    /// Groups by every column that the clause does not name.
    pub(super) fn pivot(&mut self, pivot: &PivotClause, outer: &NameScope) -> Result<SparkRelation> {
        let input = self.relation(&pivot.input, outer)?;
        let scope = NameScope {
            input_order: input.order,
            ..outer.with_columns(&input.columns)
        };
        let key = self.expression(&pivot.key, &scope)?;
        let mut aggregates = Vec::new();
        for aggregate in &pivot.aggregates {
            aggregates.push(self.expression(
                &aggregate.value,
                &NameScope {
                    input_order: Vec::new(),
                    ..scope.clone()
                },
            )?);
        }
        let mut columns = unused(input.columns, aggregates.iter().chain([&key]));
        let group_keys = self.group_keys(vec![columns.iter().map(|column| column.value.clone()).collect()]);
        for item in &pivot.values {
            let value = self.expression(&item.value, &NameScope::default())?;
            let label = match item.aliases.first() {
                Some(alias) => alias.clone(),
                None => value
                    .constant(&DataType::Utf8, "a value of PIVOT")?
                    .present()
                    .map_or("null", |text| text.text())
                    .into(),
            };
            let matches = compare(key.clone(), Operator::IsNotDistinctFrom, value.to(&key.data_type)?)?;
            for aggregate in &pivot.aggregates {
                let name = if pivot.aggregates.len() == 1 {
                    label.clone()
                } else {
                    format!("{label}_{}", aggregate.name())
                };
                columns.push(NamedValue::new(
                    name,
                    cell(self.expression(&aggregate.value, &scope)?, &matches)?,
                ));
            }
        }
        let results = columns.iter_mut().map(|column| &mut column.value.expr).collect();
        let plan = self.aggregate(input.plan, &group_keys, results, &[])?;
        self.project(plan, columns, Vec::new())
    }

    pub(super) fn unpivot(&mut self, unpivot: &UnpivotClause, outer: &NameScope) -> Result<SparkRelation> {
        let mut input = self.relation(&unpivot.input, outer)?;
        let scope = outer.with_columns(&input.columns);
        let mut rows = Vec::new();
        for (label, columns) in &unpivot.rows {
            let values = self.values(columns, &scope)?;
            if values.len() != unpivot.value_names.len() {
                return Err(Error::usage(format!(
                    "UNPIVOT needs {} columns for `{label}`",
                    unpivot.value_names.len()
                )));
            }
            let mut fields = vec![(unpivot.label_name.clone(), TypedExpr::literal(label.as_str()))];
            fields.extend(unpivot.value_names.iter().cloned().zip(values));
            rows.push(make_struct(fields)?);
        }
        input.columns = unused(input.columns, &rows);
        let generator = self.fields_of_each(library("array", rows)?)?;
        let mut relation = self.generate(input, generator)?;
        let values = relation.columns.iter().rev().take(unpivot.value_names.len());
        let has_value = any(values.map(|column| is_present(&column.value).expr));
        relation.plan = filtered(relation.plan, Some(has_value).filter(|_| !unpivot.keeps_nulls))?;
        Ok(relation)
    }
}

/// The columns that none of the values reads.
fn unused<'a>(mut columns: Vec<NamedValue>, values: impl IntoIterator<Item = &'a TypedExpr>) -> Vec<NamedValue> {
    let used: Vec<_> = values.into_iter().flat_map(|value| value.expr.column_refs()).collect();
    columns.retain(|column| !column.hidden && column.value.expr.try_as_col().is_none_or(|name| !used.contains(&name)));
    columns
}

/// The aggregate over the rows that match. A number is null where none does, even a count.
fn cell(aggregate: TypedExpr, matches: &Expr) -> Result<TypedExpr> {
    let restrict = |aggregate: Expr| {
        aggregate.transform_up(|mut part| {
            let Expr::AggregateFunction(call) = &mut part else {
                return Ok(Transformed::no(part));
            };
            let own_filter = call.params.filter.take().map(|filter| *filter);
            call.params.filter = Some(Box::new(all(own_filter.into_iter().chain([matches.clone()]))));
            Ok(Transformed::yes(part))
        })
    };
    let cell = TypedExpr::new(restrict(aggregate.expr)?.data, aggregate.data_type);
    if !cell.data_type.is_numeric() {
        return Ok(cell);
    }
    let rows = restrict(count_udaf().call(vec![lit(1_i64)]))?.data;
    case(vec![TypedExpr::boolean(rows.gt(lit(0_i64))), cell])
}
