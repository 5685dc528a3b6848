//! Functions of arrays and structs.

use std::collections::BTreeSet;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::function::{RowArguments, SparkFunction, length_to_make, ok, sees_nulls, strict};
use crate::error::{Error, Result};
use crate::sql::spark::values::scalar::Scalar;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    sees_nulls("array(T...) array<T>", |row| ok(row.values.to_vec())),
    sees_nulls("#struct(any...) any", |row| ok(row.values.to_vec())),
    strict("size cardinality array_size(array<T>) int", |row| ok(row.list(0).len())),
    strict("[](array<T>, int) T", |row| {
        at(row, row.int(1)).map_or_else(|| Err(no_element(row)), ok)
    }),
    strict("get(array<T>, int) T", |row| ok(at(row, row.int(1)))),
    strict("element_at(array<T>, int) T", |row| {
        at(row, index_of(row)?).map_or_else(|| Err(no_element(row)), ok)
    }),
    strict("slice(array<T>, int, int) array<T>", |row| {
        let length = usize::try_from(row.int(2)).map_err(|_| Error::data("a slice cannot have a negative length"))?;
        let start = usize::try_from(index_of(row)?).unwrap_or(usize::MAX);
        Ok(row.list(0).iter().skip(start).take(length).collect())
    }),
    strict("array_contains(array<T>, T) boolean", |row| {
        ok(found_or_unknown(row.list(0).contains(row.get(1)), row.list(0)))
    }),
    strict("arrays_overlap(array<T>, array<T>) boolean", |row| {
        let found = row.present(0).any(|item| row.list(1).contains(item));
        let is_empty = row.list(0).is_empty() || row.list(1).is_empty();
        ok(found_or_unknown(
            found,
            &if is_empty {
                Vec::new()
            } else {
                [row.list(0), row.list(1)].concat()
            },
        ))
    }),
    strict("array_position(array<T>, T) long", |row| {
        ok(row
            .list(0)
            .iter()
            .position(|item| item == row.get(1))
            .map_or(0, |index| index + 1))
    }),
    strict("array_max(array<T>) T", |row| ok(row.present(0).max())),
    strict("array_min(array<T>) T", |row| ok(row.present(0).min())),
    strict("array_distinct(array<T>) array<T>", |row| Ok(distinct(row.list(0)))),
    strict("array_union(array<T>, array<T>) array<T>", |row| {
        Ok(distinct(row.list(0).iter().chain(row.list(1))))
    }),
    strict("array_intersect(array<T>, array<T>) array<T>", |row| {
        Ok(distinct(row.list(0).iter().filter(|item| row.list(1).contains(item))))
    }),
    strict("array_except(array<T>, array<T>) array<T>", |row| {
        Ok(distinct(row.list(0).iter().filter(|item| !row.list(1).contains(item))))
    }),
    strict("array_remove(array<T>, T) array<T>", |row| {
        Ok(row.list(0).iter().filter(|item| *item != row.get(1)).collect())
    }),
    strict("array_compact(array<T>) array<T>", |row| Ok(row.present(0).collect())),
    sees_nulls("array_append(array<T>, T) array<T>", |row| {
        inserted(row.get(0), -1, row.get(1))
    }),
    sees_nulls("array_prepend(array<T>, T) array<T>", |row| {
        inserted(row.get(0), 1, row.get(1))
    }),
    sees_nulls("array_insert(array<T>, int, T) array<T>", |row| match row.get(1) {
        Scalar::Null => Ok(Scalar::Null),
        place => inserted(row.get(0), place.int(), row.get(2)),
    }),
    sees_nulls("array_repeat(T, int) array<T>", |row| match row.get(1) {
        Scalar::Null => Ok(Scalar::Null),
        count => ok(vec![row.get(0).clone(); length_to_make(count.int())?]),
    }),
    strict("concat(array<T>...) array<T>", |row| {
        Ok(row.values.iter().flat_map(Scalar::list).collect())
    }),
    strict("flatten(array<array<T>>) array<T>", |row| {
        let has_null = row.list(0).iter().any(Scalar::is_null);
        Ok(if has_null {
            Scalar::Null
        } else {
            row.list(0).iter().flat_map(Scalar::list).collect()
        })
    }),
    strict("reverse(array<T>) array<T>", |row| {
        Ok(row.list(0).iter().rev().collect())
    }),
    strict("#shuffled(array<T>, double) array<T>", |row| {
        let mut items = row.list(0).to_vec();
        items.shuffle(&mut StdRng::seed_from_u64(row.float(1).to_bits()));
        ok(items)
    }),
    strict("sort_array(array<T>, boolean?) array<T>", |row| {
        let mut items = row.list(0).to_vec();
        items.sort();
        if !row.values.get(1).is_none_or(Scalar::is_true) {
            items.reverse();
        }
        ok(items)
    }),
    strict("array_sort(array<T>) array<T>", |row| {
        let mut items = row.list(0).to_vec();
        items.sort_by(|a, b| (a.is_null(), a).cmp(&(b.is_null(), b)));
        ok(items)
    }),
    strict("array_join(array<string>, string, string?) string", |row| {
        let texts = row
            .list(0)
            .iter()
            .filter_map(|item| item.present().or(row.values.get(2)));
        ok(texts.map(Scalar::text).collect::<Vec<_>>().join(row.text(1)))
    }),
    strict("sequence(I, I, I?) array<I>", sequence),
    strict("#zip(array<any>...) any", |row| {
        let longest = row.values.iter().map(|list| list.list().len()).max().unwrap_or(0);
        Ok((0..longest)
            .map(|index| row.values.iter().map(|list| list.item(index)).collect::<Scalar>())
            .collect())
    }),
    strict("#positions(array<T>) array<int>", |row| {
        Ok((0..row.list(0).len()).collect())
    }),
    strict("#kept(array<T>, array<boolean>) array<T>", |row| {
        Ok(row
            .list(0)
            .iter()
            .zip(row.list(1))
            .filter(|(_, keep)| keep.is_true())
            .map(|(item, _)| item)
            .collect())
    }),
    strict("#sorted(array<T>, array<array<int>>) array<T>", sort_by_comparisons),
];

