//! Plans an expression: its names, its subqueries, and the kind of function that each call is of.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, Operator, TypeSignature, WindowFrame, cast, exists, in_subquery,
    scalar_subquery,
};

use super::aggregates::{aggregate_names, sort_exprs};
use super::functions::{call_changing, call_scalar};
use super::lambda_call::transform;
use super::operators::compare;
use super::planning::{SparkPlanner, filtered};
use super::scope::{NameScope, NamedValue};
use super::time_windows::window_time;
use super::typed::{
    TypedExpr, count_parts, exactly, exprs, fields_of, library, make_struct, shared_type, wrong_arguments, zip_arrays,
};
use crate::error::{At, Error, Result};
use crate::exec::expr::all;
use crate::exec::functions::SqlFunction;
use crate::sql::limits::check_expansion;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::parser::SparkParser;
use crate::sql::spark::syntax::tree::{CallClauses, SparkCall, SparkExpr, SparkQuery};
use crate::types::names::same_name;

const MOST_NESTED_FUNCTIONS: usize = 16;

impl SparkPlanner<'_> {
    pub fn expression(&mut self, expression: &SparkExpr, scope: &NameScope) -> Result<TypedExpr> {
        match expression {
            SparkExpr::Literal(value) => Ok(TypedExpr::literal(value.clone())),
            SparkExpr::Interval(value, units) => Ok(TypedExpr::literal(value.clone()).with_units(Some(*units))),
            SparkExpr::Name(name) => named_value(name, scope),
            SparkExpr::Field(owner, name) => match column_of_table(owner, name, scope)? {
                Some(column) => Ok(column),
                None => field(self.expression(owner, scope)?, name, scope.depth),
            },
            SparkExpr::Call(call) => self.call(call, scope),
            SparkExpr::Cast { value, to, on_error } => self.expression(value, scope)?.cast(to, *on_error),
            SparkExpr::Named(value, _) => self.expression(value, scope),
            SparkExpr::Subquery(query) => {
                let (plan, column) = self.one_column(query, scope)?;
                Ok(
                    TypedExpr::new(scalar_subquery(selecting(plan, &column)?), column.data_type.clone())
                        .with_units(column.units()),
                )
            }
            SparkExpr::Exists(query) => Ok(TypedExpr::boolean(exists(Arc::new(
                self.query(query, &scope.for_subquery())?.plan,
            )))),
            SparkExpr::InQuery(value, query) => self.in_query(value, query, scope),
            SparkExpr::Star { .. } => Err(Error::usage(
                "* can stand only in a select list or among a function's arguments",
            )),
            SparkExpr::Lambda(..) => Err(Error::usage("a lambda can only be given to a function that takes one")),
        }
    }

    fn one_column(&mut self, query: &SparkQuery, scope: &NameScope) -> Result<(LogicalPlan, TypedExpr)> {
        let mut relation = self.query(query, &scope.for_subquery())?;
        if relation.columns.len() != 1 {
            return Err(unsupported("a subquery of several columns as one value"));
        }
        Ok((relation.plan, relation.columns.swap_remove(0).value))
    }

    fn in_query(&mut self, value: &SparkExpr, query: &SparkQuery, scope: &NameScope) -> Result<TypedExpr> {
        if let Some(row) = row_of(value) {
            return self.has_row(row, query, scope, |equality| equality);
        }
        let value = self.expression(value, scope)?;
        let (plan, column) = self.one_column(query, scope)?;
        let shared = shared_type([&value, &column])?;
        let members = self.project(plan, vec![NamedValue::new("member", column.to(&shared)?)], Vec::new())?;
        Ok(TypedExpr::boolean(in_subquery(
            value.to(&shared)?.expr,
            Arc::new(members.plan),
        )))
    }

    /// Whether the query has a row whose equality with each of these values passes a test.
    fn has_row(
        &mut self,
        row: &[SparkExpr],
        query: &SparkQuery,
        scope: &NameScope,
        test: fn(Expr) -> Expr,
    ) -> Result<TypedExpr> {
        let inner = scope.for_subquery();
        let (values, relation) = (self.values(row, &inner)?, self.query(query, &inner)?);
        if values.len() != relation.columns.len() {
            return Err(Error::usage(
                "the subquery after IN must have a column for each value before it",
            ));
        }
        let pairs = values.into_iter().zip(relation.columns);
        let tests = pairs.map(|(value, column)| compare(value, Operator::Eq, column.value).map(test));
        let matching = filtered(relation.plan, Some(all(tests.collect::<Result<Vec<_>>>()?)))?;
        Ok(TypedExpr::boolean(exists(Arc::new(matching))))
    }

    /// The values of a list, with each `*` in it spelt out. A value without a name has an empty one.
    pub(super) fn named_values(&mut self, list: &[SparkExpr], scope: &NameScope) -> Result<Vec<NamedValue>> {
        let mut values = Vec::new();
        for item in list {
            match item {
                SparkExpr::Star { owner, except } => values.extend(self.star(owner.as_deref(), except, scope)?),
                _ => values.push(NamedValue::new(
                    item.own_name().unwrap_or_default(),
                    self.expression(item, scope)?,
                )),
            }
        }
        Ok(values)
    }

    pub(super) fn values(&mut self, list: &[SparkExpr], scope: &NameScope) -> Result<Vec<TypedExpr>> {
        Ok(self
            .named_values(list, scope)?
            .into_iter()
            .map(|named| named.value)
            .collect())
    }

    fn star(&mut self, owner: Option<&SparkExpr>, except: &[SparkExpr], scope: &NameScope) -> Result<Vec<NamedValue>> {
        let columns = scope.columns.iter();
        let mut values: Vec<NamedValue> = match owner {
            None => columns.filter(|column| !column.hidden).cloned().collect(),
            Some(SparkExpr::Name(table)) if columns.clone().any(|column| column.belongs_to(table)) => {
                columns.filter(|column| column.belongs_to(table)).cloned().collect()
            }
            Some(owner) => {
                let fields = fields_of(&self.expression(owner, scope)?)?.into_iter();
                fields.map(|(name, value)| NamedValue::new(name, value)).collect()
            }
        };
        let among = NameScope {
            columns: values.clone(),
            ..NameScope::default()
        };
        for left_out in self.values(except, &among)? {
            let index = values.iter().position(|named| named.value == left_out);
            values.remove(index.ok_or_else(|| unsupported("EXCEPT with a nested field"))?);
        }
        Ok(values)
    }

    fn call(&mut self, call: &SparkCall, scope: &NameScope) -> Result<TypedExpr> {
        let name = call.name.as_str();
        if let ("not", [SparkExpr::InQuery(value, query)]) = (name, call.arguments.as_slice())
            && let Some(row) = row_of(value)
        {
            // A null may stand for any value.
            return Ok(TypedExpr::boolean(
                !self.has_row(row, query, scope, Expr::is_not_false)?.expr,
            ));
        }
        let session = self.session;
        let own_function = session.sql_functions().get(name);
        if own_function.is_none() && (call.clauses.over.is_some() || aggregate_names().any(|known| known == name)) {
            return self.aggregate_or_window(call, scope);
        }
        if call.clauses != CallClauses::default() {
            return Err(Error::usage(format!(
                "{name}() is no aggregate, so it takes no DISTINCT, FILTER or the like"
            )));
        }
        if call
            .arguments
            .iter()
            .any(|argument| matches!(argument, SparkExpr::Lambda(..)))
        {
            return self.higher_order(call, scope);
        }
        if let Some((_, window)) = scope.time_window.as_ref().filter(|(known, _)| known == call) {
            return Ok(window.clone());
        }
        let named = self.named_values(&call.arguments, scope)?;
        let values = || named.iter().map(|named| named.value.clone()).collect::<Vec<_>>();
        if let Some(function) = own_function {
            return self.call_sql_function(name, function, values(), scope.depth);
        }
        match name {
            "struct" => make_struct(with_names(named, |index| format!("col{}", index + 1))),
            "arrays_zip" => zip_arrays(with_names(named, |index| index.to_string())),
            "[]" => subscript(values(), scope.depth),
            "grouping" | "grouping_id" => self.grouping_bits(name, values(), scope),
            "window_time" => exactly(name, values()).and_then(|[window]| window_time(window)),
            "monotonically_increasing_id" if named.is_empty() => {
                let mut number = row_number();
                if let Expr::WindowFunction(call) = &mut number {
                    call.params.order_by = sort_exprs(&scope.input_order);
                    call.params.window_frame = WindowFrame::new(Some(true));
                }
                let number = TypedExpr::new(cast(number, DataType::Int64), DataType::Int64);
                call_scalar("-", vec![number, TypedExpr::literal(1_i64)])
            }
            _ => self.call_native(name, values()),
        }
    }

    fn call_sql_function(
        &mut self,
        name: &str,
        function: &SqlFunction,
        arguments: Vec<TypedExpr>,
        depth: usize,
    ) -> Result<TypedExpr> {
        if function.args.len() != arguments.len() {
            return Err(wrong_arguments(name, &arguments).with_hint(format!("it takes ({})", function.args.join(", "))));
        }
        if depth > MOST_NESTED_FUNCTIONS {
            return Err(Error::usage(format!("{name}() calls itself")));
        }
        let given = arguments.iter().map(count_parts).sum();
        let variables = function
            .args
            .iter()
            .zip(arguments)
            .map(|(name, value)| NamedValue::new(name, value));
        let scope = NameScope {
            variables: variables.collect(),
            depth: depth + 1,
            ..NameScope::default()
        };
        let body = SparkParser::new(&function.expr)?
            .whole(SparkParser::expression)
            .at(format_args!("{name}()"))?;
        let expanded = self.expression(&body, &scope)?;
        check_expansion(name, given, count_parts(&expanded))?;
        Ok(expanded)
    }

    /// A function that the session was given in Rust, or else one of Spark's.
    fn call_native(&self, name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
        let Some(function) = self
            .session
            .native_functions()
            .iter()
            .find(|function| function.name() == name)
        else {
            return call_scalar(name, arguments);
        };
        match &function.signature().type_signature {
            TypeSignature::Exact(parameters) if parameters.len() == arguments.len() => {
                let arguments = exprs(arguments).into_iter().zip(parameters);
                let arguments = arguments.map(|(argument, parameter)| cast(argument, parameter.clone()));
                TypedExpr::foreign(function.call(arguments.collect()), &function.return_type(parameters)?)
            }
            _ => Err(wrong_arguments(name, &arguments)),
        }
    }
}

