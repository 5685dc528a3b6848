//! Publishing a branch: its rows, columns, progress and rejects become one commit on its table.

mod commit;
mod progress;
mod rejects;

pub use self::commit::Publish;
