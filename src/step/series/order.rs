//! The groups and the order of a series, and the distance of its rows along that order.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};

use crate::error::{Error, Result};
use crate::exec::columns::{Columns, SortKey};
use crate::step::context::wrong_type;
use crate::text::date::MICROS_PER_DAY;

pub(crate) struct SeriesOrder {
    pub groups: Vec<String>,
    pub keys: Vec<SortKey>,
}

impl SeriesOrder {
    pub fn new(frame: &DataFrame, group_by: &[String], order_by: &[String]) -> Result<Self> {
        Ok(Self {
            groups: frame.resolve(group_by)?,
            keys: frame.sort_keys(order_by)?,
        })
    }

    pub fn has_column(&self, name: &str) -> bool {
        self.groups.iter().any(|group| group == name) || self.keys.iter().any(|key| key.column == name)
    }

    fn only_column(&self, frame: &DataFrame) -> Result<FieldRef> {
        match self.keys.as_slice() {
            [key] => frame.field(&key.column),
            _ => Err(Error::usage("distance needs exactly one --order-by column")
                .with_hint("derive one column of timestamps first, and order by that")),
        }
    }

    /// A double that grows along the order: a number, or a time in microseconds.
    pub fn position(&self, frame: &DataFrame) -> Result<Expr> {
        let field = self.only_column(frame)?;
        let double = |through| cast(cast(ident(field.name()), through), DataType::Float64);
        let position = match field.data_type() {
            DataType::Date32 => double(DataType::Int32) * lit(MICROS_PER_DAY as f64),
            DataType::Timestamp(..) => double(DataType::Int64),
            number if number.is_numeric() => double(DataType::Float64),
            _ => return Err(wrong_type(&field, "numbers, dates or times to measure distance in")),
        };
        Ok(if self.keys[0].descending {
            lit(0.0) - position
        } else {
            position
        })
    }

    /// Like [`Self::position`], for an `option` that is a duration.
    pub fn time_position(&self, frame: &DataFrame, option: &str) -> Result<Expr> {
        let field = self.only_column(frame)?;
        if !field.data_type().is_temporal() {
            return Err(wrong_type(&field, &format!("dates or times to measure {option} in")));
        }
        self.position(frame)
    }
}
