//! The type in which Spark, in ANSI mode, brings two values together.

use arrow::datatypes::{DataType, Fields};

use crate::exec::functions::decimals::DecimalSize;
use crate::sql::spark::values::cast::is_time;
use crate::sql::spark::values::scalar::{element_type, item_type};
use crate::types;

pub(crate) fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Binary, Boolean, Duration, Float64, Int64, List, Map, Null, Struct, Timestamp, Utf8};
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Utf8, other) | (other, Utf8) => match other {
            _ if other.is_integer() => Int64,
            _ if other.is_numeric() => Float64,
            _ if is_time(other) || matches!(other, Boolean | Binary) => other.clone(),
            _ => return None,
        },
        _ if a.is_numeric() && b.is_numeric() => common_number(a, b),
        (Timestamp(_, Some(_)), other) | (other, Timestamp(_, Some(_))) if is_time(other) => types::timestamp(),
        _ if is_time(a) && is_time(b) => types::TIMESTAMP_NTZ,
        (Duration(a), Duration(b)) => Duration(*a.max(b)),
        (List(_), List(_)) => types::list_of(common_type(element_type(a), element_type(b))?),
        (Map(..), Map(..)) => {
            let part = |index| common_type(item_type(element_type(a), index), item_type(element_type(b), index));
            types::map_of(part(0)?, part(1)?)
        }
        (Struct(a), Struct(b)) if a.len() == b.len() => {
            let fields = a
                .iter()
                .zip(b)
                .map(|(a, b)| Some(types::field(a.name(), common_type(a.data_type(), b.data_type())?)));
            Struct(fields.collect::<Option<Fields>>()?)
        }
        _ => return None,
    })
}

fn common_number(a: &DataType, b: &DataType) -> DataType {
    let (Some(a_size), Some(b_size)) = (DecimalSize::of(a), DecimalSize::of(b)) else {
        return DataType::Float64;
    };
    if a.is_integer() && b.is_integer() {
        return if a_size.precision > b_size.precision {
            a.clone()
        } else {
            b.clone()
        };
    }
    let whole_digits = a_size.whole_digits().max(b_size.whole_digits());
    DecimalSize::with_whole_digits(whole_digits, a_size.scale.max(b_size.scale)).bounded(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_gives_way_to_a_number_and_a_float_to_a_double() {
        use DataType::{Boolean, Decimal128, Float32, Float64, Int32, Int64, Utf8};
        assert_eq!(common_type(&Utf8, &Int32), Some(Int64));
        assert_eq!(common_type(&Decimal128(3, 2), &Utf8), Some(Float64));
        assert_eq!(common_type(&Float32, &Int32), Some(Float64));
        assert_eq!(common_type(&Decimal128(3, 2), &Int32), Some(Decimal128(12, 2)));
        assert_eq!(common_type(&Boolean, &Int32), None);
    }
}
