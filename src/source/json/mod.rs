//! JSON: an array of objects, single objects, or JSON Lines.
//!
//! A load guesses the columns and their types from the first records, and checks every other as it is read. If one has
//! a new key, or a value that could have led to another choice, the load starts again with a survey of all of them.

mod build;
mod each_record;
mod file;
mod parser;
mod path;
mod plan;
mod reader;
mod records;
mod refusal;
mod shape;
mod sorts;
mod strings;
mod survey;
mod tape;
mod tokens;

pub(super) use self::each_record::{each_record, records_path};
pub(super) use self::path::plain_path;
pub(super) use self::reader::JsonReader;
pub(super) use self::records::Records;
pub(super) use self::shape::Shape;
pub(super) use self::survey::{candidates, open};
