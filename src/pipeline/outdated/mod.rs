//! Takes out of a table what it made of a line that was still being written, once that line is complete.
//!
//! Nothing marks such a row when it is loaded, since most last lines without an ending are whole. The line is read again
//! as it was then, and put through the steps that the log has for it. What comes out is looked for by its values.

mod difference;
mod history;
mod keyed;
mod rejects;
mod start_over;
mod trace;
mod undo;

pub(super) use self::start_over::can_start_over;
pub(super) use self::trace::may_pass;
pub(super) use self::undo::Undo;