fn at<'a>(row: &RowArguments<'a>, index: i64) -> Option<&'a Scalar> {
    row.list(0).get(usize::try_from(index).ok()?)
}

/// The index for a place that counts from 1, or from the end if it is negative.
fn index_of(row: &RowArguments) -> Result<i64> {
    match row.int(1) {
        0 => Err(Error::usage("the places in an array count from 1 here")),
        place @ 1.. => Ok(place - 1),
        place => Ok(row.list(0).len() as i64 + place),
    }
}

fn no_element(row: &RowArguments) -> Error {
    Error::data(format!(
        "an array of {} has no element {}",
        row.list(0).len(),
        row.int(1)
    ))
    .with_hint("use get() or try_element_at() to get a null")
}

/// What was not found may be behind a null.
fn found_or_unknown(found: bool, items: &[Scalar]) -> Option<bool> {
    (found || !items.iter().any(Scalar::is_null)).then_some(found)
}

pub(super) fn distinct<'a>(items: impl IntoIterator<Item = &'a Scalar>) -> Scalar {
    let mut seen = BTreeSet::new();
    items.into_iter().filter(|item| seen.insert(*item)).collect()
}

/// Nulls fill the gap up to a place beyond the array. A negative place counts from the end.
fn inserted(list: &Scalar, place: i64, value: &Scalar) -> Result<Scalar> {
    if list.is_null() {
        return Ok(Scalar::Null);
    }
    let index = length_to_make(place.abs())?.checked_sub(1);
    let index = index.ok_or_else(|| Error::data("array_insert() counts from 1"))?;
    let mut items = list.list().to_vec();
    if place < 0 {
        items.reverse();
    }
    items.resize(items.len().max(index), Scalar::Null);
    items.insert(index, value.clone());
    if place < 0 {
        items.reverse();
    }
    ok(items)
}

fn sequence(row: &RowArguments) -> Result<Scalar> {
    let (start, end) = (row.int(0), row.int(1));
    let step = row.int_or(2, if end < start { -1 } else { 1 });
    if start == end {
        return Ok(Scalar::from_iter([start]));
    }
    if step.cmp(&0) != end.cmp(&start) {
        return Err(Error::data("the step of a sequence leads away from its end"));
    }
    let steps = length_to_make(
        (end.abs_diff(start) / step.unsigned_abs())
            .try_into()
            .unwrap_or(i64::MAX),
    )?;
    Ok((0..=steps as i64)
        .map(|index| start.wrapping_add(index.wrapping_mul(step)))
        .collect())
}

/// The second argument has, for each item, how it compares with every item. Equal items keep their order.
fn sort_by_comparisons(row: &RowArguments) -> Result<Scalar> {
    let mut order: Vec<usize> = Vec::new();
    for (index, comparisons) in row.list(1).iter().enumerate() {
        let place = order.partition_point(|other| comparisons.item(*other).int() >= 0);
        order.insert(place, index);
    }
    Ok(order.into_iter().map(|index| row.get(0).item(index)).collect())
}
