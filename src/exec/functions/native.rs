//! Scalar functions that are a Rust closure over whole arrays.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::LazyLock;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::{Result as PlanResult, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature, Volatility,
};

use crate::error::{Error, Result};

type NativeBody = dyn Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync;

/// The signature of a function whose caller has seen to the types.
pub(crate) fn any_arguments() -> &'static Signature {
    static ANY: LazyLock<Signature> = LazyLock::new(|| {
        Signature::one_of(
            vec![TypeSignature::VariadicAny, TypeSignature::Nullary],
            Volatility::Immutable,
        )
    });
    &ANY
}

/// The arguments of a call, with each constant repeated for every row.
pub(crate) fn argument_arrays(call: &ScalarFunctionArgs) -> PlanResult<Vec<ArrayRef>> {
    call.args
        .iter()
        .map(|argument| argument.to_array(call.number_rows))
        .collect()
}

pub(super) fn first_row(columns: &[ArrayRef]) -> PlanResult<Vec<ScalarValue>> {
    columns
        .iter()
        .map(|column| ScalarValue::try_from_array(column, 0))
        .collect()
}

/// A function of whole arrays. Without `arguments`, it takes any number of any types.
pub(crate) fn native(
    name: &str,
    arguments: Option<Vec<DataType>>,
    result: DataType,
    body: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
) -> ScalarUDF {
    let signature = arguments.map_or(Signature::variadic_any(Volatility::Immutable), |types| {
        Signature::exact(types, Volatility::Immutable)
    });
    ScalarUDF::new_from_impl(NativeFunction {
        name: name.into(),
        signature,
        result,
        body: Box::new(body),
    })
}

struct NativeFunction {
    name: String,
    signature: Signature,
    result: DataType,
    body: Box<NativeBody>,
}

impl fmt::Debug for NativeFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for NativeFunction {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for NativeFunction {}

impl Hash for NativeFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for NativeFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(self.result.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let arrays = argument_arrays(&call)?;
        let result = (self.body)(&arrays).map_err(|error| error.at(format_args!("{}()", self.name)))?;
        if result.len() != call.number_rows || *result.data_type() != self.result {
            let Self {
                name, result: promised, ..
            } = self;
            let rows = call.number_rows;
            return Err(Error::data(format!(
                "{name}() must return {rows} values of {promised}, not {} of {}",
                result.len(),
                result.data_type()
            ))
            .into());
        }
        Ok(ColumnarValue::Array(result))
    }
}
