//! An entry in a table of functions.

use arrow::datatypes::DataType;

use super::signature::SparkSignature;
use crate::error::{Error, Result};
use crate::sql::spark::values::scalar::{Scalar, item_of};

type FunctionBody = fn(&RowArguments) -> Result<Scalar>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FunctionKind {
    /// A null in any argument gives a null.
    Strict,
    SeesNulls,
    /// Each argument is a list, of its values in all the rows.
    Aggregate,
}

#[derive(Debug)]
pub(crate) struct SparkFunction {
    pub signature: SparkSignature,
    pub kind: FunctionKind,
    pub body: FunctionBody,
}

pub(super) const fn strict(signature: &'static str, body: FunctionBody) -> SparkFunction {
    SparkFunction {
        signature: SparkSignature(signature),
        kind: FunctionKind::Strict,
        body,
    }
}

pub(super) const fn sees_nulls(signature: &'static str, body: FunctionBody) -> SparkFunction {
    SparkFunction {
        signature: SparkSignature(signature),
        kind: FunctionKind::SeesNulls,
        body,
    }
}

pub(super) const fn aggregate(signature: &'static str, body: FunctionBody) -> SparkFunction {
    SparkFunction {
        signature: SparkSignature(signature),
        kind: FunctionKind::Aggregate,
        body,
    }
}

pub(super) fn ok(value: impl Into<Scalar>) -> Result<Scalar> {
    Ok(value.into())
}

/// The length of a text or an array to be made, which is none if it is negative.
pub(super) fn length_to_make(length: i64) -> Result<usize> {
    const LONGEST: i64 = 1 << 26;
    if length > LONGEST {
        return Err(Error::unsupported(format!(
            "a value cannot be made longer than {LONGEST}"
        )));
    }
    Ok(length.max(0) as usize)
}

/// The arguments of a call in one row. One that was left out reads as null.
pub(crate) struct RowArguments<'a> {
    pub values: &'a [Scalar],
    pub types: &'a [DataType],
    pub result: &'a DataType,
}

impl<'a> RowArguments<'a> {
    pub fn get(&self, index: usize) -> &'a Scalar {
        item_of(self.values, index)
    }

    pub fn int(&self, index: usize) -> i64 {
        self.get(index).int()
    }

    pub fn int_or(&self, index: usize, default: i64) -> i64 {
        self.values.get(index).map_or(default, Scalar::int)
    }

    pub fn float(&self, index: usize) -> f64 {
        self.get(index).float()
    }

    pub fn text(&self, index: usize) -> &'a str {
        self.get(index).text()
    }

    pub fn text_or(&self, index: usize, default: &'a str) -> &'a str {
        self.values.get(index).map_or(default, Scalar::text)
    }

    pub fn list(&self, index: usize) -> &'a [Scalar] {
        self.get(index).list()
    }

    /// The items of a list that are not null.
    pub fn present(&self, index: usize) -> impl Iterator<Item = &'a Scalar> + use<'a> {
        self.list(index).iter().filter(|item| !item.is_null())
    }
}
