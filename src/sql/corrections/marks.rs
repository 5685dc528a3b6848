//! DataFusion shows a planner the types of operands only at a binary operator. So each expression that `typing` must
//! see becomes the left side of an operator of our own, which `typing` takes away again.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, UnaryOperator, Value, VisitMut, WindowFrameBound, WindowType, visit_expressions_mut,
};

/// The left side is to be corrected. The right is null.
pub(super) const CORRECT: &str = "correct";
/// The left side is a number whose spelling a double forgets. The right is its text.
pub(super) const SPELT: &str = "spelt";
pub(super) const AT_TIME_ZONE: &str = "at time zone";

/// The most digits that every double keeps.
const DIGITS_OF_A_DOUBLE: usize = 15;

pub(crate) fn mark_expressions(sql: &mut impl VisitMut) {
    _ = visit_expressions_mut(sql, |expr| {
        *expr = marked(std::mem::replace(expr, Expr::value(Value::Null)));
        ControlFlow::<()>::Continue(())
    });
}

fn operator(left: Expr, name: &str, right: Expr) -> Expr {
    Expr::BinaryOp {
        left: Box::new(left),
        op: BinaryOperator::Custom(name.into()),
        right: Box::new(right),
    }
}

fn marked(mut expr: Expr) -> Expr {
    if let Expr::AtTimeZone { timestamp, time_zone } = expr {
        return operator(*timestamp, AT_TIME_ZONE, *time_zone);
    }
    let is_corrected = match &mut expr {
        Expr::Value(value) => {
            let Some(text) = spelling_to_keep(&value.value) else {
                return expr;
            };
            return operator(expr, SPELT, Expr::value(Value::SingleQuotedString(text)));
        }
        Expr::Function(call) => {
            unmark_frame(&mut call.over);
            true
        }
        Expr::UnaryOp {
            op: UnaryOperator::Minus,
            expr,
        } => !matches!(**expr, Expr::Value(_) | Expr::Interval(_)),
        Expr::Between { .. } | Expr::InList { .. } | Expr::Case { .. } | Expr::Cast { .. } => true,
        Expr::Extract { .. } | Expr::Ceil { .. } | Expr::Floor { .. } => true,
        other => matches!(other, Expr::IsDistinctFrom(..) | Expr::IsNotDistinctFrom(..)),
    };
    if is_corrected {
        operator(expr, CORRECT, Expr::value(Value::Null))
    } else {
        expr
    }
}

fn spelling_to_keep(value: &Value) -> Option<String> {
    let Value::Number(text, _) = value else { return None };
    let text = text.replace('_', "");
    let is_long = text.parse::<u64>().is_err() && text.bytes().filter(u8::is_ascii_digit).count() > DIGITS_OF_A_DOUBLE;
    (is_long || text.contains(['e', 'E'])).then_some(text)
}

/// The edge of a window must stay a plain number.
fn unmark_frame(over: &mut Option<WindowType>) {
    let Some(WindowType::WindowSpec(window)) = over else {
        return;
    };
    let Some(frame) = &mut window.window_frame else { return };
    for bound in frame.end_bound.iter_mut().chain([&mut frame.start_bound]) {
        if let WindowFrameBound::Preceding(Some(distance)) | WindowFrameBound::Following(Some(distance)) = bound
            && let Expr::BinaryOp {
                left,
                op: BinaryOperator::Custom(_),
                ..
            } = &**distance
        {
            *distance = left.clone();
        }
    }
}
