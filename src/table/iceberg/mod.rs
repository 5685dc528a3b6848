//! Iceberg metadata, in format version 2, over a table's own data files.
//!
//! Each `metadata/vN.metadata.json` has one snapshot, of one Delta version. A sync creates the file after the newest,
//! if that is absent, so a higher number never has an older version. It reuses the manifests that have not changed.

mod avro;
mod file_check;
mod folder;
mod manifest;
mod manifest_list;
mod metadata;
mod name_mapping;
mod schema;
mod sync;
mod upkeep;
mod values;

pub(super) use self::folder::is_iceberg_file;
pub(super) use self::upkeep::{
    forget_old_versions, forget_versions, sync_after_commit, sync_if_present, synced_version,
};
