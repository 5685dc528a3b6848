//! Iceberg's primitive types, and single values as bounds and as partition values.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use serde_json::{Value, json};

use super::avro::AvroBytes;
use crate::types;

/// Iceberg's name for one of the primitive types of a table.
pub(super) fn iceberg_type(data_type: &DataType) -> String {
    match data_type {
        DataType::Int8 | DataType::Int16 | DataType::Int32 => "int".into(),
        DataType::Timestamp(_, Some(_)) => "timestamptz".into(),
        DataType::Timestamp(_, None) => "timestamp".into(),
        DataType::Decimal128(precision, scale) => format!("decimal({precision}, {scale})"),
        same => types::name(same),
    }
}

/// The type of a partition field in a manifest. `id` sets the name of a `fixed` apart.
pub(super) fn avro_type(data_type: &DataType, id: i64) -> Value {
    match data_type {
        DataType::Date32 => json!({ "type": "int", "logicalType": "date" }),
        DataType::Timestamp(_, zone) => {
            json!({ "type": "long", "logicalType": "timestamp-micros", "adjust-to-utc": zone.is_some() })
        }
        DataType::Decimal128(precision, scale) => json!({
            "type": "fixed", "name": format!("decimal_{id}"), "size": decimal_bytes(*precision),
            "logicalType": "decimal", "precision": precision, "scale": scale,
        }),
        DataType::Binary => "bytes".into(),
        same => iceberg_type(same).into(),
    }
}

/// The fewest bytes that hold every decimal of this precision, with its sign.
fn decimal_bytes(precision: u8) -> usize {
    let bits = 10_u128.pow(precision.min(38).into()).ilog2() + 2;
    bits.div_ceil(8) as usize
}

/// One value, in the width that Iceberg gives its type.
pub(super) enum SingleValue<'a> {
    Int(i32),
    Long(i64),
    /// A boolean or a float, which has the same bytes in Avro and in a bound.
    Fixed(Vec<u8>),
    Decimal {
        unscaled: i128,
        precision: u8,
    },
    Bytes(&'a [u8]),
}

impl<'a> SingleValue<'a> {
    /// Nothing for a null, or for a nested value.
    pub fn at(values: &'a ArrayRef, row: usize) -> Option<Self> {
        if values.is_null(row) {
            return None;
        }
        Some(match values.data_type() {
            DataType::Boolean => Self::Fixed(vec![values.as_boolean().value(row).into()]),
            DataType::Int8 => Self::Int(values.as_primitive::<Int8Type>().value(row).into()),
            DataType::Int16 => Self::Int(values.as_primitive::<Int16Type>().value(row).into()),
            DataType::Int32 => Self::Int(values.as_primitive::<Int32Type>().value(row)),
            DataType::Date32 => Self::Int(values.as_primitive::<Date32Type>().value(row)),
            DataType::Int64 => Self::Long(values.as_primitive::<Int64Type>().value(row)),
            DataType::Timestamp(..) => Self::Long(values.as_primitive_opt::<TimestampMicrosecondType>()?.value(row)),
            DataType::Float32 => Self::Fixed(values.as_primitive::<Float32Type>().value(row).to_le_bytes().into()),
            DataType::Float64 => Self::Fixed(values.as_primitive::<Float64Type>().value(row).to_le_bytes().into()),
            DataType::Decimal128(precision, _) => Self::Decimal {
                unscaled: values.as_primitive::<Decimal128Type>().value(row),
                precision: *precision,
            },
            DataType::Utf8 => Self::Bytes(values.as_string::<i32>().value(row).as_bytes()),
            DataType::Binary => Self::Bytes(values.as_binary::<i32>().value(row)),
            _ => return None,
        })
    }

    /// In the binary single-value serialization of Iceberg's specification.
    pub fn into_bound(self) -> Vec<u8> {
        match self {
            Self::Int(number) => number.to_le_bytes().into(),
            Self::Long(number) => number.to_le_bytes().into(),
            Self::Fixed(bytes) => bytes,
            Self::Decimal { unscaled, .. } => {
                let sign_bits = unscaled.leading_zeros().max(unscaled.leading_ones()) as usize;
                unscaled.to_be_bytes()[(sign_bits - 1) / 8..].into()
            }
            Self::Bytes(bytes) => bytes.into(),
        }
    }

    /// In the type that [`avro_type`] gives.
    pub fn write(&self, avro: &mut AvroBytes) {
        match self {
            Self::Int(number) => avro.long((*number).into()),
            Self::Long(number) => avro.long(*number),
            Self::Fixed(bytes) => avro.fixed(bytes),
            Self::Decimal { unscaled, precision } => {
                avro.fixed(&unscaled.to_be_bytes()[16 - decimal_bytes(*precision)..])
            }
            Self::Bytes(bytes) => avro.sized(bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_takes_the_fewest_bytes_that_keep_its_sign() {
        let bound = |unscaled| SingleValue::Decimal { unscaled, precision: 9 }.into_bound();
        assert_eq!(bound(0), [0x00]);
        assert_eq!(bound(128), [0x00, 0x80]);
        assert_eq!(bound(-128), [0x80]);
        assert_eq!(bound(-129), [0xff, 0x7f]);
        assert_eq!([2, 3, 9, 10, 18, 19, 38].map(decimal_bytes), [1, 2, 4, 5, 8, 9, 16]);
    }
}
