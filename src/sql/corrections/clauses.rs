//! The clauses that the parser reads and DataFusion ignores. Each is spelt in a way that it honours, or refused.

use std::ops::ControlFlow;

use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DataType, Expr, Function, FunctionArguments, GroupByExpr, GroupByWithModifier, Join, JoinOperator,
    NamedWindowDefinition, NamedWindowExpr, OrderByKind, PipeOperator, Query, Select, SelectFlavor, SelectItem,
    SetExpr, TableFactor, Value, VisitMut, VisitorMut, WindowFrameBound, WindowSpec, WindowType, visit_expressions,
    visit_expressions_mut,
};

use crate::error::{Error, Result};

pub(crate) fn honour_clauses(sql: &mut impl VisitMut, state: &SessionState) -> Result<()> {
    let mut visitor = ClauseVisitor {
        state,
        windows: Vec::new(),
    };
    sql.visit(&mut visitor).break_value().map_or(Ok(()), Err)
}

pub(super) fn flow(result: Result<()>) -> ControlFlow<Error> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

/// Refuses the first clause that is present.
pub(super) fn refuse(clauses: &[(bool, &str)]) -> Result<()> {
    match clauses.iter().find(|(present, _)| *present) {
        Some((_, clause)) => Err(Error::usage(format!("{clause} is not supported"))),
        None => Ok(()),
    }
}

struct ClauseVisitor<'a> {
    state: &'a SessionState,
    /// The `WINDOW` clause of each enclosing query and select.
    windows: Vec<Vec<NamedWindowDefinition>>,
}

impl VisitorMut for ClauseVisitor<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let select = query.body.as_select();
        self.windows
            .push(select.map(|select| select.named_window.clone()).unwrap_or_default());
        flow(check_query(query))
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.windows.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        self.windows.push(select.named_window.clone());
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            select.projection.push(SelectItem::Wildcard(Default::default()));
        }
        select
            .from
            .iter_mut()
            .flat_map(|from| &mut from.joins)
            .for_each(name_the_side);
        flow(check_select(select).and_then(|()| apply_modifiers(&mut select.group_by)))
    }

    fn post_visit_select(&mut self, _: &mut Select) -> ControlFlow<Error> {
        self.windows.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        series_in_nanoseconds(table);
        flow(check_table(table))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        flow(match expr {
            Expr::Function(call) => self.check_call(call).and_then(|()| self.spell_out_window(call)),
            Expr::SimilarTo { pattern, .. } => match_whole_text(pattern),
            Expr::Collate { .. } => refuse(&[(true, "COLLATE")]),
            Expr::Trim {
                trim_characters: Some(lists),
                ..
            } => refuse(&[(lists.len() > 1, "TRIM with a third argument")]),
            _ => Ok(()),
        })
    }
}

impl ClauseVisitor<'_> {
    fn check_call(&self, call: &Function) -> Result<()> {
        refuse(&[(call.parameters != FunctionArguments::None, "a second list of arguments")])?;
        let name = call.name.to_string();
        let is_scalar = self.state.scalar_functions().contains_key(&name)
            || self.state.higher_order_functions().contains_key(&name)
            || ["unnest", "make_map"].contains(&name.as_str());
        if is_scalar && has_clauses(call) {
            return Err(no_aggregate(&name));
        }
        Ok(())
    }

    /// Puts in the parts that a window takes from a named one.
    fn spell_out_window(&self, call: &mut Function) -> Result<()> {
        let mut window = match call.over.take() {
            None => return Ok(()),
            Some(WindowType::WindowSpec(window)) => window,
            Some(WindowType::NamedWindow(name)) => WindowSpec {
                window_name: Some(name),
                partition_by: Vec::new(),
                order_by: Vec::new(),
                window_frame: None,
            },
        };
        let mut unused: Vec<&NamedWindowDefinition> = self.windows.last().into_iter().flatten().collect();
        while let Some(name) = window.window_name.take() {
            let index = unused.iter().position(|definition| definition.0.value == name.value);
            let known = unused.iter().map(|definition| definition.0.value.as_str());
            let index = index.ok_or_else(|| Error::unknown("window", &name.value, known))?;
            match &unused.remove(index).1 {
                NamedWindowExpr::NamedWindow(other) => window.window_name = Some(other.clone()),
                NamedWindowExpr::WindowSpec(base) => inherit(&mut window, base.clone())?,
            }
        }
        let frame = window.window_frame.as_ref();
        for bound in frame
            .into_iter()
            .flat_map(|frame| frame.end_bound.iter().chain([&frame.start_bound]))
        {
            if let WindowFrameBound::Preceding(Some(distance)) | WindowFrameBound::Following(Some(distance)) = bound {
                let has_range = matches!(&**distance, Expr::Interval(interval) if interval.last_field.is_some());
                refuse(&[(has_range, "INTERVAL ... TO in a window")])?;
            }
        }
        call.over = Some(WindowType::WindowSpec(window));
        Ok(())
    }
}

