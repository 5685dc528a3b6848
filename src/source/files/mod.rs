//! The files of a source: finding them, reading their bytes, and knowing which of them a table has loaded.

mod blob;
mod buckets;
mod document;
mod find;
mod folders;
mod hashing;
mod http;
mod identity;
mod lines;
mod loaded;
mod log_names;
mod originals;
mod rotation;
mod source_file;
mod writers;

pub(crate) use self::blob::CHANGED_MEANWHILE;
pub(super) use self::blob::{Blob, Fetched};
pub(super) use self::document::{Document, Window};
pub(super) use self::find::{find, recover};
pub(super) use self::folders::{Folders, OverruledFolders, count_overruled};
#[cfg(feature = "cluster")]
pub(crate) use self::hashing::HashFiles;
pub(super) use self::hashing::hash_remotely;
pub(super) use self::http::fetch;
pub(super) use self::identity::{drop_links, find_moves};
pub(super) use self::lines::FileLines;
pub(crate) use self::loaded::has_loaded_parts;
pub(super) use self::loaded::{LoadedFile, LoadedFiles};
pub(crate) use self::originals::OriginalFile;
pub(super) use self::rotation::{drop_strangers, rotated_beside, set_copies_aside};
pub(super) use self::source_file::{FileStatus, SourceFile};
pub(super) use self::writers::Writers;
