//! What was seen at each place in the records.

use std::collections::{HashMap, HashSet};

use super::records::Records;
use super::sorts::ValueSorts;
use super::tape::{NodeId, NodeKind, Tape};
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

impl Records {
    /// What the records that can be read hold.
    pub(in crate::source) fn survey(&self, document: usize, candidates: &Candidates) -> Result<Shape> {
        let (tape, roots) = self.parse();
        let mut observer = ShapeObserver {
            tape: &tape,
            candidates,
            positions: vec![0; tape.keys.len()],
        };
        let mut shape = Shape::default();
        for (root, (_, line)) in roots.into_iter().zip(&self.records) {
            observer.observe(&mut shape, root, ValuePlace { document, line: *line })?;
        }
        Ok(shape)
    }
}

/// Adds the values of one tape to one shape.
struct ShapeObserver<'a> {
    tape: &'a Tape<'a>,
    candidates: &'a Candidates,
    /// For each of the tape's keys, the position that it last had among the members of a shape.
    positions: Vec<usize>,
}

impl ShapeObserver<'_> {
    fn observe(&mut self, shape: &mut Shape, value: NodeId, place: ValuePlace) -> Result<()> {
        let Self { tape, candidates, .. } = *self;
        let text = tape.content(value);
        match tape.node(value).kind {
            NodeKind::Null => {}
            NodeKind::Bare => {
                shape.bare += 1;
                shape.evidence.observe(text, ValueKind::Typed, place, candidates);
            }
            NodeKind::Text | NodeKind::EscapedText => {
                shape.texts += u64::from(!candidates.is_null(text) && special_double(text).is_none());
                shape.evidence.observe(text, ValueKind::Text, place, candidates);
            }
            NodeKind::List => {
                let element = shape.element.get_or_insert_default();
                for item in tape.within(value) {
                    self.observe(element, item, place)?;
                }
            }
            NodeKind::Object => {
                shape.objects += 1;
                for member in tape.within(value) {
                    let key = tape.key(member);
                    let last = &mut self.positions[tape.node(member).key as usize];
                    if shape.members.get(*last).is_none_or(|(known, _)| known != key) {
                        *last = shape.position(key)?;
                    }
                    let position = *last;
                    self.observe(&mut shape.members[position].1, member, place)?;
                }
                if shape.has_variants && !shape.minds_case {
                    let mut folded = HashSet::new();
                    shape.minds_case = !tape
                        .within(value)
                        .all(|member| folded.insert(tape.key(member).to_lowercase()));
                }
            }
        }
        Ok(())
    }
}

impl Shape {
    /// The position of a key among the members. A new one is added.
    fn position(&mut self, key: &str) -> Result<usize> {
        if let Some(position) = self.places.get(key) {
            return Ok(*position);
        }
        limits::check_columns(self.members.len() + 1)?;
        self.has_variants |= !self.folded.insert(key.to_lowercase());
        self.places.insert(key.into(), self.members.len());
        self.members.push((key.into(), Self::default()));
        Ok(self.members.len() - 1)
    }

    pub(super) fn sorts(&self) -> ValueSorts {
        ValueSorts::of([
            (ValueSorts::BARE, self.bare > 0),
            (ValueSorts::TEXT, self.texts > 0),
            (ValueSorts::SPECIAL, self.evidence.specials > 0),
            (ValueSorts::MARKER, self.evidence.markers.count > 0),
            (ValueSorts::AMOUNT, self.evidence.amounts.count > 0),
            (ValueSorts::LIST, self.element.is_some()),
            (ValueSorts::EMPTY_OBJECT, self.objects > 0),
            (ValueSorts::OBJECT, !self.members.is_empty()),
        ])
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
            let position = self.position(&key)?;
            self.members[position].1.merge(member, lines_before)?;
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
