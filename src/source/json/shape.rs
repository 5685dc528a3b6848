//! What was seen at each place in the records, and from that, how to read it.

use std::collections::{HashMap, HashSet};

use arrow::datatypes::{DataType, Fields};

use super::build::ColumnPlan;
use super::node::{Node, NodeKind};
use crate::error::Result;
use crate::source::evidence::{Candidates, Evidence};
use crate::source::typing::TypeChooser;
use crate::source::{limits, names};
use crate::text::number::special_double;
use crate::text::reading::{Chooser, Reading, is_null_marker};
use crate::types;
use crate::types::names::same_name;

#[derive(Default)]
pub(crate) struct Shape {
    /// Of the numbers, booleans and strings.
    evidence: Evidence,
    bare: u64,
    /// Strings that could not stand for a missing or special number.
    texts: u64,
    element: Option<Box<Shape>>,
    is_object: bool,
    /// By their exact spelling, in the order first seen.
    members: Vec<(String, Shape)>,
    places: HashMap<String, usize>,
    /// Whether one object has had two keys that differ only in case, which then cannot be one column.
    minds_case: bool,
    /// Whether any two of `members` differ only in case.
    has_variants: bool,
    folded: HashSet<String>,
}

impl Shape {
    fn member(&mut self, key: &str) -> Result<&mut Self> {
        let place = match self.places.get(key) {
            Some(place) => *place,
            None => {
                limits::check_columns(self.members.len() + 1)?;
                self.has_variants |= !self.folded.insert(key.to_lowercase());
                self.places.insert(key.into(), self.members.len());
                self.members.push((key.into(), Self::default()));
                self.members.len() - 1
            }
        };
        Ok(&mut self.members[place].1)
    }

    pub(super) fn observe(&mut self, node: &Node, place: (usize, u64), candidates: &Candidates) -> Result<()> {
        match &node.kind {
            NodeKind::Null => {}
            NodeKind::Bare | NodeKind::Text(_) => {
                let text = node.text().as_bytes();
                let stands_in = is_null_marker(text)
                    || special_double(text).is_some()
                    || candidates.nulls.iter().any(|null| null.as_bytes() == text);
                self.bare += u64::from(matches!(node.kind, NodeKind::Bare));
                self.texts += u64::from(matches!(node.kind, NodeKind::Text(_)) && !stands_in);
                self.evidence.observe(text, place, candidates);
            }
            NodeKind::List(items) => {
                let element = self.element.get_or_insert_default();
                items
                    .iter()
                    .try_for_each(|item| element.observe(item, place, candidates))?;
            }
            NodeKind::Object(members) => {
                self.is_object = true;
                members
                    .iter()
                    .try_for_each(|(key, value)| self.member(key)?.observe(value, place, candidates))?;
                if self.has_variants && !self.minds_case {
                    let mut folded = HashSet::new();
                    self.minds_case = !members.iter().all(|(key, _)| folded.insert(key.to_lowercase()));
                }
            }
        }
        Ok(())
    }

    pub fn merge(&mut self, other: Self, lines_before: u64) -> Result<()> {
        self.evidence.merge(other.evidence, lines_before);
        self.bare += other.bare;
        self.texts += other.texts;
        self.is_object |= other.is_object;
        self.minds_case |= other.minds_case;
        other
            .element
            .into_iter()
            .try_for_each(|element| self.element.get_or_insert_default().merge(*element, lines_before))?;
        other
            .members
            .into_iter()
            .try_for_each(|(key, member)| self.member(&key)?.merge(member, lines_before))
    }

    pub(super) fn has_members(&self) -> bool {
        !self.members.is_empty()
    }

