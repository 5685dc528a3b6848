//! The types of a MySQL table: those for a new one, and what the columns of any one hold.

use arrow::datatypes::DataType;

use super::target::{DecimalDigits, TargetType, TextLimit};

pub(super) fn sql_type(data_type: &DataType) -> String {
    match data_type {
        DataType::Boolean => "boolean",
        DataType::Int8 => "tinyint",
        DataType::Int16 => "smallint",
        DataType::Int32 => "int",
        DataType::Int64 => "bigint",
        DataType::Float32 => "float",
        DataType::Float64 => "double",
        DataType::Date32 => "date",
        // A `timestamp` holds only the years 1970 to 2038.
        DataType::Timestamp(..) => "datetime(6)",
        DataType::Binary => "longblob",
        DataType::Decimal128(precision, scale @ ..=30) => return format!("decimal({precision},{scale})"),
        nested if nested.is_nested() => "json",
        _ => "longtext",
    }
    .into()
}

/// `declared` is as `SHOW COLUMNS` gives it, such as `decimal(10,2) unsigned` or `enum('a','b')`.
pub(super) fn target_type(declared: &str) -> TargetType {
    let name = declared.split(['(', ' ']).next().unwrap_or(declared);
    let arguments = declared.split_once('(').and_then(|(_, rest)| rest.rsplit_once(')'));
    let arguments = arguments.map_or("", |(inside, _)| inside);
    let sizes: Vec<u16> = arguments.split(',').filter_map(|size| size.parse().ok()).collect();
    let size = sizes.first().copied().unwrap_or(0);
    let decimal_digits = sizes.get(1).map(|scale| DecimalDigits {
        precision: size.into(),
        scale: (*scale).into(),
    });
    let integer = |bits: u32| {
        let least: i128 = if declared.contains("unsigned") {
            0
        } else {
            -(1 << (bits - 1))
        };
        let most = least + (1 << bits) - 1;
        TargetType::Integer { least, most }
    };
    let (digits, has_zone) = (u32::from(size), name == "timestamp");
    match name {
        "tinyint" => integer(8),
        "smallint" => integer(16),
        "mediumint" => integer(24),
        "int" => integer(32),
        "bigint" => integer(64),
        // A smaller number would be given a century.
        "year" => TargetType::Integer {
            least: 1901,
            most: 2155,
        },
        "bit" => TargetType::Bits(digits.min(64)),
        "decimal" => TargetType::Decimal(decimal_digits),
        "float" | "double" => TargetType::Float {
            is_single: name == "float",
            digits: decimal_digits,
        },
        "date" => TargetType::Date,
        "datetime" | "timestamp" => TargetType::Timestamp { digits, has_zone },
        "time" => TargetType::Time { digits, has_zone },
        "char" => TargetType::Text(TextLimit::TrimmedCharacters(size.into())),
        "varchar" => TargetType::Text(TextLimit::Characters(size.into())),
        // Their limits are in bytes of the column's character set, so the server checks them.
        "tinytext" | "text" | "mediumtext" | "longtext" => TargetType::Text(TextLimit::None),
        "enum" => TargetType::OneOf(labels(arguments)),
        "set" => TargetType::SomeOf(labels(arguments)),
        "json" => TargetType::Json,
        "binary" => TargetType::Bytes(Some(size.into())),
        "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => TargetType::Bytes(None),
        _ => TargetType::Other,
    }
}

/// The strings of `'a','it''s'`.
fn labels(list: &str) -> Vec<String> {
    let mut labels = Vec::new();
    let mut letters = list.chars().peekable();
    while letters.any(|letter| letter == '\'') {
        let mut label = String::new();
        while let Some(letter) = letters.next() {
            match letter {
                '\'' if letters.next_if_eq(&'\'').is_none() => break,
                '\\' => label.extend(letters.next().map(|escaped| match escaped {
                    'n' => '\n',
                    'r' => '\r',
                    '0' => '\0',
                    other => other,
                })),
                _ => label.push(letter),
            }
        }
        labels.push(label);
    }
    labels
}
