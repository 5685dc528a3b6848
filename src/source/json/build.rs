//! Builds columns from parsed records.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, MapArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Fields};

use super::node::{Node, NodeKind};
use crate::error::{At, Error, Result};
use crate::source::chunks::{RowWarning, misfit, misfit_hint};
use crate::text::excerpt;
use crate::text::reading::{ReadRemarks, Reading, is_null_marker};
use crate::types;

/// How to read the values at one place.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) enum ColumnPlan {
    Leaf(Reading),
    List(Box<ColumnPlan>),
    /// The fields, and the field for each key.
    Struct(Vec<(String, ColumnPlan)>, HashMap<String, usize>),
    Map(Reading, Box<ColumnPlan>),
}

/// A value, and the row that it is part of.
pub(super) type Slot<'a> = (Option<&'a Node<'a>>, usize);

/// What building some rows has found, besides their values.
#[derive(Default)]
pub(super) struct BuildReport {
    /// The first thing wrong with each bad row, and an option that would let it through.
    pub faults: BTreeMap<usize, (String, Option<&'static str>)>,
    pub warnings: Vec<RowWarning>,
}

impl BuildReport {
    pub fn fault(&mut self, row: usize, reason: impl FnOnce() -> String) {
        self.faults.entry(row).or_insert_with(|| (reason(), None));
    }
}

impl ColumnPlan {
    pub(super) fn data_type(&self) -> DataType {
        match self {
            Self::Leaf(reading) => reading.result_type(),
            Self::List(element) => types::list_of(element.data_type()),
            Self::Struct(..) => DataType::Struct(self.fields()),
            Self::Map(key, value) => types::map_of(key.result_type(), value.data_type()),
        }
    }

    pub(super) fn fields(&self) -> Fields {
        let Self::Struct(fields, _) = self else {
            return Fields::empty();
        };
        fields
            .iter()
            .map(|(name, plan)| types::field(name, plan.data_type()))
            .collect()
    }

    /// The positions of the fields that these keys feed.
    pub(super) fn positions_of(&self, keys: &BTreeSet<String>) -> Vec<usize> {
        let Self::Struct(_, fields) = self else {
            return Vec::new();
        };
        let positions: BTreeSet<usize> = keys.iter().filter_map(|key| fields.get(key).copied()).collect();
        positions.into_iter().collect()
    }

