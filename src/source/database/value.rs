//! The one form to which the values of every database are brought.

#[derive(Debug, Clone, PartialEq)]
pub(super) enum DatabaseValue {
    Null,
    /// A value's text; for a binary value, its bytes.
    Plain(Vec<u8>),
    List(Vec<DatabaseValue>),
    /// A value that is not of its column's type, whatever its text may suggest, and what it is instead.
    Mistyped(Vec<u8>, &'static str),
    /// What no Delta type can hold, in words.
    Unsupported(&'static str),
}

pub(super) type DatabaseRow = Vec<DatabaseValue>;

impl DatabaseValue {
    pub fn of_text(text: impl ToString) -> Self {
        Self::Plain(text.to_string().into())
    }

    /// The shortest text that is read back as the same number.
    pub fn of_float(float: impl ryu::Float) -> Self {
        Self::Plain(ryu::Buffer::new().format(float).into())
    }

    pub fn text(&self) -> Option<&[u8]> {
        match self {
            Self::Plain(text) | Self::Mistyped(text, _) => Some(text),
            _ => None,
        }
    }

    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        let content = match self {
            Self::List(items) => items.iter().map(Self::size).sum(),
            other => other.text().map_or(0, <[u8]>::len),
        };
        size_of::<Self>() + content
    }

    /// Stored hashes of rows are made from this form, so it must not change.
    pub fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Null => serde_json::Value::Null,
            Self::Plain(text) | Self::Mistyped(text, _) => {
                std::str::from_utf8(text).map_or_else(|_| text.escape_ascii().to_string().into(), Into::into)
            }
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Unsupported(what) => (*what).into(),
        }
    }
}
