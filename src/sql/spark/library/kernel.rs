//! Runs a function of the tables over the rows of a batch.

use arrow::datatypes::DataType;
use datafusion::common::Result as PlanResult;
use datafusion::logical_expr::{ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDFImpl, Signature};
use serde::{Deserialize, Serialize};

use super::function::{FunctionKind, RowArguments, SparkFunction};
use super::registry::with_signature;
use crate::error::Result;
use crate::exec::functions::native::any_arguments;
use crate::sql::spark::syntax::tree::OnError;
use crate::sql::spark::values::cast::or_null;
use crate::sql::spark::values::columns::{check_range, read_column, write_column};
use crate::sql::spark::values::scalar::Scalar;

/// A function with its types chosen. It is plain data, so it can be sent to a cluster.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct SparkKernel {
    pub signature: String,
    pub result: DataType,
    pub on_error: OnError,
}

impl SparkKernel {
    pub(super) fn compute(&self, function: &SparkFunction, values: &[Scalar], types: &[DataType]) -> Result<Scalar> {
        if function.kind == FunctionKind::Strict && values.iter().any(Scalar::is_null) {
            return Ok(Scalar::Null);
        }
        let arguments = RowArguments {
            values,
            types,
            result: &self.result,
        };
        let value = (function.body)(&arguments).and_then(|value| check_range(&value, &self.result).map(|()| value));
        match self.on_error {
            OnError::Fail => value,
            OnError::Null => or_null(value),
        }
    }

    pub(super) fn describe(&self, arguments: &[Expr]) -> String {
        let arguments: Vec<String> = arguments
            .iter()
            .map(|argument| argument.schema_name().to_string())
            .collect();
        format!("{self:?}({})", arguments.join(", "))
    }
}

impl ScalarUDFImpl for SparkKernel {
    fn name(&self) -> &str {
        "spark_function"
    }

    fn schema_name(&self, arguments: &[Expr]) -> PlanResult<String> {
        Ok(self.describe(arguments))
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(self.result.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let function = with_signature(&self.signature)?;
        let types: Vec<DataType> = call.args.iter().map(ColumnarValue::data_type).collect();
        // A constant is put in the row once, and stays there.
        let mut row = vec![Scalar::Null; call.args.len()];
        let mut columns = Vec::new();
        for (index, argument) in call.args.iter().enumerate() {
            match argument {
                ColumnarValue::Scalar(value) => row[index] = read_column(value.to_array()?.as_ref())?.swap_remove(0),
                ColumnarValue::Array(array) => columns.push((index, read_column(array.as_ref())?.into_iter())),
            }
        }
        let mut results = Vec::with_capacity(call.number_rows);
        for _ in 0..call.number_rows {
            for (index, column) in &mut columns {
                row[*index] = column.next().unwrap_or_default();
            }
            results.push(self.compute(function, &row, &types)?);
        }
        let results: Vec<&Scalar> = results.iter().collect();
        Ok(ColumnarValue::Array(write_column(&results, &self.result)?))
    }
}
