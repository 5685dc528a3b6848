//! Parsed JSON records as one flat list of values. Numbers are still text, so that no digit is lost before a type is
//! chosen.

use std::borrow::Cow;

use crate::text::CellBytes;

/// The position of a node in its tape.
pub(super) type NodeId = u32;

/// A null that stands for every value that is not there.
pub(super) const ABSENT: NodeId = 0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum NodeKind {
    Null,
    /// A number or a boolean.
    Bare,
    Text,
    /// A string with escapes. The next node has the place of its content in [`Tape::unescaped`].
    EscapedText,
    List,
    Object,
}

/// A value. Those within it follow it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Node {
    pub kind: NodeKind,
    /// Its bytes, as it was written.
    pub start: u32,
    pub end: u32,
    /// The position of its key in [`Tape::keys`], if it is a member of an object.
    pub key: u32,
    /// The first node that is not part of it.
    pub after: NodeId,
}

impl Node {
    pub fn is_text(&self) -> bool {
        matches!(self.kind, NodeKind::Text | NodeKind::EscapedText)
    }
}

pub(super) struct Tape<'a> {
    pub text: &'a [u8],
    pub nodes: Vec<Node>,
    /// A name has one entry for each place in the records where it is a key.
    pub keys: Vec<Cow<'a, str>>,
    pub unescaped: Vec<u8>,
}

impl<'a> Tape<'a> {
    #[inline(always)]
    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }

    /// The items of a list or the members of an object. [`ABSENT`] has none.
    #[inline(always)]
    pub fn within(&self, id: NodeId) -> impl Iterator<Item = NodeId> + use<'_, 'a> {
        let end = self.node(id).after;
        let mut next = id + 1;
        std::iter::from_fn(move || {
            let own = next;
            (own < end).then(|| {
                next = self.node(own).after;
                own
            })
        })
    }

    pub fn key(&self, member: NodeId) -> &str {
        &self.keys[self.node(member).key as usize]
    }

    /// A value as it was written.
    pub fn raw(&self, id: NodeId) -> &[u8] {
        let node = self.node(id);
        &self.text[node.start as usize..node.end as usize]
    }

    /// A string's content, and anything else as JSON. Nothing for a null.
    #[inline(always)]
    pub fn value(&self, id: NodeId) -> Option<CellBytes<'_>> {
        let node = self.node(id);
        let (bytes, start, end) = match node.kind {
            NodeKind::Null => return None,
            NodeKind::EscapedText => (&self.unescaped[..], self.node(id + 1).start, self.node(id + 1).end),
            kind => {
                let quote = u32::from(kind == NodeKind::Text);
                (self.text, node.start + quote, node.end - quote)
            }
        };
        Some(CellBytes {
            onward: &bytes[start as usize..],
            length: (end - start) as usize,
        })
    }

    /// The bytes of [`Self::value`].
    #[inline(always)]
    pub fn content(&self, id: NodeId) -> &[u8] {
        self.value(id).map_or(&[], CellBytes::text)
    }
}
