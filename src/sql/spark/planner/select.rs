//! One `SELECT`, with the `ORDER BY` that follows it.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};

use super::aggregates::TypedSortKey;
use super::generators::{RowGenerator, is_generator, rename};
use super::planning::{SparkPlanner, filtered, one_row};
use super::scope::{GroupKeys, NameScope, NamedValue, SparkRelation};
use super::time_windows::is_time_window;
use super::windows::direction_of;
use crate::error::{Error, Result};
use crate::sql::spark::syntax::tree::{GroupClause, SelectedItem, SortItem, SparkExpr, SparkSelect};
use crate::types::names::same_name;

/// The expressions of a select that are computed after its rows are grouped.
#[derive(Default)]
struct SelectResults {
    columns: Vec<NamedValue>,
    generators: Vec<RowGenerator>,
    having: Option<Expr>,
    qualify: Option<Expr>,
    order: Vec<TypedSortKey>,
}

impl SelectResults {
    fn exprs(&mut self) -> Vec<&mut Expr> {
        let mut exprs: Vec<&mut Expr> = self.columns.iter_mut().map(|column| &mut column.value.expr).collect();
        exprs.extend(self.generators.iter_mut().map(|generator| &mut generator.array));
        exprs.extend(self.having.iter_mut().chain(&mut self.qualify));
        exprs.extend(self.order.iter_mut().map(|key| &mut key.value.expr));
        exprs
    }

    fn has_aggregates(&mut self) -> bool {
        self.having.is_some() || !find_aggregate_exprs(self.exprs().into_iter().map(|expr| &*expr)).is_empty()
    }

    fn has_windows(&mut self) -> bool {
        !find_window_exprs(self.exprs().into_iter().map(|expr| &*expr)).is_empty()
    }
}

