//! An expression with its type: casts, constants, and calls of the library.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, ScalarUDF, cast, lit};
use datafusion::physical_expr::create_physical_expr;

use crate::error::{Error, Result};
use crate::exec::expr::{null_of, varies};
use crate::exec::functions::decimals::DecimalSize;
use crate::sql::spark::library::coercion::common_type;
use crate::sql::spark::library::kernel::SparkKernel;
use crate::sql::spark::library::registry::functions_named;
use crate::sql::spark::library::signature::Leeway;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::tree::OnError;
use crate::sql::spark::values::cast::{can_cast, is_interval};
use crate::sql::spark::values::columns::read_column;
use crate::sql::spark::values::intervals::IntervalUnits;
use crate::sql::spark::values::scalar::{DAY_INTERVAL, MIXED_INTERVAL, Scalar, element_type};
use crate::sql::spark::values::text::{type_name, unknown_units};
use crate::sql::spark::values::time::MICROS_PER_SECOND;
use crate::types;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct TypedExpr {
    pub expr: Expr,
    pub data_type: DataType,
    /// Those of an interval's type, where they are known.
    units: Option<IntervalUnits>,
}

impl TypedExpr {
    pub fn new(expr: Expr, data_type: DataType) -> Self {
        let units = (data_type == DAY_INTERVAL).then_some(IntervalUnits::DAY);
        Self { expr, data_type, units }
    }

    pub(super) fn units(&self) -> Option<IntervalUnits> {
        self.units
    }

    pub(super) fn with_units(mut self, units: Option<IntervalUnits>) -> Self {
        self.units = units.filter(|_| is_interval(&self.data_type) && self.data_type != MIXED_INTERVAL);
        self
    }

    /// As `typeof` gives it.
    pub(super) fn type_name(&self) -> Result<String> {
        let name = type_name(&self.data_type);
        match self.units {
            Some(units) => Ok(format!("{name} {}", units.name())),
            None if name.contains("interval") && self.data_type != MIXED_INTERVAL => Err(unknown_units()),
            None => Ok(name),
        }
    }

    /// An expression from outside the dialect, in the nearest type that Spark has.
    pub fn foreign(expr: Expr, data_type: &DataType) -> Result<Self> {
        let is_known = matches!(
            data_type,
            DataType::Null | DataType::Duration(_) | DataType::Interval(_)
        );
        let nearest = if is_known {
            data_type.clone()
        } else {
            types::storable(data_type)?
        };
        Ok(Self::new(
            if nearest == *data_type {
                expr
            } else {
                cast(expr, nearest.clone())
            },
            nearest,
        ))
    }

    pub fn literal(value: impl Into<ScalarValue>) -> Self {
        let value = value.into();
        let data_type = value.data_type();
        Self::new(lit(value), data_type)
    }

    pub fn null() -> Self {
        Self::literal(ScalarValue::Null)
    }

    pub fn boolean(expr: Expr) -> Self {
        Self::new(expr, DataType::Boolean)
    }

    /// As a condition.
    pub fn truth(self) -> Result<Expr> {
        if !matches!(self.data_type, DataType::Boolean | DataType::Null | DataType::Utf8) {
            let message = format!(
                "a condition gives a {}, not true or false",
                types::name(&self.data_type)
            );
            return Err(Error::usage(message).with_hint("compare it, as in x > 0"));
        }
        Ok(self.to(&DataType::Boolean)?.expr)
    }

    pub fn to(self, to: &DataType) -> Result<Self> {
        self.cast(to, OnError::Fail)
    }

    pub fn cast(self, to: &DataType, on_error: OnError) -> Result<Self> {
        let from = &self.data_type;
        if from == to {
            return Ok(self);
        }
        if let Some(units) = self.units {
            let with_units = |name| library(name, vec![self.clone(), Self::literal(units.name().as_str())]);
            if *to == DataType::Utf8 {
                return with_units("#interval_text");
            }
            if DecimalSize::of(to).is_some() && units.step() != MICROS_PER_SECOND {
                return with_units("#interval_steps")?.cast(to, on_error);
            }
        }
        // A call may fail on purpose, as `raise_error` does.
        let expr = if *from == DataType::Null && !matches!(self.expr, Expr::ScalarFunction(_) | Expr::Case(_)) {
            null_of(to)?
        } else if !can_cast(from, to) || (on_error == OnError::Null && type_name(to).contains("map<")) {
            return Err(unsupported(format_args!(
                "this cast of {} to {}",
                type_name(from),
                type_name(to)
            )));
        } else if self.expr.as_literal().is_none() && is_plain_widening(from, to) {
            cast(self.expr, to.clone())
        } else {
            let name = if on_error == OnError::Fail {
                "#cast"
            } else {
                "#try_cast"
            };
            LibraryCall::new(name, vec![self])?.returning(to.clone()).scalar().expr
        };
        Ok(Self::new(expr, to.clone()))
    }

