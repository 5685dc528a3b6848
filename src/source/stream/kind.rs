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

    pub fn is_kind_of(self, reference: &str) -> bool {
        Self::of(reference) == Some(self)
    }
}
