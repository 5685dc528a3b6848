//! Replacing some rows of a table by others: what every update, delete and upsert comes down to.
//!
//! A write selects rows, and gives the rows that take their place. How that is stored depends on the table: its files
//! are written again or get deletion vectors, change files are written if it has a change feed, and rows keep their ids
//! if it tracks them. For all of that, each selected row carries its address and a hash of its values through the write.

mod combine;
mod found;
mod replace;
mod selected;
mod tracker;

pub(crate) use self::combine::prepend_change;
pub(crate) use self::found::{FoundRows, column_names, equals_one_of, hashes_of};
pub(crate) use self::replace::replace_rows;
pub(crate) use self::selected::{ADDRESS, SelectedRows};
