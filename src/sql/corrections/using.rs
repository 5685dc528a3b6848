//! Joins with `USING` or `NATURAL`. Their two keys are one column, which has the key of whichever side has a row.
//! DataFusion takes either side's, so each such join is spelt out with `ON`, and so is every use of its key.

use std::ops::ControlFlow;

use datafusion::common::Column;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, ObjectName, OrderBy, Query, Select,
    SelectItem, SetExpr, Statement, TableAlias, TableFactor, TableWithJoins, Value, VisitMut, VisitorMut,
    WildcardAdditionalOptions, With, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};

use super::clauses::{flow, refuse};
use crate::error::{Error, Result};
use crate::sql::result_names::free_name;
use crate::sql::syntax::syntax_error;

/// `plan` is used to learn the columns of each table in such a join.
pub(crate) fn spell_out_joins(
    statement: &mut Statement,
    plan: &dyn Fn(Statement) -> Result<LogicalPlan>,
) -> Result<()> {
    let mut visitor = JoinVisitor {
        plan,
        withs: Vec::new(),
        aliases_made: 0,
    };
    statement.visit(&mut visitor).break_value().map_or(Ok(()), Err)
}

/// A column that `*` gives.
#[derive(Clone)]
struct JoinedColumn {
    name: String,
    value: Expr,
    is_key: bool,
}

struct JoinVisitor<'a> {
    plan: &'a dyn Fn(Statement) -> Result<LogicalPlan>,
    /// The `WITH` clause of each enclosing query, as far as it has been visited.
    withs: Vec<Option<With>>,
    aliases_made: usize,
}

impl VisitorMut for JoinVisitor<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let level = self.withs.len();
        self.withs.push(None);
        let Some(mut with) = query.with.take() else {
            return ControlFlow::Continue(());
        };
        for index in 0..with.cte_tables.len() {
            let known = with.cte_tables[..index + usize::from(with.recursive)].to_vec();
            self.withs[level] = Some(With {
                cte_tables: known,
                ..with.clone()
            });
            with.cte_tables[index].query.visit(self)?;
        }
        self.withs[level] = Some(with);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let rewritten = self.body(&mut query.body, query.order_by.as_mut());
        query.with = self.withs.pop().flatten();
        flow(rewritten)
    }
}

impl JoinVisitor<'_> {
    fn body(&mut self, body: &mut SetExpr, order_by: Option<&mut OrderBy>) -> Result<()> {
        match body {
            SetExpr::SetOperation { left, right, .. } => self.body(left, None).and_then(|()| self.body(right, None)),
            SetExpr::Select(select) => {
                let mut from = select.from.clone();
                let kinds: Vec<bool> = from.iter_mut().flat_map(outer_by_keys).collect();
                if kinds.is_empty() {
                    return Ok(());
                }
                match from
                    .iter_mut()
                    .map(|joined| self.joined(joined))
                    .collect::<Result<Vec<_>>>()
                {
                    Ok(columns) => {
                        select.from = from;
                        rewrite_select(select, order_by, &columns.concat())
                    }
                    // A lateral table cannot be planned alone. Either key of an inner join is the right one.
                    Err(_) if !kinds.contains(&true) => Ok(()),
                    Err(error) => Err(error),
                }
            }
            _ => Ok(()),
        }
    }

    fn joined(&mut self, joined: &mut TableWithJoins) -> Result<Vec<JoinedColumn>> {
        let mut left = self.columns(&mut joined.relation)?;
        for join in &mut joined.joins {
            let mut right = self.columns(&mut join.relation)?;
            let kind = join.join_operator.clone();
            match constraint_of(&mut join.join_operator) {
                Some(JoinConstraint::On(condition)) => replace_keys(condition, &[left.as_slice(), &right].concat()),
                Some(constraint) if *constraint != JoinConstraint::None => {
                    let mut condition = Expr::value(Value::Boolean(true));
                    for name in key_names(constraint, &left, &right) {
                        condition = binary(
                            condition,
                            BinaryOperator::And,
                            merge_key(&name, &kind, &mut left, &mut right)?,
                        );
                    }
                    *constraint = JoinConstraint::On(condition);
                }
                _ => {}
            }
            match kind {
                JoinOperator::LeftSemi(_) | JoinOperator::LeftAnti(_) => {}
                JoinOperator::RightSemi(_) | JoinOperator::RightAnti(_) => left = self.columns(&mut join.relation)?,
                _ => left.extend(right),
            }
        }
        Ok(left)
    }

    fn columns(&mut self, table: &mut TableFactor) -> Result<Vec<JoinedColumn>> {
        match table {
            TableFactor::NestedJoin {
                table_with_joins,
                alias: None,
            } => return self.joined(table_with_joins),
            TableFactor::NestedJoin { table_with_joins, .. } => {
                refuse(&[(
                    outer_by_keys(table_with_joins).contains(&true),
                    "an alias for an outer join with USING",
                )])?;
            }
            TableFactor::Derived {
                alias: alias @ None, ..
            } => {
                self.aliases_made += 1;
                let name = quoted(&format!("subquery {}", self.aliases_made));
                *alias = Some(TableAlias {
                    explicit: true,
                    name,
                    columns: Vec::new(),
                    at: None,
                });
            }
            _ => {}
        }
        let plan = (self.plan)(Statement::Query(self.select_all(table)?))?;
        let column = |column: Column| JoinedColumn {
            value: match &column.relation {
                Some(table) => Expr::CompoundIdentifier(vec![quoted(table.table()), quoted(&column.name)]),
                None => Expr::Identifier(quoted(&column.name)),
            },
            name: column.name,
            is_key: false,
        };
        Ok(plan.schema().columns().into_iter().map(column).collect())
    }

    /// `SELECT * FROM table`, inside the enclosing `WITH` clauses.
    fn select_all(&self, table: &TableFactor) -> Result<Box<Query>> {
        let template = parse("SELECT * FROM t", Parser::parse_query)?;
        let mut query = template.clone();
        if let SetExpr::Select(select) = query.body.as_mut() {
            select.from[0].relation = table.clone();
        }
        for with in self.withs.iter().flatten().rev() {
            let body = Box::new(SetExpr::Query(query));
            query = Box::new(Query {
                with: Some(with.clone()),
                body,
                ..(*template).clone()
            });
        }
        Ok(query)
    }
}