/// The values of `(a, b)`.
fn row_of(value: &SparkExpr) -> Option<&[SparkExpr]> {
    match value {
        SparkExpr::Call(call) if call.name == "struct" => Some(&call.arguments),
        _ => None,
    }
}

fn selecting(plan: LogicalPlan, column: &TypedExpr) -> Result<Arc<LogicalPlan>> {
    Ok(Arc::new(
        LogicalPlanBuilder::from(plan).project([column.expr.clone()])?.build()?,
    ))
}

fn with_names(values: Vec<NamedValue>, default: fn(usize) -> String) -> Vec<(String, TypedExpr)> {
    let named = |(index, value): (usize, NamedValue)| {
        (
            if value.name.is_empty() {
                default(index)
            } else {
                value.name
            },
            value.value,
        )
    };
    values.into_iter().enumerate().map(named).collect()
}

fn named_value(name: &str, scope: &NameScope) -> Result<TypedExpr> {
    if let Some(variable) = scope.variable(name) {
        return Ok(variable);
    }
    if let Some(column) = scope.find(None, name)? {
        return Ok(column);
    }
    let lower = name.to_lowercase();
    let without_brackets = if lower.starts_with("current_") {
        call_changing(&lower)?
    } else {
        None
    };
    without_brackets.ok_or_else(|| scope.unknown_column(name))
}

