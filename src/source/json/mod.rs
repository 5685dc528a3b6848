//! JSON: an array of objects, single objects, or JSON Lines. Any record may bring a new key, so all are surveyed first.

mod build;
mod each_record;
mod node;
mod path;
mod plan;
mod reader;
mod records;
mod shape;

pub(super) use self::each_record::{each_record, records_path};
pub(super) use self::path::plain_path;
#[cfg(feature = "kafka")]
pub(super) use self::reader::candidates;
pub(super) use self::reader::{JsonReader, open};
#[cfg(feature = "kafka")]
pub(super) use self::records::Records;
#[cfg(feature = "kafka")]
pub(super) use self::shape::Shape;
