//! Turns an as-of join into one on equal keys, by finding the number of the right row that each left row matches.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};

use super::context::wrong_type;
use super::series::as_of::{AsOfDirection, AsOfOperator, AsOfTime, MATCH, SIDE, TIME};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey, comparable};
use crate::exec::expr::{all, is_missing};
use crate::exec::extension::InputOrder;
use crate::exec::functions::converted;
use crate::exec::operators::patches::attach_columns;
use crate::exec::operators::retype;
use crate::exec::operators::row_numbers::{ROW, number_rows};
use crate::exec::operators::sorted_groups::{TieBreak, apply_sorted};
use crate::text::number::Number;
use crate::types::names::working;
use crate::{text, types};

/// Each pair of names is a left column and a right one.
pub(super) struct AsOfJoin<'a> {
    pub keys: Vec<(String, String)>,
    pub time: (String, String),
    pub direction: AsOfDirection,
    pub tolerance: Option<&'a str>,
}

/// The two sides. The left one's [`MATCH`] is the right one's [`ROW`].
pub(super) struct MatchedSides {
    pub left: DataFrame,
    pub right: DataFrame,
}

/// A column of one side, and the type in which it is compared with the other's.
struct ComparedColumn {
    field: FieldRef,
    shared: DataType,
}

impl ComparedColumn {
    fn pair(left: &DataFrame, right: &DataFrame, (ours, theirs): &(String, String)) -> Result<[Self; 2]> {
        let fields = [left.field(ours)?, right.field(theirs)?];
        let Some(shared) = types::common(fields[0].data_type(), fields[1].data_type()) else {
            let [own, other] = fields.map(|field| types::name(field.data_type()));
            let message = format!("`{ours}` is {own} and `{theirs}` is {other}, so they cannot be matched");
            return Err(Error::usage(message).with_hint("`cast` one of them first"));
        };
        Ok(fields.map(|field| Self {
            field,
            shared: shared.clone(),
        }))
    }

    fn value(&self) -> Expr {
        converted(
            ident(self.field.name()),
            &self.shared,
            format!("key `{}`", self.field.name()),
        )
    }

    /// Its value in the form of [`TIME`], with times in microseconds.
    fn time(&self) -> Result<Expr> {
        Ok(match &self.shared {
            DataType::Date32 => cast(cast(self.value(), types::TIMESTAMP_NTZ), DataType::Int64),
            DataType::Decimal128(..) => self.value(),
            float if float.is_floating() => comparable(cast(self.value(), DataType::Float64), &DataType::Float64),
            whole if whole.is_integer() || whole.is_temporal() => cast(self.value(), DataType::Int64),
            _ => return Err(wrong_type(&self.field, "dates, times or numbers for --as-of")),
        })
    }
}

fn key_name(index: usize) -> String {
    working(format_args!("as_of_key_{index}"))
}

impl AsOfJoin<'_> {
    pub async fn find_matches(&self, left: DataFrame, right: DataFrame, session: &Session) -> Result<MatchedSides> {
        let [left_time, right_time] = ComparedColumn::pair(&left, &right, &self.time)?;
        let mut left_keys = Vec::new();
        let mut right_keys = Vec::new();
        for key in &self.keys {
            let [ours, theirs] = ComparedColumn::pair(&left, &right, key)?;
            left_keys.push(ours);
            right_keys.push(theirs);
        }
        let left = number_rows(session, left).await?;
        let right = number_rows(session, right).await?;

        // Right rows of one key and time go by their other columns, so the choice among them is always the same.
        let mut order = vec![SortKey::ascending(TIME), SortKey::ascending(SIDE)];
        let mut right_columns = vec![lit(0_u64).alias(SIDE)];
        for name in right.names() {
            let tie = working(format_args!("tie_{}", order.len()));
            right_columns.push(right.comparable(&name)?.alias(&tie));
            order.push(SortKey::ascending(tie));
        }
        let ties = TieBreak {
            source: right
                .clone()
                .select([vec![ident(ROW)], right_columns.clone()].concat())?,
            keys: right.names().len(),
            cut: None,
        };
        let left_side = (ident(ROW) + lit(1_u64)).alias(SIDE);
        let left_rows = candidates(&left, &left_keys, &left_time, vec![left_side])?;
        let right_rows = candidates(&right, &right_keys, &right_time, right_columns)?;
        let operator = AsOfOperator {
            input_order: InputOrder {
                groups: (0..self.keys.len()).map(key_name).collect(),
                order,
            },
            direction: self.direction,
            tolerance: self
                .tolerance
                .map(|text| parse_tolerance(text, &left_time.shared))
                .transpose()
                .at("--tolerance")?,
        };
        let both = retype::union(right_rows, vec![left_rows])?;
        let matches = apply_sorted(session, both, Arc::new(operator), ties).await?;
        let left = attach_columns(session, left, matches).await?;
        let kept = [left.names(), left.carried_names(), vec![MATCH.into()]].concat();
        Ok(MatchedSides {
            left: left.only(&kept)?,
            right,
        })
    }
}

/// The rows of one side that can match, with the columns that the operator reads and `columns`.
fn candidates(
    side: &DataFrame,
    keys: &[ComparedColumn],
    time: &ComparedColumn,
    mut columns: Vec<Expr>,
) -> Result<DataFrame> {
    let has_keys = all(keys.iter().map(|key| ident(key.field.name()).is_not_null()));
    columns.extend([ident(ROW), time.time()?.alias(TIME)]);
    for (index, key) in keys.iter().enumerate() {
        columns.push(comparable(key.value(), &key.shared).alias(key_name(index)));
    }
    Ok(side
        .clone()
        .filter(has_keys.and(!is_missing(&time.field)))?
        .select(columns)?)
}

fn parse_tolerance(text: &str, time_type: &DataType) -> Result<AsOfTime> {
    if time_type.is_temporal() {
        return Ok(AsOfTime::Exact(text::duration(text)?.as_micros() as i128));
    }
    let number = Number::parse(text.trim().as_bytes()).filter(|_| !text.trim().starts_with('-'));
    let tolerance = number.and_then(|number| match time_type {
        DataType::Decimal128(_, scale) => number.scaled((*scale).into()).map(AsOfTime::Exact),
        float if float.is_floating() => number.nearest_double().map(AsOfTime::Float),
        _ => number.scaled(0).map(AsOfTime::Exact),
    });
    tolerance.ok_or_else(|| {
        Error::usage(format!(
            "`{text}` is no distance between values of the type {}",
            types::name(time_type)
        ))
    })
}