    /// Its value, if that is the same in every row and every run.
    pub fn value(&self) -> Option<ScalarValue> {
        if self.expr.any_column_refs() || varies(&self.expr) {
            return None;
        }
        let values = evaluate(&self.expr, Schema::empty(), Vec::new(), 1).ok()?;
        ScalarValue::try_from_array(&values, 0).ok()
    }

    /// Its value in a type, which `what` needs to be a constant.
    pub fn constant(&self, data_type: &DataType, what: &str) -> Result<Scalar> {
        let value = self.clone().to(data_type)?.value();
        let value =
            value.ok_or_else(|| Error::usage(format!("{what} must be a constant {}", types::name(data_type))))?;
        Ok(read_column(value.to_array()?.as_ref())?.swap_remove(0))
    }
}

/// Whether Arrow's cast, which is quicker and lets a scan skip files, gives Spark's value.
fn is_plain_widening(from: &DataType, to: &DataType) -> bool {
    match (DecimalSize::of(from), DecimalSize::of(to)) {
        (Some(size), _) if *to == DataType::Float64 => from.is_integer() || size.precision <= 15,
        (Some(from_size), Some(to_size)) if from.is_integer() || !to.is_integer() => {
            from_size.whole_digits() <= to_size.whole_digits() && from_size.scale <= to_size.scale
        }
        _ => *from == DataType::Float32 && *to == DataType::Float64,
    }
}

/// Computes an expression over some columns, outside a plan.
pub(super) fn evaluate(expr: &Expr, schema: Schema, columns: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
    let schema = Arc::new(schema);
    let context = PhysicalPlanningContext::default();
    let physical = create_physical_expr(
        expr,
        &DFSchema::try_from(schema.clone())?,
        &ExecutionProps::new(),
        &context,
    )?;
    let batch =
        RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(rows)))?;
    Ok(physical.evaluate(&batch)?.into_array(rows)?)
}

pub(super) fn count_parts(value: &TypedExpr) -> usize {
    let mut count = 0;
    _ = value.expr.apply(|_| {
        count += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    count
}

pub(super) fn exprs(values: Vec<TypedExpr>) -> Vec<Expr> {
    values.into_iter().map(|value| value.expr).collect()
}

pub(super) fn shared_type<'a>(values: impl IntoIterator<Item = &'a TypedExpr>) -> Result<DataType> {
    values.into_iter().try_fold(DataType::Null, |shared, value| {
        common_type(&shared, &value.data_type).ok_or_else(|| {
            Error::usage(format!(
                "{} and {} have no common type",
                type_name(&shared),
                type_name(&value.data_type)
            ))
        })
    })
}

/// The units that reach over those of all the values, if they are intervals whose units are known.
pub(super) fn shared_units<'a>(values: impl IntoIterator<Item = &'a TypedExpr>) -> Option<IntervalUnits> {
    let typed = values.into_iter().filter(|value| value.data_type != DataType::Null);
    typed.map(TypedExpr::units).reduce(|all, next| all?.with(next?))?
}

/// The values in their common type.
pub(super) fn unify(values: Vec<TypedExpr>) -> Result<Vec<TypedExpr>> {
    let shared = shared_type(&values)?;
    values.into_iter().map(|value| value.to(&shared)).collect()
}

/// A function of the library, with its arguments cast to its parameters.
pub(super) struct LibraryCall {
    pub kernel: SparkKernel,
    pub arguments: Vec<TypedExpr>,
}

impl LibraryCall {
    pub fn new(name: &str, arguments: Vec<TypedExpr>) -> Result<Self> {
        Self::within(&[Leeway::Widening, Leeway::Casting], name, arguments)
    }

