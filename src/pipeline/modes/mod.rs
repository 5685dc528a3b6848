//! Write modes: what new rows do to the rows that a table has.

mod append;
mod in_place;
mod interface;
mod overwrite;
mod upsert;

use self::append::Append;
pub(super) use self::in_place::InPlace;
pub(super) use self::interface::WriteMode;
use self::overwrite::Overwrite;
use self::upsert::Upsert;
use super::job::{Job, Mode};
use crate::table::commit::BaseVersion;

/// The mode in which the rows of a job's source go into the table.
pub(super) fn for_load<'a>(job: &'a Job, base: &'a BaseVersion) -> Box<dyn WriteMode + 'a> {
    match job.mode() {
        Mode::Append => Box::new(Append::new(base)),
        Mode::Overwrite => Box::new(Overwrite::new(job, base)),
        Mode::Upsert => Box::new(Upsert::new(job, base)),
    }
}
