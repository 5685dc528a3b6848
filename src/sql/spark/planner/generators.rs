//! The functions that make several rows of one, such as `explode`.

use arrow::datatypes::DataType;
use datafusion::common::{Column, NullHandling, UnnestOptions};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::ident;

use super::planning::{SparkPlanner, extend, sorted};
use super::scope::{NameScope, NamedValue, SparkRelation};
use super::typed::{TypedExpr, fields_of, library, make_struct, wrong_arguments, zip_arrays};
use crate::error::{Error, Result};
use crate::sql::spark::syntax::tree::{CallClauses, SparkCall};
use crate::sql::spark::values::scalar::element_type;
use crate::types;

pub(super) fn is_generator(name: &str) -> bool {
    matches!(name.trim_end_matches("_outer"), "explode" | "posexplode" | "inline")
        || matches!(name, "stack" | "json_tuple")
}

/// An array of which each element becomes a row.
pub(super) struct RowGenerator {
    pub array: Expr,
    /// The name of the column that has the element.
    pub element: String,
    /// Whether a null or empty array gives a row of nulls.
    pub outer: bool,
    /// What a query sees of the element.
    pub columns: Vec<NamedValue>,
}

impl RowGenerator {
    pub fn apply(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let plan = extend(plan, vec![self.array.clone().alias(&self.element)])?;
        let nulls = if self.outer {
            NullHandling::PreserveAndExpandEmpty
        } else {
            NullHandling::Drop
        };
        let options = UnnestOptions::new().with_null_handling(nulls);
        let element = Column::new_unqualified(&self.element);
        Ok(LogicalPlanBuilder::from(plan)
            .unnest_columns_with_options(vec![element], options)?
            .build()?)
    }
}

/// Gives the columns these names, if there are any.
pub(super) fn rename(columns: &mut [NamedValue], names: &[String]) -> Result<()> {
    if !names.is_empty() && names.len() != columns.len() {
        return Err(Error::usage(format!(
            "({}) are not the names of {} columns",
            names.join(", "),
            columns.len()
        )));
    }
    for (column, name) in columns.iter_mut().zip(names) {
        column.name.clone_from(name);
    }
    Ok(())
}

impl SparkPlanner<'_> {
    /// Its one column is the element.
    pub(super) fn each_of(&mut self, array: TypedExpr, name: &str) -> RowGenerator {
        let element = self.fresh_name(name);
        let value = TypedExpr::new(ident(&element), element_type(&array.data_type).clone());
        RowGenerator {
            array: array.expr,
            element,
            outer: false,
            columns: vec![NamedValue::new(name, value)],
        }
    }

    /// Its columns are the fields of the element.
    pub(super) fn fields_of_each(&mut self, structs: TypedExpr) -> Result<RowGenerator> {
        let mut generator = self.each_of(structs, "element");
        let fields = fields_of(&generator.columns[0].value)?.into_iter();
        generator.columns = fields.map(|(name, value)| NamedValue::new(name, value)).collect();
        Ok(generator)
    }

    pub(super) fn generator(&mut self, call: &SparkCall, scope: &NameScope) -> Result<RowGenerator> {
        let name = call.name.trim_end_matches("_outer");
        let arguments = self.values(&call.arguments, scope)?;
        let mut generator = match (name, arguments.as_slice()) {
            _ if call.clauses != CallClauses::default() => return Err(wrong_arguments(name, &arguments)),
            ("explode", [array]) if matches!(array.data_type, DataType::List(_)) => self.each_of(array.clone(), "col"),
            ("explode", [map]) => self.fields_of_each(library("map_entries", vec![map.clone()])?)?,
            ("posexplode", [collection]) => self.fields_of_each(with_positions(collection)?)?,
            ("inline", [structs]) => self.fields_of_each(structs.clone())?,
            ("stack", [rows, values @ ..]) if !values.is_empty() => self.fields_of_each(stack(rows, values)?)?,
            ("json_tuple", [json, keys @ ..]) if !keys.is_empty() => self.fields_of_each(json_tuple(json, keys)?)?,
            ("range", [_, ..]) if arguments.len() <= 4 => self.each_of(range(&arguments)?, "id"),
            _ => return Err(wrong_arguments(name, &arguments)),
        };
        generator.outer = name != call.name;
        Ok(generator)
    }

    /// The relation with the generator's columns after its own.
    pub(super) fn generate(&mut self, input: SparkRelation, generator: RowGenerator) -> Result<SparkRelation> {
        let plan = generator.apply(sorted(input.plan, &input.order)?)?;
        self.project(plan, [input.columns, generator.columns].concat(), Vec::new())
    }
}

fn with_positions(collection: &TypedExpr) -> Result<TypedExpr> {
    let part = |function: &str| library(function, vec![collection.clone()]);
    let mut arrays = match collection.data_type {
        DataType::Map(..) => vec![("key".into(), part("map_keys")?), ("value".into(), part("map_values")?)],
        _ => vec![("col".to_string(), collection.clone())],
    };
    arrays.insert(0, ("pos".into(), library("#positions", vec![arrays[0].1.clone()])?));
    zip_arrays(arrays)
}

fn numbered_struct(prefix: &str, values: Vec<TypedExpr>) -> Result<TypedExpr> {
    let fields = values.into_iter().enumerate();
    make_struct(
        fields
            .map(|(index, value)| (format!("{prefix}{index}"), value))
            .collect(),
    )
}

/// The values, dealt row by row into so many rows. Nulls fill the last.
fn stack(rows: &TypedExpr, values: &[TypedExpr]) -> Result<TypedExpr> {
    let rows = rows.constant(&DataType::Int16, "the number of rows of stack()")?.int();
    let rows = usize::try_from(rows).ok().filter(|rows| *rows > 0);
    let rows = rows.ok_or_else(|| Error::usage("stack() must make at least one row"))?;
    let width = values.len().div_ceil(rows);
    let mut values = values.to_vec();
    values.resize(rows * width, TypedExpr::null());
    let structs = values.chunks(width).map(|row| numbered_struct("col", row.to_vec()));
    library("array", structs.collect::<Result<_>>()?)
}

fn json_tuple(json: &TypedExpr, keys: &[TypedExpr]) -> Result<TypedExpr> {
    let values = keys
        .iter()
        .map(|key| library("#json_field", vec![json.clone(), key.clone()]));
    library("array", vec![numbered_struct("c", values.collect::<Result<_>>()?)?])
}

/// The numbers up to an end, or from a start up to an end by a step. A fourth argument counts Spark's partitions.
fn range(arguments: &[TypedExpr]) -> Result<TypedExpr> {
    let numbers = arguments
        .iter()
        .map(|number| Ok(number.constant(&DataType::Int64, "an argument of range()")?.int()));
    let (start, end, step) = match numbers.collect::<Result<Vec<i64>>>()?[..] {
        [end] => (0, end, 1),
        [start, end] => (start, end, 1),
        [start, end, step, ..] if step != 0 => (start, end, step),
        _ => return Err(Error::usage("the step of range() cannot be 0")),
    };
    if end.cmp(&start) != step.cmp(&0) {
        return library("array", Vec::new())?.to(&types::list_of(DataType::Int64));
    }
    library(
        "sequence",
        [start, end - step.signum(), step].map(TypedExpr::literal).into(),
    )
}