    /// Takes the first function of this name that the arguments fit, with each leeway in turn.
    pub fn within(leeways: &[Leeway], name: &str, arguments: Vec<TypedExpr>) -> Result<Self> {
        let given: Vec<DataType> = arguments.iter().map(|argument| argument.data_type.clone()).collect();
        let fitting = |leeway: &Leeway| {
            functions_named(name).find_map(|function| Some((function, function.signature.bind(&given, *leeway)?)))
        };
        let (function, bound) = leeways
            .iter()
            .find_map(fitting)
            .ok_or_else(|| wrong_arguments(name, &arguments))?;
        let arguments = arguments
            .into_iter()
            .zip(&bound.parameters)
            .map(|(argument, parameter)| argument.to(parameter));
        Ok(Self {
            arguments: arguments.collect::<Result<_>>()?,
            kernel: SparkKernel {
                signature: function.signature.0.into(),
                result: bound.result,
                on_error: OnError::Fail,
            },
        })
    }

    pub fn returning(mut self, result: DataType) -> Self {
        self.kernel.result = result;
        self
    }

    pub fn on_error(mut self, on_error: OnError) -> Self {
        self.kernel.on_error = on_error;
        self
    }

    /// A call with only literals is computed now, unless it fails: no row may ever reach it.
    pub fn scalar(self) -> TypedExpr {
        let is_constant = self
            .arguments
            .iter()
            .all(|argument| argument.expr.as_literal().is_some());
        let result = self.kernel.result.clone();
        let mut call = TypedExpr::new(
            ScalarUDF::new_from_impl(self.kernel).call(exprs(self.arguments)),
            result,
        );
        if is_constant && let Some(value) = call.value() {
            call.expr = lit(value);
        }
        call
    }
}

pub(super) fn library(name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    Ok(LibraryCall::new(name, arguments)?.scalar())
}

pub(super) fn wrong_arguments(name: &str, arguments: &[TypedExpr]) -> Error {
    let given: Vec<String> = arguments
        .iter()
        .map(|argument| type_name(&argument.data_type))
        .collect();
    let error = unsupported(format_args!(
        "`{}` of ({})",
        name.trim_start_matches('#'),
        given.join(", ")
    ));
    let known: Vec<String> = functions_named(name)
        .map(|function| format!("({})", function.signature.parameters()))
        .collect();
    if known.is_empty() {
        error
    } else {
        error.with_hint(format!("it takes {}", known.join(" or ")))
    }
}

/// Exactly so many arguments.
pub(super) fn exactly<const N: usize>(name: &str, arguments: Vec<TypedExpr>) -> Result<[TypedExpr; N]> {
    arguments
        .try_into()
        .map_err(|arguments: Vec<TypedExpr>| wrong_arguments(name, &arguments))
}

pub(super) fn struct_type(fields: impl IntoIterator<Item = (String, DataType)>) -> DataType {
    DataType::Struct(
        fields
            .into_iter()
            .map(|(name, data_type)| types::field(name, data_type))
            .collect(),
    )
}

pub(super) fn make_struct(fields: Vec<(String, TypedExpr)>) -> Result<TypedExpr> {
    let result = struct_type(
        fields
            .iter()
            .map(|(name, value)| (name.clone(), value.data_type.clone())),
    );
    let values = fields.into_iter().map(|(_, value)| value).collect();
    Ok(LibraryCall::new("#struct", values)?.returning(result).scalar())
}

/// An array of structs, as long as the longest of the arrays.
pub(super) fn zip_arrays(arrays: Vec<(String, TypedExpr)>) -> Result<TypedExpr> {
    let element = |array: &TypedExpr| element_type(&array.data_type).clone();
    let result = struct_type(arrays.iter().map(|(name, array)| (name.clone(), element(array))));
    let arrays = arrays.into_iter().map(|(_, array)| array).collect();
    Ok(LibraryCall::new("#zip", arrays)?
        .returning(types::list_of(result))
        .scalar())
}

/// Each field of a struct, with its name.
pub(super) fn fields_of(value: &TypedExpr) -> Result<Vec<(String, TypedExpr)>> {
    let DataType::Struct(fields) = &value.data_type else {
        return Err(Error::usage(format!(
            "a {} has no fields",
            types::name(&value.data_type)
        )));
    };
    let read = |field: &FieldRef| {
        let expr = get_field(value.expr.clone(), field.name().as_str());
        (field.name().clone(), TypedExpr::new(expr, field.data_type().clone()))
    };
    Ok(fields.iter().map(read).collect())
}
