//! The kinds of stream, by their URLs.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum StreamKind {
    Kafka,
    Kinesis,
    PubSub,
}

impl StreamKind {
    pub fn of(reference: &str) -> Option<Self> {
        match reference.split_once("://")?.0 {
            "kafka" => Some(Self::Kafka),
            "kinesis" => Some(Self::Kinesis),
            "pubsub" => Some(Self::PubSub),
            _ => None,
        }
    }

    /// Whether a query, or a part of one, may name a stream.
    pub fn is_mentioned_in(text: &str) -> bool {
        let mut schemes = text.split(|letter: char| !letter.is_ascii_alphabetic() && !":/".contains(letter));
        schemes.any(|start| Self::of(start).is_some())
    }

    pub fn is_kind_of(self, reference: &str) -> bool {
        Self::of(reference) == Some(self)
    }
}
