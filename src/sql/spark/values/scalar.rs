//! One value, without its type.

use std::cmp::Ordering;

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};

use crate::exec::floats::plain_nan;

// Spark's intervals of days and times differ in their shortest unit. Each is a duration of another Arrow unit here.
/// An interval whose shortest unit is the day.
pub(crate) const DAY_INTERVAL: DataType = DataType::Duration(TimeUnit::Second);
/// An interval whose shortest unit is the second.
pub(crate) const SECOND_INTERVAL: DataType = DataType::Duration(TimeUnit::Microsecond);
pub(crate) const MONTH_INTERVAL: DataType = DataType::Interval(IntervalUnit::YearMonth);
/// Months, days and time together, as `make_interval` gives them.
pub(crate) const MIXED_INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

/// Values of one type are ordered as in Spark: a null first, NaN last, and -0.0 with 0.0.
#[derive(Debug, Clone, Default)]
pub(crate) enum Scalar {
    #[default]
    Null,
    Bool(bool),
    /// Also a date in days, a timestamp or an interval in microseconds, or an interval in months.
    Int(i64),
    Float(f64),
    /// Without its scale, which is the type's.
    Decimal(i128),
    Text(String),
    Bytes(Vec<u8>),
    /// An array, the fields of a struct, or the entries of a map, each a list of key and value. A mixed interval is a
    /// list of months, days and microseconds.
    List(Vec<Self>),
}

/// Each accessor gives an empty value for a null, since a function's signature rules out the other kinds.
impl Scalar {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn is_true(&self) -> bool {
        matches!(self, Self::Bool(true))
    }

    pub fn present(&self) -> Option<&Self> {
        Some(self).filter(|value| !value.is_null())
    }

    pub fn int(&self) -> i64 {
        if let Self::Int(value) = self { *value } else { 0 }
    }

    pub fn float(&self) -> f64 {
        if let Self::Float(value) = self { *value } else { 0.0 }
    }

    pub fn text(&self) -> &str {
        if let Self::Text(value) = self { value } else { "" }
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(value) = self {
            value
        } else {
            self.text().as_bytes()
        }
    }

    pub fn list(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    /// An item of a list, or null if there is none.
    pub fn item(&self, index: usize) -> &Self {
        item_of(self.list(), index)
    }

    pub fn pair(first: impl Into<Self>, second: impl Into<Self>) -> Self {
        Self::List(vec![first.into(), second.into()])
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.bytes().len() + self.list().iter().map(Self::size).sum::<usize>()
    }
}

pub(crate) fn item_of(items: &[Scalar], index: usize) -> &Scalar {
    static NULL: Scalar = Scalar::Null;
    items.get(index).unwrap_or(&NULL)
}

impl Ord for Scalar {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Float(a), Self::Float(b)) => a.partial_cmp(b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan())),
            (Self::Decimal(a), Self::Decimal(b)) => a.cmp(b),
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            (Self::Bytes(a), Self::Bytes(b)) => a.cmp(b),
            (Self::List(a), Self::List(b)) => a.cmp(b),
            _ => other.is_null().cmp(&self.is_null()),
        }
    }
}

impl PartialOrd for Scalar {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scalar {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Scalar {}

macro_rules! scalar_from {
    ($($source:ty: $convert:expr,)*) => {$(
        impl From<$source> for Scalar {
            fn from(value: $source) -> Self {
                $convert(value)
            }
        }
    )*};
}

scalar_from! {
    bool: Scalar::Bool,
    i64: Scalar::Int,
    i32: |value: i32| Scalar::Int(value.into()),
    u32: |value: u32| Scalar::Int(value.into()),
    usize: |value: usize| Scalar::Int(value as i64),
    f64: |value: f64| Scalar::Float(plain_nan(value)),
    String: Scalar::Text,
    &str: |value: &str| Scalar::Text(value.into()),
    &Scalar: Scalar::clone,
    Vec<Scalar>: Scalar::List,
}

impl<T: Into<Scalar>> From<Option<T>> for Scalar {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Scalar>> FromIterator<T> for Scalar {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

/// The type of an array's elements, or of a map's entries.
pub(crate) fn element_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::List(element) | DataType::Map(element, _) => element.data_type(),
        _ => &DataType::Null,
    }
}

/// The type of the item at this place in a [`Scalar::List`].
pub(crate) fn item_type(data_type: &DataType, index: usize) -> &DataType {
    match data_type {
        DataType::Struct(fields) => fields.get(index).map_or(&DataType::Null, |field| field.data_type()),
        other => element_type(other),
    }
}
