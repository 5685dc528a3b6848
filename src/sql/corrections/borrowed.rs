//! The functions of the Spark dialect whose names are free in the default one. DataFusion plans a call of an empty
//! function of that name, which is then replaced.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, internal_err};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, WindowFunctionDefinition,
};

use crate::exec::functions::native::any_arguments;
use crate::sql::spark::library::collect::SortDirection;
use crate::sql::spark::planner::aggregates::{
    AggregateClauses, PlannedWindow, TypedSortKey, aggregate_names, call_aggregate,
};
use crate::sql::spark::planner::functions::{call_scalar, scalar_names};
use crate::sql::spark::planner::typed::TypedExpr;

/// `datafusion-spark` has these, but takes no long, and so no plain number.
const TAKE_A_NUMBER: [&str; 3] = ["date_add", "date_sub", "add_months"];
/// `datafusion-spark` has these, but ignores `DISTINCT`.
const IGNORE_DISTINCT: [&str; 3] = ["collect_list", "collect_set", "try_sum"];

#[derive(Debug, PartialEq, Eq, Hash)]
struct BorrowedName(&'static str);

pub(crate) fn register_borrowed(state: &mut SessionState) {
    let is_free = |state: &SessionState, name: &str| {
        !state.scalar_functions().contains_key(name)
            && !state.aggregate_functions().contains_key(name)
            && !state.higher_order_functions().contains_key(name)
    };
    for name in scalar_names() {
        if is_free(state, name) {
            _ = state.register_udf(Arc::new(ScalarUDF::new_from_impl(BorrowedName(name))));
        }
    }
    for name in aggregate_names() {
        if is_free(state, name) {
            _ = state.register_udaf(Arc::new(AggregateUDF::new_from_impl(BorrowedName(name))));
        }
    }
}

/// What stands for the call, if it is of a borrowed function.
pub(super) fn borrowed_call(call: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let typed = |value: &Expr| Result::<TypedExpr>::Ok(TypedExpr::foreign(value.clone(), &value.get_type(schema)?)?);
    let all_typed = |values: &[Expr]| values.iter().map(typed).collect::<Result<Vec<_>>>();
    let is_borrowed = |function: &AggregateUDF, distinct: bool| {
        function.inner().downcast_ref::<BorrowedName>().is_some()
            || (distinct && IGNORE_DISTINCT.contains(&function.name()))
    };
    let planned = match call {
        Expr::ScalarFunction(call)
            if call.func.inner().downcast_ref::<BorrowedName>().is_some() || TAKE_A_NUMBER.contains(&call.name()) =>
        {
            call_scalar(call.name(), all_typed(&call.args)?)?
        }
        Expr::AggregateFunction(call) if is_borrowed(&call.func, call.params.distinct) => {
            let params = &call.params;
            let mut clauses = clauses(params.distinct, params.filter.as_deref(), params.null_treatment);
            for key in &params.order_by {
                let direction = SortDirection {
                    ascending: key.asc,
                    nulls_first: key.nulls_first,
                };
                clauses.input_order.push(TypedSortKey {
                    value: typed(&key.expr)?,
                    direction,
                });
            }
            call_aggregate(call.func.name(), all_typed(&params.args)?, &clauses)?
        }
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(function) if is_borrowed(function, call.params.distinct) => {
                let params = call.params.clone();
                let mut clauses = clauses(params.distinct, params.filter.as_deref(), params.null_treatment);
                clauses.window = Some(PlannedWindow {
                    partition_by: params.partition_by,
                    order_by: params.order_by,
                    frame: params.window_frame,
                });
                call_aggregate(function.name(), all_typed(&params.args)?, &clauses)?
            }
            _ => return Ok(None),
        },
        _ => return Ok(None),
    };
    Ok(Some(planned.expr))
}

fn clauses(distinct: bool, filter: Option<&Expr>, nulls: Option<NullTreatment>) -> AggregateClauses {
    AggregateClauses {
        distinct,
        filter: filter.cloned(),
        ignore_nulls: nulls == Some(NullTreatment::IgnoreNulls),
        ..AggregateClauses::default()
    }
}

impl ScalarUDFImpl for BorrowedName {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("{}() was not replaced", self.0)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("{}() was not replaced", self.0)
    }
}

impl AggregateUDFImpl for BorrowedName {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn supports_null_handling_clause(&self) -> bool {
        true
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("{}() was not replaced", self.0)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        internal_err!("{}() was not replaced", self.0)
    }
}