    /// `path` names the place, and `existing` is its type in the table.
    pub(super) fn plan(
        mut self,
        path: &str,
        existing: Option<&DataType>,
        chooser: &mut TypeChooser,
    ) -> Result<ColumnPlan> {
        let scalars = self.bare + self.texts > 0;
        let text = || {
            ColumnPlan::Leaf(Reading {
                nulls: chooser.context.options.nulls.clone(),
                ..Reading::new(DataType::Utf8, Chooser::Table)
            })
        };
        let declared =
            chooser.context.declared(path).is_some() || (chooser.context.options.all_text && !path.is_empty());
        Ok(match existing.filter(|_| !declared) {
            Some(DataType::Struct(fields)) => self.plan_members(path, fields, chooser)?,
            Some(DataType::List(element)) => ColumnPlan::List(Box::new(self.element.unwrap_or_default().plan(
                path,
                Some(element.data_type()),
                chooser,
            )?)),
            Some(DataType::Map(entries, _)) => {
                let (key, value) = types::map_parts(entries)?;
                let mut values = Self::default();
                self.members
                    .into_iter()
                    .try_for_each(|(_, member)| values.merge(member, 0))?;
                ColumnPlan::Map(
                    Reading::new(key.clone(), Chooser::Table),
                    Box::new(values.plan(path, Some(value), chooser)?),
                )
            }
            None if !declared && self.has_members() && !scalars && self.element.is_none() => {
                self.plan_members(path, &Fields::empty(), chooser)?
            }
            None if !declared && !self.is_object && !scalars && self.element.is_some() => {
                ColumnPlan::List(Box::new(self.element.unwrap_or_default().plan(path, None, chooser)?))
            }
            None if !declared && (self.is_object || self.element.is_some() || (self.bare > 0 && self.texts > 0)) => {
                if scalars || self.element.is_some() {
                    chooser.findings.warnings.push(format!("`{path}` holds values of several kinds, so it is text, with JSON for those that are not strings; --types can choose another type"));
                }
                ColumnPlan::Leaf(Reading {
                    nulls: chooser.context.options.nulls.clone(),
                    ..Reading::new(DataType::Utf8, Chooser::Table)
                })
            }
            existing => {
                // JSON has numbers and booleans of its own, so a string that looks like one is meant as a string.
                if self.bare == 0 && existing.is_none() && !declared {
                    (self.evidence.numbers, self.evidence.booleans, self.evidence.specials) = Default::default();
                }
                if existing == Some(&DataType::Utf8) {
                    text()
                } else {
                    ColumnPlan::Leaf(chooser.decide(path, &self.evidence, existing)?.reading)
                }
            }
        })
    }

    pub(super) fn plan_members(self, path: &str, existing: &Fields, chooser: &mut TypeChooser) -> Result<ColumnPlan> {
        let (mut columns, mut keys): (Vec<(String, Shape)>, HashMap<String, usize>) = Default::default();
        let merges = self.has_variants && !self.minds_case;
        for (key, member) in self.members {
            let twin = if merges {
                columns.iter().position(|(known, _)| same_name(known, &key))
            } else {
                None
            };
            keys.insert(key.clone(), twin.unwrap_or(columns.len()));
            match twin {
                Some(twin) => columns[twin].1.merge(member, 0)?,
                None => columns.push((key, member)),
            }
        }
        let options = &chooser.context.options;
        let (names, flatten) = (
            names::distinct(columns.iter().map(|(key, _)| key), options.clean_names),
            options.flatten,
        );
        let mut fields = Vec::new();
        for (name, (_, member)) in names.into_iter().zip(columns) {
            let inner = if path.is_empty() {
                name.clone()
            } else {
                format!("{path}{}{name}", if flatten { '_' } else { '.' })
            };
            let known = existing.iter().find(|field| same_name(field.name(), &name));
            let known = known.or_else(|| crate::types::names::find(chooser.context.expected.as_ref()?, &inner));
            fields.push((
                name,
                member.plan(&inner, known.map(|field| field.data_type()), chooser)?,
            ));
        }
        // A struct needs a field even where no record has one.
        for field in existing.iter().take(usize::from(fields.is_empty())) {
            fields.push((
                field.name().clone(),
                Self::default().plan(path, Some(field.data_type()), chooser)?,
            ));
        }
        Ok(ColumnPlan::Struct(fields, keys))
    }
}
