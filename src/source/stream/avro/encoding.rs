//! Checks that bytes are exactly one value of a schema.
//!
//! Arrow's decoder trusts its input: it takes any byte for a boolean and any branch for that of a union with null, and
//! it reads on from one message into the next.

use serde_json::Value;

use crate::source::stream::bytes::ByteReader;

const CUT_SHORT: &str = "it is cut short";

/// Nulls take no bytes, so the length of a message does not limit how many items it claims to have.
const MOST_EMPTY_ITEMS: u64 = 1 << 20;

/// How the values of a type are written.
pub(super) enum ValueEncoding {
    Boolean,
    Int,
    Long,
    /// So many bytes.
    Fixed(u64),
    Bytes,
    Text,
    /// One of so many symbols.
    Enum(usize),
    /// Blocks of items. An item of a map is its key and its value.
    Blocks(Vec<ValueEncoding>),
    Union(Vec<ValueEncoding>),
    Record(Vec<(String, ValueEncoding)>),
}

impl ValueEncoding {
    /// `schema` refers to no type by its name. Nothing if it is not valid.
    pub fn of(schema: &Value) -> Option<Self> {
        if let Value::Array(members) = schema {
            return members.iter().map(Self::of).collect::<Option<_>>().map(Self::Union);
        }
        Some(match schema.get("type").unwrap_or(schema).as_str()? {
            "null" => Self::Fixed(0),
            "boolean" => Self::Boolean,
            "int" => Self::Int,
            "long" => Self::Long,
            "float" => Self::Fixed(4),
            "double" => Self::Fixed(8),
            "bytes" => Self::Bytes,
            "string" => Self::Text,
            "fixed" => Self::Fixed(schema["size"].as_u64()?),
            "enum" => Self::Enum(schema["symbols"].as_array()?.len()),
            "array" => Self::Blocks(vec![Self::of(&schema["items"])?]),
            "map" => Self::Blocks(vec![Self::Text, Self::of(&schema["values"])?]),
            _ => {
                let field = |field: &Value| Some((field["name"].as_str()?.to_string(), Self::of(&field["type"])?));
                Self::Record(schema["fields"].as_array()?.iter().map(field).collect::<Option<_>>()?)
            }
        })
    }

    /// Says what is wrong, if anything is.
    pub fn check(&self, body: &[u8]) -> Result<(), String> {
        let mut checker = ValueChecker {
            bytes: ByteReader(body),
            items_left: body.len() as u64 + MOST_EMPTY_ITEMS,
        };
        checker.value(self)?;
        if checker.bytes.0.is_empty() {
            Ok(())
        } else {
            Err("it goes on after its value".into())
        }
    }
}

struct ValueChecker<'a> {
    bytes: ByteReader<'a>,
    items_left: u64,
}

impl<'a> ValueChecker<'a> {
    fn value(&mut self, encoding: &ValueEncoding) -> Result<(), String> {
        match encoding {
            ValueEncoding::Boolean => match self.bytes.take(1).ok_or(CUT_SHORT)?[0] {
                0 | 1 => {}
                other => return Err(format!("{other} is no boolean")),
            },
            ValueEncoding::Int => _ = i32::try_from(self.long()?).map_err(|_| "an int has more than 32 bits")?,
            ValueEncoding::Long => _ = self.long()?,
            ValueEncoding::Fixed(size) => _ = self.bytes.take(*size).ok_or(CUT_SHORT)?,
            ValueEncoding::Bytes => _ = self.counted_bytes()?,
            ValueEncoding::Text => {
                simdutf8::basic::from_utf8(self.counted_bytes()?).map_err(|_| "a string is not UTF-8")?;
            }
            ValueEncoding::Enum(symbols) => _ = self.choice(*symbols, "the enum has no symbol")?,
            ValueEncoding::Blocks(item) => self.blocks(item)?,
            ValueEncoding::Union(members) => {
                let member = self.choice(members.len(), "the union has no branch")?;
                self.value(&members[member])?;
            }
            ValueEncoding::Record(fields) => {
                for (name, field) in fields {
                    self.value(field).map_err(|why| format!("field `{name}`: {why}"))?;
                }
            }
        }
        Ok(())
    }

    fn long(&mut self) -> Result<i64, &'static str> {
        self.bytes.zigzag().ok_or("a number is cut short, or too long")
    }

    fn counted_bytes(&mut self) -> Result<&'a [u8], &'static str> {
        let length = u64::try_from(self.long()?).map_err(|_| "a length is negative")?;
        self.bytes.take(length).ok_or(CUT_SHORT)
    }

    fn choice(&mut self, count: usize, complaint: &str) -> Result<usize, String> {
        let chosen = self.long()?;
        let position = usize::try_from(chosen).ok().filter(|position| *position < count);
        position.ok_or_else(|| format!("{complaint} {chosen}"))
    }

    fn blocks(&mut self, item: &[ValueEncoding]) -> Result<(), String> {
        loop {
            let count = self.long()?;
            if count == 0 {
                return Ok(());
            }
            // After a negative count comes the size of the block.
            if count < 0 {
                self.long()?;
            }
            let count = count.unsigned_abs();
            self.items_left = self.items_left.checked_sub(count).ok_or("it claims too many items")?;
            for _ in 0..count {
                item.iter().try_for_each(|part| self.value(part))?;
            }
        }
    }
}