/// The column, if `owner` is a table.
fn column_of_table(owner: &SparkExpr, name: &str, scope: &NameScope) -> Result<Option<TypedExpr>> {
    let SparkExpr::Name(table) = owner else { return Ok(None) };
    if scope.variable(table).is_some() {
        return Ok(None);
    }
    let found = scope.find(Some(table), name)?;
    let is_table = scope.columns.iter().any(|column| column.belongs_to(table));
    if found.is_none() && is_table && scope.find(None, table)?.is_none() {
        return Err(scope.unknown_column(name));
    }
    Ok(found)
}

/// A field of a struct or of each struct in an array, or the value of a key in a map.
fn field(owner: TypedExpr, name: &str, depth: usize) -> Result<TypedExpr> {
    match &owner.data_type {
        DataType::Map(..) => library("[]", vec![owner, TypedExpr::literal(name)]),
        DataType::List(_) => transform(owner, depth, |element| field(element, name, depth + 1)),
        _ => {
            let fields = fields_of(&owner)?;
            let found = fields.iter().find(|(known, _)| same_name(known, name));
            let unknown = || Error::unknown("field", name, fields.iter().map(|(known, _)| known.as_str()));
            found.map(|(_, value)| value.clone()).ok_or_else(unknown)
        }
    }
}

fn subscript(arguments: Vec<TypedExpr>, depth: usize) -> Result<TypedExpr> {
    let [owner, index] = exactly("[]", arguments)?;
    if let DataType::Struct(_) = owner.data_type {
        return field(
            owner,
            index.constant(&DataType::Utf8, "the name of a field")?.text(),
            depth,
        );
    }
    library("[]", vec![owner, index])
}