/// DataFusion takes the pattern of `SIMILAR TO` for a regular expression that may match any part of the text.
fn match_whole_text(pattern: &mut Expr) -> Result<()> {
    let written = match pattern {
        Expr::Value(value) => value.value.clone().into_string(),
        _ => None,
    };
    let text = |text: &str| Expr::value(Value::SingleQuotedString(text.into()));
    let Some(written) = written else {
        let joined = |left, right| Expr::BinaryOp {
            left: Box::new(left),
            op: BinaryOperator::StringConcat,
            right: Box::new(right),
        };
        *pattern = joined(joined(text("^(?:"), pattern.clone()), text(")$"));
        return Ok(());
    };
    if written.contains('%') && !written.contains("[%]") {
        return Err(
            Error::usage("SIMILAR TO takes a regular expression, in which `%` is no wildcard")
                .with_hint("write .* for any text and [%] for a percent sign, or use LIKE"),
        );
    }
    *pattern = text(&format!("^(?:{written})$"));
    Ok(())
}

/// Whether a call has a clause that only an aggregate or a window function can have.
pub(crate) fn has_clauses(call: &Function) -> bool {
    let in_brackets = match &call.args {
        FunctionArguments::List(list) => list.duplicate_treatment.is_some() || !list.clauses.is_empty(),
        _ => false,
    };
    in_brackets
        || call.over.is_some()
        || call.filter.is_some()
        || call.null_treatment.is_some()
        || !call.within_group.is_empty()
}

pub(crate) fn no_aggregate(name: &str) -> Error {
    Error::usage(format!(
        "{name}() does not take this DISTINCT, ORDER BY, FILTER, IGNORE NULLS, WITHIN GROUP or OVER"
    ))
}

fn inherit(window: &mut WindowSpec, base: WindowSpec) -> Result<()> {
    refuse(&[
        (
            !window.partition_by.is_empty() && !base.partition_by.is_empty(),
            "a second PARTITION BY for a named window",
        ),
        (
            !window.order_by.is_empty() && !base.order_by.is_empty(),
            "a second ORDER BY for a named window",
        ),
        (
            window.window_frame.is_some() && base.window_frame.is_some(),
            "a second frame for a named window",
        ),
    ])?;
    window.window_name = base.window_name;
    window.partition_by.extend(base.partition_by);
    window.order_by.extend(base.order_by);
    window.window_frame = window.window_frame.take().or(base.window_frame);
    Ok(())
}

fn check_query(query: &Query) -> Result<()> {
    let orders_by_all = query
        .order_by
        .as_ref()
        .is_some_and(|order| matches!(order.kind, OrderByKind::All(_)));
    let sorts_in_aggregate = |operator: &PipeOperator| match operator {
        PipeOperator::Aggregate {
            full_table_exprs,
            group_by_expr,
        } => full_table_exprs
            .iter()
            .chain(group_by_expr)
            .any(|item| item.order_by.asc.is_some()),
        _ => false,
    };
    refuse(&[
        (!query.locks.is_empty(), "FOR UPDATE or FOR SHARE"),
        (query.for_clause.is_some(), "FOR JSON or FOR XML"),
        (query.settings.is_some(), "SETTINGS"),
        (query.format_clause.is_some(), "FORMAT"),
        (
            orders_by_all && !matches!(*query.body, SetExpr::Select(_)),
            "ORDER BY ALL after a set operation",
        ),
        (
            query.pipe_operators.iter().any(sorts_in_aggregate),
            "ASC or DESC in |> AGGREGATE",
        ),
        (
            query
                .with
                .iter()
                .flat_map(|with| &with.cte_tables)
                .any(|table| table.from.is_some()),
            "FROM after a WITH",
        ),
    ])
}

fn check_select(select: &Select) -> Result<()> {
    let has_pattern = |item: &SelectItem| match item {
        SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => options.opt_ilike.is_some(),
        _ => false,
    };
    if !select.lateral_views.is_empty() {
        return Err(Error::usage("LATERAL VIEW is Spark's SQL").with_hint("add --dialect spark, or use unnest()"));
    }
    refuse(&[
        (select.into.is_some(), "SELECT INTO"),
        (select.prewhere.is_some(), "PREWHERE"),
        (!select.connect_by.is_empty(), "CONNECT BY"),
        (select.exclude.is_some(), "EXCLUDE after the select list"),
        (select.value_table_mode.is_some(), "SELECT AS STRUCT or AS VALUE"),
        (select.projection.iter().any(has_pattern), "* ILIKE"),
    ])
}

