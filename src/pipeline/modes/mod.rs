//! Write modes: what new rows do to the rows that a table has.

mod append;
mod full_refresh;
mod history;
mod in_place;
mod interface;
mod merge;
mod overwrite;
mod replace_where;
mod sequence;
mod upsert;

use self::append::Append;
use self::full_refresh::FullRefresh;
use self::history::History;
pub(super) use self::history::with_validity;
pub(super) use self::in_place::InPlace;
pub(super) use self::interface::{ModeContext, WriteMode};
use self::overwrite::Overwrite;
pub(super) use self::replace_where::ReplaceWhere;
use self::upsert::Upsert;
use super::job::Mode;
use crate::table::commit::BaseVersion;

/// The mode in which the rows of a job's source go into the table.
pub(super) fn for_load<'a>(context: ModeContext<'a>) -> Box<dyn WriteMode + 'a> {
    match (context.job.mode(), &context.job.write.replace_where) {
        (Mode::Append, _) => Box::new(Append::new(context)),
        (Mode::Overwrite, None) => Box::new(Overwrite::new(context)),
        (Mode::Overwrite, Some(condition)) => Box::new(ReplaceWhere::condition(context, condition)),
        (Mode::Upsert, _) => Box::new(Upsert::new(context)),
        (Mode::History, _) => Box::new(History::new(context)),
    }
}

/// The mode that leaves the table as a first run of the job would.
pub(super) fn for_full_refresh<'a>(context: ModeContext<'a>) -> Box<dyn WriteMode + 'a> {
    let no_table = BaseVersion {
        table: None,
        progress: Default::default(),
    };
    let old = context.base.table.clone();
    Box::new(FullRefresh::new(
        for_load(ModeContext {
            base: no_table,
            ..context
        }),
        old,
    ))
}