    pub(super) fn build<'a>(&self, path: &str, slots: &[Slot<'a>], report: &mut BuildReport) -> Result<ArrayRef> {
        let slots: Vec<Slot> = slots
            .iter()
            .map(|(node, row)| (self.accept(path, *node, *row, report), *row))
            .collect();
        let valid = Some(slots.iter().map(|(node, _)| node.is_some()).collect::<NullBuffer>());
        Ok(match (self, self.data_type()) {
            (Self::Leaf(reading), _) => {
                let texts: Vec<_> = slots
                    .iter()
                    .map(|(node, _)| node.map(|node| node.text().as_bytes()))
                    .collect();
                read(reading, path, &texts, &slots, report)?
            }
            (Self::List(element), DataType::List(field)) => {
                let inner = slots
                    .iter()
                    .flat_map(|slot| items(slot).iter().map(|item| (Some(item), slot.1)));
                let values = element.build(path, &inner.collect::<Vec<Slot>>(), report)?;
                let offsets = OffsetBuffer::from_lengths(slots.iter().map(|slot| items(slot).len()));
                Arc::new(ListArray::try_new(field, offsets, values, valid)?)
            }
            (Self::Struct(fields, keys), DataType::Struct(schema)) => {
                let mut arrays = Vec::new();
                for ((name, plan), column) in fields.iter().zip(by_field(&slots, keys, fields.len(), report)) {
                    arrays.push(plan.build(format!("{path}.{name}").trim_start_matches('.'), &column, report)?);
                }
                Arc::new(StructArray::try_new_with_length(schema, arrays, valid, slots.len())?)
            }
            (Self::Map(key, value), DataType::Map(entry, _)) => {
                let DataType::Struct(parts) = entry.data_type() else {
                    return Err(Error::internal("a map without entries"));
                };
                let keys: Vec<_> = slots
                    .iter()
                    .flat_map(members)
                    .map(|(key, _)| Some(key.as_bytes()))
                    .collect();
                let values = slots
                    .iter()
                    .flat_map(|slot| members(slot).iter().map(|(_, value)| (Some(value), slot.1)));
                let values: Vec<Slot> = values.collect();
                let columns = vec![
                    read(key, path, &keys, &values, report)?,
                    value.build(path, &values, report)?,
                ];
                let entries = StructArray::try_new(parts.clone(), columns, None)?;
                let offsets = OffsetBuffer::from_lengths(slots.iter().map(|slot| members(slot).len()));
                Arc::new(MapArray::try_new(entry, offsets, entries, valid, false)?)
            }
            _ => return Err(Error::internal("a plan and its type disagree")),
        })
    }

    /// The node, unless it is null or of a kind that this place cannot hold.
    fn accept<'a>(
        &self,
        path: &str,
        node: Option<&'a Node<'a>>,
        row: usize,
        report: &mut BuildReport,
    ) -> Option<&'a Node<'a>> {
        let node = node?;
        match (self, &node.kind) {
            (_, NodeKind::Null) => None,
            (Self::Leaf(_), _)
            | (Self::List(_), NodeKind::List(_))
            | (Self::Struct(..) | Self::Map(..), NodeKind::Object(_)) => Some(node),
            (_, NodeKind::Text(text)) if is_null_marker(text.as_bytes()) => None,
            _ => {
                let type_name = types::name(&self.data_type());
                report.fault(row, || {
                    format!(
                        "column `{path}`: `{}` does not fit the type {type_name}",
                        excerpt(node.raw)
                    )
                });
                None
            }
        }
    }
}

fn items<'a>((node, _): &Slot<'a>) -> &'a [Node<'a>] {
    match node.map(|node| &node.kind) {
        Some(NodeKind::List(items)) => items,
        _ => &[],
    }
}

fn members<'a>((node, _): &Slot<'a>) -> &'a [(Cow<'a, str>, Node<'a>)] {
    match node.map(|node| &node.kind) {
        Some(NodeKind::Object(members)) => members,
        _ => &[],
    }
}

/// The members of some objects, as a column for each of so many fields. `keys` has the field of each key.
fn by_field<'a>(
    objects: &[Slot<'a>],
    keys: &HashMap<String, usize>,
    fields: usize,
    report: &mut BuildReport,
) -> Vec<Vec<Slot<'a>>> {
    let mut columns: Vec<Vec<Slot>> = vec![objects.iter().map(|(_, row)| (None, *row)).collect(); fields];
    for (index, object) in objects.iter().enumerate() {
        for (key, value) in members(object) {
            let problem = match keys.get(key.as_ref()) {
                Some(field) => columns[*field][index].0.replace(value).map(|_| "is repeated"),
                None => Some("was not there when the file was first read"),
            };
            if let Some(problem) = problem {
                report.fault(object.1, || format!("the key `{key}` {problem}"));
            }
        }
    }
    columns
}

/// Reads the text that belongs to each slot.
fn read(
    reading: &Reading,
    path: &str,
    texts: &[Option<&[u8]>],
    slots: &[Slot],
    report: &mut BuildReport,
) -> Result<ArrayRef> {
    let mut remarks = ReadRemarks::default();
    let is_number = |index: usize| slots[index].0.is_some_and(|node| matches!(node.kind, NodeKind::Bare));
    let array = reading
        .read_mixed(texts, is_number, &mut remarks)
        .at(format_args!("column `{path}`"))?;
    report.warnings.extend(RowWarning::of_assumptions(path, &remarks));
    for index in remarks.bad {
        let text = texts[index].unwrap_or_default();
        let fault = || (misfit(path, text, reading), misfit_hint(text, reading));
        report.faults.entry(slots[index].1).or_insert_with(fault);
    }
    Ok(array)
}
