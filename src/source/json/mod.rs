//! JSON: an array of objects, single objects, or JSON Lines. Any record may bring a new key, so all are surveyed first.

mod build;
mod node;
mod path;
mod plan;
mod reader;
mod records;
mod shape;

#[cfg(feature = "kafka")]
pub(super) use self::reader::candidates;
pub(super) use self::reader::{JsonReader, open};
#[cfg(feature = "kafka")]
pub(super) use self::records::Records;
#[cfg(feature = "kafka")]
pub(super) use self::shape::Shape;
