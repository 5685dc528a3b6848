//! Parquet's variant encoding, which holds a value of any shape in two strings of bytes. Rows have it as JSON text.

mod decode;
mod encode;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BinaryBuilder, StringBuilder, StructArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Fields};

use self::decode::Decoder;
use crate::error::{Error, Result};

fn stored_fields() -> Fields {
    let part = |name: &str| Field::new(name, DataType::Binary, false);
    vec![part("metadata"), part("value")].into()
}

/// The type in which a file has a variant. No struct of a table is read as this, since their fields may all be null.
pub(crate) fn stored_type() -> DataType {
    DataType::Struct(stored_fields())
}

/// The `metadata` and the `value` of each variant.
fn parts(variants: &StructArray) -> Result<[BinaryArray; 2]> {
    if variants.column_by_name("typed_value").is_some() {
        let error = Error::unsupported("it is a shredded variant (variantShredding), which limno cannot read");
        return Err(error.with_hint("the other columns can be read: name them with --columns"));
    }
    let part = |name: &str| {
        let values = variants.column_by_name(name);
        let values = values.ok_or_else(|| Error::data(format!("it is a variant without `{name}`")))?;
        Ok::<_, Error>(cast(values, &DataType::Binary)?.as_binary::<i32>().clone())
    };
    Ok([part("metadata")?, part("value")?])
}

fn with_fields(variants: &StructArray, fields: Fields) -> Result<ArrayRef> {
    let columns = parts(variants)?.map(|part| Arc::new(part) as ArrayRef);
    Ok(Arc::new(StructArray::try_new(
        fields,
        columns.into(),
        variants.nulls().cloned(),
    )?))
}

/// The variants of a file as JSON text, or where `to` is a struct, as they are.
pub(super) fn read(variants: &StructArray, to: &DataType) -> Result<ArrayRef> {
    if let DataType::Struct(fields) = to {
        return with_fields(variants, fields.clone());
    }
    let [metadata, values] = parts(variants)?;
    let mut texts = StringBuilder::new();
    for row in 0..variants.len() {
        if variants.is_valid(row) && values.is_valid(row) {
            texts.append_value(Decoder::run(metadata.value(row), values.value(row))?.json);
        } else {
            texts.append_null();
        }
    }
    Ok(Arc::new(texts.finish()))
}

/// The variants for a file, from either of the forms that [`read`] gives.
pub(crate) fn write(values: &ArrayRef) -> Result<ArrayRef> {
    if let Some(variants) = values.as_struct_opt() {
        return with_fields(variants, stored_fields());
    }
    let mut all_metadata = BinaryBuilder::new();
    let mut all_values = BinaryBuilder::new();
    for json in values.as_string::<i32>() {
        let encoded = json.map(encode::from_json).transpose()?.unwrap_or_default();
        all_metadata.append_value(encoded.metadata);
        all_values.append_value(encoded.value);
    }
    let columns: Vec<ArrayRef> = vec![Arc::new(all_metadata.finish()), Arc::new(all_values.finish())];
    Ok(Arc::new(StructArray::try_new(
        stored_fields(),
        columns,
        values.nulls().cloned(),
    )?))
}

/// The name of a type that some of the variants hold and JSON lacks, so that it would not survive being text.
pub(crate) fn type_beyond_json(variants: &StructArray) -> Result<Option<&'static str>> {
    let [metadata, values] = parts(variants)?;
    for row in (0..variants.len()).filter(|row| variants.is_valid(*row) && values.is_valid(*row)) {
        if let Some(name) = Decoder::run(metadata.value(row), values.value(row))?.type_beyond_json {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NO_KEYS: &[u8] = &[1, 0, 0];

    #[test]
    fn bytes_are_read_as_the_format_specifies() {
        let json = |metadata: &[u8], value: &[u8]| Decoder::run(metadata, value).unwrap().json;
        assert_eq!(json(NO_KEYS, &[0x0c, 0xfb]), "-5");
        assert_eq!(json(NO_KEYS, &[0x20, 2, 0xd2, 0x04, 0, 0]), "12.34");
        assert_eq!(json(NO_KEYS, &[0x09, b'a', b'"']), r#""a\"""#);
        assert_eq!(json(NO_KEYS, &[0x2c, 1, 0, 0, 0]), r#""1970-01-02""#);
        let object = [0x02, 1, 0, 0, 7, 0x03, 2, 0, 1, 2, 0x04, 0x00];
        assert_eq!(json(&[1, 1, 0, 1, b'k'], &object), r#"{"k":[true,null]}"#);
    }

    #[test]
    fn json_comes_back_with_every_digit() {
        let long_list = format!("[{}0]", "123456,".repeat(300));
        let long_text = format!("\"{}\"", "é".repeat(70));
        let object = r#"{"a":{"a":[],"b":{}},"z":-0.050,"é":12345678901234567890123456.789}"#;
        for json in [
            "null",
            "-9223372036854775808",
            "9223372036854775808",
            "1.5e300",
            object,
            &long_list,
            &long_text,
        ] {
            let encoded = encode::from_json(json).unwrap();
            let decoded = Decoder::run(&encoded.metadata, &encoded.value).unwrap();
            assert_eq!((decoded.json.as_str(), decoded.type_beyond_json), (json, None));
        }
    }

    #[test]
    fn damage_and_bad_text_are_errors() {
        for value in [&[][..], &[0x18, 1], &[0x02, 1, 5, 0, 1, 0], &[0x03, 1, 9, 9], &[0xfc]] {
            assert!(Decoder::run(NO_KEYS, value).is_err(), "{value:?}");
        }
        for json in ["plain", "1e999", r#"{"a":1,"a":2}"#] {
            assert!(encode::from_json(json).is_err(), "{json}");
        }
    }
}