impl SparkPlanner<'_> {
    pub(super) fn select(
        &mut self,
        select: &SparkSelect,
        order_by: &[SortItem],
        outer: &NameScope,
    ) -> Result<SparkRelation> {
        let input = match &select.from {
            Some(from) => self.relation(from, outer)?,
            None => one_row()?,
        };
        let mut scope = NameScope {
            windows: select.windows.clone(),
            input_order: input.order,
            ..outer.with_columns(&input.columns)
        };
        let mut condition = self.row_condition(select.filter.as_ref(), &scope)?;
        let mut plan = self.join_subqueries(input.plan, condition.iter_mut().collect())?;
        plan = self.time_windows(filtered(plan, condition)?, select, &mut scope)?;
        if let Some(GroupClause::Sets(sets)) = &select.group_by {
            scope.group_keys = Some(self.written_keys(sets, &select.items, &scope)?);
        }
        let mut results = self.results(select, order_by, &mut scope)?;

        if select.group_by.is_some() || results.has_aggregates() {
            let groups = match scope.group_keys.take() {
                Some(groups) => groups,
                None => self.implied_keys(select, &results.columns),
            };
            let generated: Vec<String> = results
                .generators
                .iter()
                .map(|generator| generator.element.clone())
                .collect();
            plan = self.aggregate(plan, &groups, results.exprs(), &generated)?;
            plan = self.join_subqueries(plan, results.having.iter_mut().collect())?;
            plan = filtered(plan, results.having.take())?;
            // Beside an aggregate, Spark computes the windows before the generators.
            if !generated.is_empty() {
                plan = self.compute_windows(plan, results.exprs())?;
            }
        } else if order_by.is_empty() && !select.distinct && !results.has_windows() && results.generators.is_empty() {
            results.order = scope.input_order;
        }
        plan = self.join_subqueries(plan, results.exprs())?;
        // A window function sees the rows that the generators make.
        for mut generator in std::mem::take(&mut results.generators) {
            plan = self.compute_windows(plan, vec![&mut generator.array])?;
            plan = generator.apply(plan)?;
        }
        plan = self.compute_windows(plan, results.exprs())?;
        plan = filtered(plan, results.qualify)?;
        if select.distinct {
            check_distinct_order(&results.columns, &results.order)?;
        }
        let mut relation = self.project(plan, results.columns, results.order)?;
        if select.distinct {
            relation.plan = LogicalPlanBuilder::from(relation.plan).distinct()?.build()?;
        }
        Ok(relation)
    }

    fn row_condition(&mut self, condition: Option<&SparkExpr>, scope: &NameScope) -> Result<Option<Expr>> {
        let condition = self.condition(condition, scope)?;
        if !find_aggregate_exprs(&condition).is_empty() || !find_window_exprs(&condition).is_empty() {
            return Err(Error::usage("WHERE looks at one row at a time").with_hint("use HAVING, or a subquery"));
        }
        Ok(condition)
    }

    /// A key may be the number or the alias of an item.
    pub(super) fn written_keys(
        &mut self,
        sets: &[Vec<SparkExpr>],
        items: &[SelectedItem],
        scope: &NameScope,
    ) -> Result<GroupKeys> {
        let mut planned = Vec::new();
        for set in sets {
            let mut keys = Vec::new();
            for key in set {
                let item = match key {
                    SparkExpr::Literal(ScalarValue::Int32(Some(place))) => Some(at_place(items, *place)?),
                    SparkExpr::Name(name) if scope.find(None, name)?.is_none() => {
                        items.iter().find(|item| same_name(item.name(), name))
                    }
                    _ => None,
                };
                keys.push(self.expression(item.map_or(key, |item| &item.value), scope)?);
            }
            planned.push(keys);
        }
        Ok(self.group_keys(planned))
    }

    /// For `GROUP BY ALL`, the items without aggregates. Without the clause, all rows are one group.
    fn implied_keys(&mut self, select: &SparkSelect, columns: &[NamedValue]) -> GroupKeys {
        let is_key =
            |column: &&NamedValue| select.group_by.is_some() && find_aggregate_exprs([&column.value.expr]).is_empty();
        self.group_keys(vec![
            columns
                .iter()
                .filter(is_key)
                .map(|column| column.value.clone())
                .collect(),
        ])
    }

    fn results(&mut self, select: &SparkSelect, order_by: &[SortItem], scope: &mut NameScope) -> Result<SelectResults> {
        let mut results = SelectResults::default();
        for item in &select.items {
            let mut columns = self.item(item, scope, &mut results.generators)?;
            rename(&mut columns, &item.aliases)?;
            // Later items can use it.
            if !item.aliases.is_empty() {
                scope.aliases.extend(columns.iter().cloned());
            }
            results.columns.extend(
                columns
                    .into_iter()
                    .map(|column| NamedValue::new(column.name, column.value)),
            );
        }
        let mut after = scope.clone();
        after.aliases.retain(|alias| {
            results
                .columns
                .iter()
                .all(|column| !same_name(&column.name, &alias.name))
        });
        after.aliases.extend(results.columns.iter().cloned());
        results.qualify = self.condition(select.qualify.as_ref(), &after)?;
        after.aliases_first = true;
        results.order = self.result_order(order_by, &results.columns, &after)?;
        // In HAVING, a column that is a key comes before an alias.
        let keys = scope.group_keys.as_ref().map_or(&[][..], |groups| &groups.keys);
        let is_key = |name: &str| {
            scope
                .columns
                .iter()
                .any(|column| same_name(&column.name, name) && keys.contains(&column.value))
        };
        after.aliases.retain(|alias| !is_key(&alias.name));
        results.having = self.condition(select.having.as_ref(), &after)?;
        Ok(results)
    }

    fn item(
        &mut self,
        item: &SelectedItem,
        scope: &NameScope,
        generators: &mut Vec<RowGenerator>,
    ) -> Result<Vec<NamedValue>> {
        match &item.value {
            SparkExpr::Star { .. } => self.named_values(std::slice::from_ref(&item.value), scope),
            SparkExpr::Call(call) if is_generator(&call.name) => {
                let generator = self.generator(call, scope)?;
                let columns = generator.columns.clone();
                generators.push(generator);
                Ok(columns)
            }
            SparkExpr::Call(call) if is_time_window(call) => {
                Ok(vec![NamedValue::new(&call.name, self.expression(&item.value, scope)?)])
            }
            SparkExpr::Cast { value, .. } if matches!(**value, SparkExpr::Name(_)) => Ok(vec![NamedValue::new(
                value.own_name().unwrap_or_default(),
                self.expression(&item.value, scope)?,
            )]),
            value => Ok(vec![NamedValue::new(item.name(), self.expression(value, scope)?)]),
        }
    }

    /// A key may be the number of a column, or `ALL`.
    pub(super) fn result_order(
        &mut self,
        items: &[SortItem],
        columns: &[NamedValue],
        scope: &NameScope,
    ) -> Result<Vec<TypedSortKey>> {
        let mut order = Vec::new();
        for item in items {
            let values = match &item.key {
                SparkExpr::Literal(ScalarValue::Int32(Some(place))) => vec![at_place(columns, *place)?.value.clone()],
                SparkExpr::Name(name) if same_name(name, "all") && scope.find(None, name)?.is_none() => {
                    columns.iter().map(|column| column.value.clone()).collect()
                }
                key => vec![self.expression(key, scope)?],
            };
            order.extend(values.into_iter().map(|value| TypedSortKey {
                value,
                direction: direction_of(item),
            }));
        }
        Ok(order)
    }
}

fn at_place<T>(items: &[T], place: i32) -> Result<&T> {
    let item = usize::try_from(i64::from(place) - 1)
        .ok()
        .and_then(|index| items.get(index));
    item.ok_or_else(|| Error::usage(format!("the select list has no item {place}")))
}

fn check_distinct_order(columns: &[NamedValue], order: &[TypedSortKey]) -> Result<()> {
    let is_selected = |value: &Expr| columns.iter().any(|column| column.value.expr == *value);
    let reads_selected = |key: &Expr| {
        key.column_refs()
            .into_iter()
            .all(|column| is_selected(&Expr::Column(column.clone())))
    };
    if order
        .iter()
        .all(|key| is_selected(&key.value.expr) || reads_selected(&key.value.expr))
    {
        return Ok(());
    }
    Err(Error::usage("with DISTINCT, ORDER BY can use only what is selected"))
}
