//! What was seen at each place in the records.

use std::collections::{HashMap, HashSet};

use super::node::{Node, NodeKind};
use crate::error::Result;
use crate::source::candidates::Candidates;
use crate::source::evidence::{Evidence, ValueKind, ValuePlace};
use crate::source::limits;
use crate::text::number::special_double;

#[derive(Default)]
pub(crate) struct Shape {
    /// Of the numbers, booleans and strings.
    pub(super) evidence: Evidence,
    /// Numbers and booleans.
    pub(super) bare: u64,
    /// Strings that could not stand for a missing or special number.
    pub(super) texts: u64,
    pub(super) element: Option<Box<Shape>>,
    pub(super) objects: u64,
    /// By their exact spelling, in the order first seen.
    pub(super) members: Vec<(String, Shape)>,
    places: HashMap<String, usize>,
    /// Whether one object has had two keys that differ only in case, which then cannot be one column.
    pub(super) minds_case: bool,
    /// Whether any two of `members` differ only in case.
    pub(super) has_variants: bool,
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

    pub(super) fn observe(&mut self, node: &Node, place: ValuePlace, candidates: &Candidates) -> Result<()> {
        match &node.kind {
            NodeKind::Null => {}
            NodeKind::Bare => {
                self.bare += 1;
                self.evidence
                    .observe(node.raw.as_bytes(), ValueKind::Typed, place, candidates);
            }
            NodeKind::Text(text) => {
                let text = text.as_bytes();
                self.texts += u64::from(!candidates.is_null(text) && special_double(text).is_none());
                self.evidence.observe(text, ValueKind::Text, place, candidates);
            }
            NodeKind::List(items) => {
                let element = self.element.get_or_insert_default();
                for item in items {
                    element.observe(item, place, candidates)?;
                }
            }
            NodeKind::Object(members) => {
                self.objects += 1;
                for (key, value) in members {
                    self.member(key)?.observe(value, place, candidates)?;
                }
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
        self.objects += other.objects;
        self.minds_case |= other.minds_case;
        if let Some(element) = other.element {
            self.element.get_or_insert_default().merge(*element, lines_before)?;
        }
        for (key, member) in other.members {
            self.member(&key)?.merge(member, lines_before)?;
        }
        Ok(())
    }

    /// Whether nothing but nulls and empty objects has been seen here.
    pub(super) fn has_no_value(&self) -> bool {
        self.bare + self.texts == 0 && self.evidence.specials == 0 && self.element.is_none() && self.members.is_empty()
    }

    /// The path of the longest list of objects within a record, and its length.
    pub(super) fn longest_list(&self) -> Option<(String, u64)> {
        let within = |(key, member): &(String, Self)| match &member.element {
            Some(element) => (!element.members.is_empty()).then(|| (key.clone(), element.objects)),
            None => member
                .longest_list()
                .map(|(path, length)| (format!("{key}.{path}"), length)),
        };
        self.members.iter().filter_map(within).max_by_key(|(_, length)| *length)
    }
}