fn parse<T>(sql: &str, rule: fn(&mut Parser<'static>) -> Result<T, ParserError>) -> Result<T> {
    let parsed = Parser::new(&GenericDialect)
        .try_with_sql(sql)
        .and_then(|mut parser| rule(&mut parser));
    parsed.map_err(|error| syntax_error(sql, error))
}

fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp {
        left: Box::new(left),
        op,
        right: Box::new(right),
    }
}

fn constraint_of(operator: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::{
        FullOuter, Inner, Join, Left, LeftAnti, LeftOuter, LeftSemi, Right, RightAnti, RightOuter, RightSemi,
    };
    match operator {
        Join(constraint) | Inner(constraint) | FullOuter(constraint) => Some(constraint),
        Left(constraint) | LeftOuter(constraint) | LeftSemi(constraint) | LeftAnti(constraint) => Some(constraint),
        Right(constraint) | RightOuter(constraint) | RightSemi(constraint) | RightAnti(constraint) => Some(constraint),
        _ => None,
    }
}

/// For each join with `USING` or `NATURAL`, whether it is other than an inner one.
fn outer_by_keys(joined: &mut TableWithJoins) -> Vec<bool> {
    let nested = |table: &mut TableFactor| match table {
        TableFactor::NestedJoin { table_with_joins, .. } => outer_by_keys(table_with_joins),
        _ => Vec::new(),
    };
    let mut kinds = nested(&mut joined.relation);
    for join in &mut joined.joins {
        kinds.extend(nested(&mut join.relation));
        if let Some(JoinConstraint::Using(_) | JoinConstraint::Natural) = constraint_of(&mut join.join_operator) {
            kinds.push(!matches!(
                join.join_operator,
                JoinOperator::Join(_) | JoinOperator::Inner(_)
            ));
        }
    }
    kinds
}

fn key_names(constraint: &JoinConstraint, left: &[JoinedColumn], right: &[JoinedColumn]) -> Vec<String> {
    if let JoinConstraint::Using(names) = constraint {
        return names.iter().map(plain_name).collect();
    }
    let names = left.iter().map(|column| column.name.clone());
    names
        .filter(|name| right.iter().any(|column| column.name == *name))
        .collect()
}

fn plain_name(name: &ObjectName) -> String {
    let parts = name.0.iter().filter_map(|part| part.as_ident());
    parts.map(|part| part.value.as_str()).collect::<Vec<_>>().join(".")
}

fn position(columns: &[JoinedColumn], name: &str) -> Result<usize> {
    let places: Vec<usize> = (0..columns.len())
        .filter(|place| columns[*place].name == name)
        .collect();
    match places[..] {
        [place] => Ok(place),
        [] => Err(Error::unknown(
            "column",
            name,
            columns.iter().map(|column| column.name.as_str()),
        )),
        _ => Err(Error::usage(format!("several columns are named `{name}`")).with_hint("join with ON instead")),
    }
}

/// Makes one column of the two, in the place of the left one, and gives the condition that they are equal.
fn merge_key(
    name: &str,
    kind: &JoinOperator,
    left: &mut [JoinedColumn],
    right: &mut Vec<JoinedColumn>,
) -> Result<Expr> {
    let theirs = right.remove(position(right, name)?).value;
    let key = &mut left[position(left, name)?];
    let ours = key.value.clone();
    key.is_key = true;
    match kind {
        JoinOperator::Right(_) | JoinOperator::RightOuter(_) => key.value = theirs.clone(),
        JoinOperator::FullOuter(_) => {
            key.value = parse("coalesce(true, false)", Parser::parse_expr)?;
            let mut sides = [ours.clone(), theirs.clone()].into_iter();
            _ = visit_expressions_mut(&mut key.value, |part| {
                if matches!(part, Expr::Value(_))
                    && let Some(side) = sides.next()
                {
                    *part = side;
                }
                ControlFlow::<()>::Continue(())
            });
        }
        _ => {}
    }
    Ok(binary(ours, BinaryOperator::Eq, theirs))
}

