//! The types of a PostgreSQL table: those for a new one, and what the columns of any one hold.

use arrow::datatypes::DataType;
use futures::future::BoxFuture;
use tokio_postgres::Client;
use tokio_postgres::types::{Kind, Type};

use super::target::{DecimalDigits, IntervalPrecision, TargetColumn, TargetType, TextLimit};
use crate::error::Result;

pub(super) fn sql_type(data_type: &DataType) -> String {
    match data_type {
        DataType::Boolean => "boolean",
        DataType::Int8 | DataType::Int16 => "smallint",
        DataType::Int32 => "integer",
        DataType::Int64 => "bigint",
        DataType::Float32 => "real",
        DataType::Float64 => "double precision",
        DataType::Date32 => "date",
        DataType::Timestamp(_, None) => "timestamp",
        DataType::Timestamp(..) => "timestamptz",
        DataType::Binary => "bytea",
        DataType::Decimal128(precision, scale) => return format!("numeric({precision},{scale})"),
        DataType::List(element) if !element.data_type().is_nested() => {
            return format!("{}[]", sql_type(element.data_type()));
        }
        nested if nested.is_nested() => "jsonb",
        _ => "text",
    }
    .into()
}

/// The columns of a table or of a composite type, by its identifier in `pg_class`.
pub(super) async fn columns(client: &Client, relation: u32) -> Result<Vec<TargetColumn>> {
    const COLUMNS: &str = "SELECT attname::text, pg_catalog.format_type(atttypid, atttypmod), atttypid, atttypmod \
        FROM pg_catalog.pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
    let mut columns = Vec::new();
    for row in client.query_typed(COLUMNS, &[(&relation, Type::OID)]).await? {
        columns.push(TargetColumn {
            name: row.try_get(0)?,
            declared: row.try_get(1)?,
            holds: resolve(client, row.try_get(2)?, row.try_get(3)?).await?,
            refuses_null: false,
        });
    }
    Ok(columns)
}

/// Follows domains, arrays, ranges and composite types down to the types that are built in.
fn resolve(client: &Client, oid: u32, modifier: i32) -> BoxFuture<'_, Result<TargetType>> {
    const DEFINITION: &str = "SELECT typbasetype, typtypmod, CASE typcategory WHEN 'A' THEN typelem ELSE 0 END, typrelid, \
        coalesce(rngsubtype, 0) FROM pg_catalog.pg_type t LEFT JOIN pg_catalog.pg_range ON rngtypid = t.oid WHERE t.oid = $1";
    let array = |element| TargetType::Array(Box::new(element));
    let range = |bound: TargetType| TargetType::Record(vec![bound; 2]);
    Box::pin(async move {
        if let Some(known) = Type::from_oid(oid) {
            return Ok(match known.kind() {
                Kind::Array(element) => array(resolve(client, element.oid(), modifier).await?),
                Kind::Range(bound) => range(built_in(bound, -1)),
                _ if known == Type::MONEY => money(client).await?,
                _ => built_in(&known, modifier),
            });
        }
        let row = client.query_typed_one(DEFINITION, &[(&oid, Type::OID)]).await?;
        let (base, base_modifier): (u32, i32) = (row.try_get(0)?, row.try_get(1)?);
        let (element, relation, bound): (u32, u32, u32) = (row.try_get(2)?, row.try_get(3)?, row.try_get(4)?);
        Ok(if base != 0 {
            resolve(client, base, base_modifier).await?
        } else if element != 0 {
            array(resolve(client, element, modifier).await?)
        } else if relation != 0 {
            let fields = columns(client, relation).await?;
            TargetType::Record(fields.into_iter().map(|field| field.holds).collect())
        } else if bound != 0 {
            range(resolve(client, bound, -1).await?)
        } else {
            TargetType::Other
        })
    })
}

/// The server's `lc_monetary` decides both the digits and the point.
async fn money(client: &Client) -> Result<TargetType> {
    const LOCALE: &str = "SELECT pg_catalog.scale(0::money::numeric), 0.1::money::text LIKE '%,%'";
    let row = client.query_typed_one(LOCALE, &[]).await?;
    Ok(TargetType::Money {
        scale: row.try_get(0)?,
        has_decimal_comma: row.try_get(1)?,
    })
}

/// `modifier` is `atttypmod`, which is -1 where the declaration has no length or precision.
fn built_in(of: &Type, modifier: i32) -> TargetType {
    let integer = |least: i64, most: i64| TargetType::Integer {
        least: least.into(),
        most: most.into(),
    };
    let digits = u32::try_from(modifier).unwrap_or(6);
    let has_zone = of.name().ends_with("tz");
    // A length and the digits of a numeric are stored plus four.
    let size = Some(modifier - 4).filter(|size| *size >= 0);
    match of.name() {
        "int2" => integer(i16::MIN.into(), i16::MAX.into()),
        "int4" => integer(i32::MIN.into(), i32::MAX.into()),
        "int8" => integer(i64::MIN, i64::MAX),
        "oid" => integer(0, u32::MAX.into()),
        "numeric" => TargetType::Decimal(size.map(|size| DecimalDigits {
            precision: size >> 16,
            // Eleven bits with a sign.
            scale: ((size & 0x7FF) ^ 0x400) - 0x400,
        })),
        "float4" | "float8" => TargetType::Float {
            is_single: *of == Type::FLOAT4,
            digits: None,
        },
        "date" => TargetType::Date,
        "timestamp" | "timestamptz" => TargetType::Timestamp { digits, has_zone },
        "time" | "timetz" => TargetType::Time { digits, has_zone },
        "interval" => TargetType::Interval(interval_unit(modifier)),
        "text" | "json" | "varchar" | "bpchar" => {
            TargetType::Text(size.map_or(TextLimit::None, |size| TextLimit::Characters(size as usize)))
        }
        "name" => TargetType::Text(TextLimit::Bytes(63)),
        "char" => TargetType::Text(TextLimit::Bytes(1)),
        "jsonb" => TargetType::Json,
        "bytea" => TargetType::Bytes(None),
        _ => TargetType::Other,
    }
}

/// The modifier's upper half has a bit for each field that is kept, and its lower half the digits of a second.
fn interval_unit(modifier: i32) -> IntervalPrecision {
    let digits = (modifier & 0xFFFF).min(6).unsigned_abs();
    let finest_first = [
        (12, IntervalPrecision::Microseconds(10_i64.pow(6 - digits))),
        (11, IntervalPrecision::Microseconds(60_000_000)),
        (10, IntervalPrecision::Microseconds(3_600_000_000)),
        (3, IntervalPrecision::Day),
        (1, IntervalPrecision::Months(1)),
    ];
    let kept = finest_first
        .into_iter()
        .find(|(bit, _)| modifier & (1 << (16 + bit)) != 0);
    kept.map_or(IntervalPrecision::Months(12), |(_, unit)| unit)
}
