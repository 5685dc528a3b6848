//! Runs an expression for each element of an array. Every function that takes a lambda is made of the two here.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::take;
use arrow::datatypes::{DataType, Fields, Schema};
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::prelude::ident;

use super::typed::{TypedExpr, evaluate};
use crate::error::{Error, Result};
use crate::exec::functions::native::{any_arguments, argument_arrays};
use crate::sql::spark::library::coercion::common_type;
use crate::sql::spark::values::columns::{read_column, write_column};
use crate::sql::spark::values::scalar::{Scalar, element_type};
use crate::sql::spark::values::text::type_name;
use crate::types;

/// The array of what `body` makes of each element. `depth` counts the lambdas around this one.
pub(super) fn transform(
    array: TypedExpr,
    depth: usize,
    body: impl FnOnce(TypedExpr) -> Result<TypedExpr>,
) -> Result<TypedExpr> {
    let element = format!("#element{depth}");
    let array = as_array(array)?;
    let body = body(TypedExpr::new(ident(&element), element_type(&array.data_type).clone()))?;
    let call = LambdaCall {
        kind: LambdaKind::Transform,
        columns: vec![element],
        body: body.expr,
        result: types::list_of(body.data_type),
    };
    call.with_arguments(vec![array.expr])
}

/// What `body` makes of the result so far and each element in turn. It is `initial` for a null array too.
pub(super) fn fold(
    array: TypedExpr,
    initial: TypedExpr,
    depth: usize,
    body: impl FnOnce(TypedExpr, TypedExpr) -> Result<TypedExpr>,
) -> Result<TypedExpr> {
    let (element, so_far) = (format!("#element{depth}"), format!("#so_far{depth}"));
    let array = as_array(array)?;
    let result = initial.data_type;
    let element_value = TypedExpr::new(ident(&element), element_type(&array.data_type).clone());
    let body = body(TypedExpr::new(ident(&so_far), result.clone()), element_value)?;
    if common_type(&result, &body.data_type).as_ref() != Some(&result) {
        let (start, next) = (type_name(&result), type_name(&body.data_type));
        return Err(
            Error::usage(format!("aggregate() starts with {start}, but its lambda gives {next}"))
                .with_hint("cast the two to one type"),
        );
    }
    let body = body.to(&result)?.expr;
    let call = LambdaCall {
        kind: LambdaKind::Fold,
        columns: vec![element, so_far],
        body,
        result,
    };
    call.with_arguments(vec![array.expr, initial.expr])
}

fn as_array(value: TypedExpr) -> Result<TypedExpr> {
    match value.data_type {
        DataType::List(_) => Ok(value),
        DataType::Null => value.to(&types::list_of(DataType::Null)),
        _ => Err(Error::usage(format!(
            "an array is needed here, not a {}",
            types::name(&value.data_type)
        ))),
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum LambdaKind {
    Transform,
    Fold,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct LambdaCall {
    kind: LambdaKind,
    /// The name by which the body knows each argument. The first is the array, of which it sees one element.
    columns: Vec<String>,
    body: Expr,
    result: DataType,
}

impl LambdaCall {
    /// Whatever the body reads from the row becomes a further argument, so that the plan sees it.
    fn with_arguments(mut self, mut arguments: Vec<Expr>) -> Result<TypedExpr> {
        let parameters = self.columns.clone();
        let body = std::mem::take(&mut self.body).transform_down(|part| {
            let is_of_row = match &part {
                Expr::Column(column) => !parameters.contains(&column.name),
                Expr::ScalarFunction(call) => call.func.signature().volatility == Volatility::Stable,
                Expr::AggregateFunction(_) | Expr::WindowFunction(_) => true,
                other => matches!(other, Expr::OuterReferenceColumn(..) | Expr::ScalarSubquery(_)),
            };
            if !is_of_row {
                return Ok(Transformed::no(part));
            }
            let name = format!("#captured{}", arguments.len());
            arguments.push(part);
            self.columns.push(name.clone());
            Ok(Transformed::new(ident(name), true, TreeNodeRecursion::Jump))
        })?;
        self.body = body.data;
        let result = self.result.clone();
        Ok(TypedExpr::new(ScalarUDF::new_from_impl(self).call(arguments), result))
    }

    /// The body for each of these elements, with the other arguments from the rows that they are in.
    fn compute(&self, arguments: &[ArrayRef], rows: Vec<u32>, elements: Vec<u32>) -> Result<ArrayRef> {
        let (rows, elements) = (UInt32Array::from(rows), UInt32Array::from(elements));
        let mut columns = vec![take(arguments[0].as_list::<i32>().values(), &elements, None)?];
        for argument in &arguments[1..] {
            columns.push(take(argument, &rows, None)?);
        }
        let fields = self
            .columns
            .iter()
            .zip(&columns)
            .map(|(name, column)| types::field(name, column.data_type().clone()));
        evaluate(&self.body, Schema::new(fields.collect::<Fields>()), columns, rows.len())
    }

    fn transform(&self, arguments: &[ArrayRef]) -> Result<ArrayRef> {
        let lists = arguments[0].as_list::<i32>();
        let mut rows = Vec::new();
        let mut elements = Vec::new();
        for row in 0..lists.len() {
            elements.extend(elements_in(lists, row));
            rows.resize(elements.len(), row as u32);
        }
        let values = self.compute(arguments, rows, elements)?;
        let offsets = OffsetBuffer::from_lengths((0..lists.len()).map(|row| elements_in(lists, row).len()));
        let element = types::field("element", element_type(&self.result).clone());
        Ok(Arc::new(ListArray::try_new(
            element,
            offsets,
            values,
            lists.nulls().cloned(),
        )?))
    }

    /// Takes the first elements of all the rows at once, then the second, and so on.
    fn fold(&self, mut arguments: Vec<ArrayRef>) -> Result<ArrayRef> {
        let lists = arguments[0].as_list::<i32>().clone();
        let mut results = read_column(arguments[1].as_ref())?;
        for place in 0.. {
            let reaching = (0..lists.len()).filter_map(|row| Some((row as u32, elements_in(&lists, row).nth(place)?)));
            let (rows, elements): (Vec<u32>, Vec<u32>) = reaching.unzip();
            if rows.is_empty() {
                break;
            }
            let values = read_column(self.compute(&arguments, rows.clone(), elements)?.as_ref())?;
            for (row, value) in rows.into_iter().zip(values) {
                results[row as usize] = value;
            }
            arguments[1] = write_column(&results.iter().collect::<Vec<&Scalar>>(), &self.result)?;
        }
        Ok(arguments.swap_remove(1))
    }
}

fn elements_in(lists: &ListArray, row: usize) -> std::ops::Range<u32> {
    let ends = lists.value_offsets();
    if lists.is_null(row) {
        0..0
    } else {
        ends[row] as u32..ends[row + 1] as u32
    }
}

impl ScalarUDFImpl for LambdaCall {
    fn name(&self) -> &str {
        "spark_lambda"
    }

    fn schema_name(&self, arguments: &[Expr]) -> PlanResult<String> {
        let arguments: Vec<String> = arguments
            .iter()
            .map(|argument| argument.schema_name().to_string())
            .collect();
        Ok(format!(
            "{:?}({}; {})",
            self.kind,
            arguments.join(", "),
            self.body.schema_name()
        ))
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(self.result.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let arguments = argument_arrays(&call)?;
        Ok(ColumnarValue::Array(match self.kind {
            LambdaKind::Transform => self.transform(&arguments)?,
            LambdaKind::Fold => self.fold(arguments)?,
        }))
    }
}