fn rewrite_select(select: &mut Select, order_by: Option<&mut OrderBy>, columns: &[JoinedColumn]) -> Result<()> {
    let mut items = Vec::new();
    for mut item in std::mem::take(&mut select.projection) {
        if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = &item {
            item = SelectItem::ExprWithAlias {
                expr: Expr::Identifier(name.clone()),
                alias: name.clone(),
            };
        }
        replace_keys(&mut item, columns);
        match item {
            SelectItem::Wildcard(options) => items.extend(expand_star(&options, columns)?),
            other => items.push(other),
        }
    }
    // In ORDER BY, a computed item hides a key of its name.
    let computed: Vec<String> = items.iter().filter_map(computed_name).collect();
    if let Some(order_by) = order_by {
        let mut visible = columns.to_vec();
        visible.retain(|column| !computed.contains(&column.name));
        replace_keys(order_by, &visible);
    }
    rename_clashes(&mut items, computed);
    select.projection = items;
    replace_keys(&mut select.distinct, columns);
    replace_keys(&mut select.selection, columns);
    replace_keys(&mut select.group_by, columns);
    replace_keys(&mut select.having, columns);
    replace_keys(&mut select.qualify, columns);
    Ok(())
}

/// The item's alias, unless it is only a column under its own name.
fn computed_name(item: &SelectItem) -> Option<String> {
    let SelectItem::ExprWithAlias { expr, alias } = item else {
        return None;
    };
    let own_name = match expr {
        Expr::Identifier(name) => Some(name),
        Expr::CompoundIdentifier(parts) => parts.last(),
        _ => None,
    };
    own_name
        .is_none_or(|name| name.value != alias.value)
        .then(|| alias.value.clone())
}

/// DataFusion lets no `a.id` stand beside a computed `id`, or beside another `a.id`.
fn rename_clashes(items: &mut [SelectItem], mut taken: Vec<String>) {
    let mut seen: Vec<Vec<String>> = Vec::new();
    for item in items.iter_mut().filter(|item| computed_name(item).is_none()) {
        let (SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }) = &*item else {
            continue;
        };
        let Expr::CompoundIdentifier(parts) = expr else {
            continue;
        };
        let path: Vec<String> = parts.iter().map(|part| part.value.clone()).collect();
        let name = path.last().cloned().unwrap_or_default();
        if taken.contains(&name) || seen.contains(&path) {
            let alias = free_name(&name, &[taken.as_slice(), std::slice::from_ref(&name)].concat());
            *item = SelectItem::ExprWithAlias {
                expr: expr.clone(),
                alias: quoted(&alias),
            };
            taken.push(alias);
        }
        seen.push(path);
    }
}

fn expand_star(options: &WildcardAdditionalOptions, columns: &[JoinedColumn]) -> Result<Vec<SelectItem>> {
    refuse(&[(
        options.opt_rename.is_some() || options.opt_alias.is_some(),
        "* with RENAME or AS",
    )])?;
    let mut left_out: Vec<String> = match &options.opt_exclude {
        Some(ExcludeSelectItem::Single(name)) => vec![plain_name(name)],
        Some(ExcludeSelectItem::Multiple(names)) => names.iter().map(plain_name).collect(),
        None => Vec::new(),
    };
    if let Some(except) = &options.opt_except {
        left_out.extend(
            except
                .additional_elements
                .iter()
                .chain([&except.first_element])
                .map(|name| name.value.clone()),
        );
    }
    let mut columns = columns.to_vec();
    for name in left_out {
        columns.remove(position(&columns, &name)?);
    }
    for replaced in options.opt_replace.iter().flat_map(|replace| &replace.items) {
        let place = position(&columns, &replaced.column_name.value)?;
        columns[place].value = replaced.expr.clone();
    }
    let item = |column: JoinedColumn| SelectItem::ExprWithAlias {
        alias: quoted(&column.name),
        expr: column.value,
    };
    Ok(columns.into_iter().map(item).collect())
}

/// Spells out each bare name of a key, except in subqueries.
fn replace_keys(clause: &mut impl VisitMut, columns: &[JoinedColumn]) {
    _ = clause.visit(&mut KeyVisitor { columns, depth: 0 });
}

struct KeyVisitor<'a> {
    columns: &'a [JoinedColumn],
    depth: usize,
}

impl VisitorMut for KeyVisitor<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Expr::Identifier(name) = expr
            && self.depth == 0
            && let Ok(place) = position(self.columns, &name.value)
            && self.columns[place].is_key
        {
            *expr = self.columns[place].value.clone();
        }
        ControlFlow::Continue(())
    }
}