/// `a, b WITH ROLLUP` becomes `ROLLUP (a, b)`.
fn apply_modifiers(group_by: &mut GroupByExpr) -> Result<()> {
    let (keys, modifiers) = match group_by {
        GroupByExpr::All(modifiers) => return refuse(&[(!modifiers.is_empty(), "GROUP BY ALL WITH")]),
        GroupByExpr::Expressions(keys, modifiers) => (keys, std::mem::take(modifiers)),
    };
    let each = || keys.iter().map(|key| vec![key.clone()]).collect();
    let sets = match modifiers.as_slice() {
        [] => return Ok(()),
        [GroupByWithModifier::Rollup] => Expr::Rollup(each()),
        [GroupByWithModifier::Cube] => Expr::Cube(each()),
        [GroupByWithModifier::GroupingSets(sets)] => sets.clone(),
        _ => return refuse(&[(true, "WITH TOTALS, or a second modifier of GROUP BY,")]),
    };
    *keys = vec![sets];
    Ok(())
}

/// `SEMI JOIN` and `ANTI JOIN` keep rows of the left side.
fn name_the_side(join: &mut Join) {
    join.join_operator = match &join.join_operator {
        JoinOperator::Semi(constraint) => JoinOperator::LeftSemi(constraint.clone()),
        JoinOperator::Anti(constraint) => JoinOperator::LeftAnti(constraint.clone()),
        _ => return,
    };
}

/// The tables `generate_series` and `range` take no timestamp of microseconds.
fn series_in_nanoseconds(table: &mut TableFactor) {
    let TableFactor::Table { args: Some(given), .. } = table else {
        return;
    };
    _ = visit_expressions_mut(&mut given.args, |expr| {
        let data_type = match expr {
            Expr::TypedString(text) => Some(&mut text.data_type),
            Expr::Cast { data_type, .. } => Some(data_type),
            _ => None,
        };
        if let Some(DataType::Timestamp(digits, _)) = data_type {
            *digits = Some(9);
        }
        ControlFlow::<()>::Continue(())
    });
}

/// Whether it is a function that would have to be called for each row of a table before it.
fn takes_columns(table: &TableFactor) -> bool {
    let is_function = matches!(
        table,
        TableFactor::UNNEST { .. } | TableFactor::Function { .. } | TableFactor::Table { args: Some(_), .. }
    );
    if !is_function {
        return false;
    }
    let (mut has_name, mut has_own_names) = (false, false);
    _ = visit_expressions(table, |part| {
        has_name |= matches!(part, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
        has_own_names |= matches!(part, Expr::Subquery(_) | Expr::Lambda(_));
        ControlFlow::<()>::Continue(())
    });
    has_name && !has_own_names
}

fn check_table(table: &TableFactor) -> Result<()> {
    if matches!(
        table,
        TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. }
    ) {
        return Err(Error::usage("TABLESAMPLE is not supported").with_hint("use LIMIT, or the step `sample`"));
    }
    if takes_columns(table) {
        let error = Error::usage("a function after FROM, JOIN or LATERAL cannot take the columns of another table");
        return Err(error.with_hint(
            "put unnest() in the select list, as in SELECT id, unnest(range(1, n)) FROM t; \
             --dialect spark has LATERAL VIEW explode()",
        ));
    }
    match table {
        TableFactor::Table {
            args,
            with_hints,
            version,
            with_ordinality,
            partitions,
            json_path,
            index_hints,
            ..
        } => refuse(&[
            (args.as_ref().is_some_and(|args| args.settings.is_some()), "SETTINGS"),
            (
                !with_hints.is_empty() || !index_hints.is_empty(),
                "a hint after a table",
            ),
            (version.is_some(), "FOR SYSTEM_TIME"),
            (*with_ordinality, "WITH ORDINALITY"),
            (!partitions.is_empty(), "PARTITION after a table"),
            (json_path.is_some(), "a path after a table"),
        ]),
        TableFactor::Function { with_ordinality, .. } => refuse(&[(*with_ordinality, "WITH ORDINALITY")]),
        TableFactor::Pivot { .. } | TableFactor::Unpivot { .. } => {
            Err(Error::usage("PIVOT and UNPIVOT are Spark's SQL")
                .with_hint("add --dialect spark, or use the steps of those names"))
        }
        _ => Ok(()),
    }
}
