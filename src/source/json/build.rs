//! Builds columns from parsed records.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, MapArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Fields};

use super::node::{Node, NodeKind};
use crate::error::{Error, Result};
use crate::source::chunks::misfit;
use crate::text::excerpt;
use crate::text::reading::{Reading, is_null_marker};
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

/// The first thing wrong with each bad row.
pub(super) type Faults = BTreeMap<usize, String>;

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

    pub(super) fn build<'a>(&self, path: &str, slots: &[Slot<'a>], faults: &mut Faults) -> Result<ArrayRef> {
        let slots: Vec<Slot> = slots
            .iter()
            .map(|(node, row)| (self.accept(path, *node, *row, faults), *row))
            .collect();
        let valid = Some(slots.iter().map(|(node, _)| node.is_some()).collect::<NullBuffer>());
        let members = |(node, _): &Slot<'a>| {
            if let Some(Node {
                kind: NodeKind::Object(members),
                ..
            }) = *node
            {
                members.as_slice()
            } else {
                &[]
            }
        };
        Ok(match (self, self.data_type()) {
            (Self::Leaf(reading), _) => read(
                reading,
                path,
                &slots
                    .iter()
                    .map(|(node, row)| (node.map(Node::text), *row))
                    .collect::<Vec<_>>(),
                faults,
            )?,
            (Self::List(element), DataType::List(field)) => {
                let items = |(node, _): &Slot<'a>| {
                    if let Some(Node {
                        kind: NodeKind::List(items),
                        ..
                    }) = *node
                    {
                        items.as_slice()
                    } else {
                        &[]
                    }
                };
                let inner: Vec<Slot> = slots
                    .iter()
                    .flat_map(|slot| items(slot).iter().map(|item| (Some(item), slot.1)))
                    .collect();
                let offsets = OffsetBuffer::from_lengths(slots.iter().map(|slot| items(slot).len()));
                Arc::new(ListArray::try_new(
                    field,
                    offsets,
                    element.build(path, &inner, faults)?,
                    valid,
                )?)
            }
            (Self::Struct(fields, keys), DataType::Struct(schema)) => {
                let mut columns: Vec<Vec<Slot>> =
                    vec![slots.iter().map(|(_, row)| (None, *row)).collect(); fields.len()];
                for (index, slot) in slots.iter().enumerate() {
                    for (key, value) in members(slot) {
                        let problem = match keys.get(key.as_ref()) {
                            Some(field) => columns[*field][index].0.replace(value).map(|_| "is repeated"),
                            None => Some("was not there when the file was first read"),
                        };
                        problem.into_iter().for_each(|problem| {
                            _ = faults
                                .entry(slot.1)
                                .or_insert_with(|| format!("the key `{key}` {problem}"))
                        });
                    }
                }
                let column = |((name, plan), slots): (&(String, ColumnPlan), Vec<Slot>)| {
                    plan.build(format!("{path}.{name}").trim_start_matches('.'), &slots, faults)
                };
                Arc::new(StructArray::try_new_with_length(
                    schema,
                    fields.iter().zip(columns).map(column).collect::<Result<_>>()?,
                    valid,
                    slots.len(),
                )?)
            }
            (Self::Map(key, value), DataType::Map(entry, _)) => {
                let entries = || {
                    slots
                        .iter()
                        .flat_map(|slot| members(slot).iter().map(|member| (member, slot.1)))
                };
                let keys = read(
                    key,
                    path,
                    &entries()
                        .map(|((key, _), row)| (Some(key.as_ref()), row))
                        .collect::<Vec<_>>(),
                    faults,
                )?;
                let values = value.build(
                    path,
                    &entries()
                        .map(|((_, value), row)| (Some(value), row))
                        .collect::<Vec<_>>(),
                    faults,
                )?;
                let DataType::Struct(parts) = entry.data_type() else {
                    return Err(Error::internal("a map without entries"));
                };
                let (entries, offsets) = (
                    StructArray::try_new(parts.clone(), vec![keys, values], None)?,
                    OffsetBuffer::from_lengths(slots.iter().map(|slot| members(slot).len())),
                );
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
        faults: &mut Faults,
    ) -> Option<&'a Node<'a>> {
        match (self, &node?.kind) {
            (_, NodeKind::Null) => None,
            (Self::Leaf(_), _)
            | (Self::List(_), NodeKind::List(_))
            | (Self::Struct(..) | Self::Map(..), NodeKind::Object(_)) => node,
            (_, NodeKind::Text(text)) if is_null_marker(text.as_bytes()) => None,
            _ => {
                faults.entry(row).or_insert(format!(
                    "column `{path}`: `{}` does not fit the type {}",
                    excerpt(node?.raw),
                    types::name(&self.data_type())
                ));
                None
            }
        }
    }
}

fn read(reading: &Reading, path: &str, texts: &[(Option<&str>, usize)], faults: &mut Faults) -> Result<ArrayRef> {
    let mut failed = Vec::new();
    let array = reading.read(texts.iter().map(|(text, _)| text.map(str::as_bytes)), &mut failed)?;
    for (text, row) in failed.into_iter().map(|index| texts[index]) {
        faults
            .entry(row)
            .or_insert_with(|| misfit(path, text.unwrap_or_default().as_bytes(), reading));
    }
    Ok(array)
}
