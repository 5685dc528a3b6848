//! Writes the Iceberg metadata of one version.

use futures::FutureExt;
use serde::Serialize;
use serde_json::json;
use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_128};

use super::file_check::{check_files, rewrite_hint};
use super::folder::{MetadataFolder, metadata_name, new_avro_name};
use super::manifest::ManifestWriter;
use super::manifest_list::{WrittenManifest, encode_manifest_list};
use super::metadata::{MetadataContent, SyncRecord};
use super::schema::{FieldIds, IcebergSchema};
use crate::error::{At, Error, ErrorKind, Result};
use crate::table::file::DataFile;
use crate::table::{Table, Version, branches};
use crate::text::counted;

/// So many metadata files stay, for the readers that are in the middle of a query.
const KEPT: u64 = 20;
/// The average number of data files in a manifest.
const FILES_IN_A_MANIFEST: u64 = 128;
const MOST_TRIES: usize = 200;

/// What `iceberg sync` has done.
#[derive(Serialize)]
pub(crate) struct IcebergSynced {
    pub table: String,
    /// The Delta version that Iceberg's readers see.
    pub version: Version,
    /// The path or URL of the metadata file.
    pub metadata: String,
    pub files: u64,
    pub rows: u64,
    /// False if the metadata was up to date.
    pub changed: bool,
    pub dry_run: bool,
    pub warnings: Vec<String>,
}

impl Table {
    /// Makes Iceberg's readers see this version, or a later one if another sync has got further.
    pub(crate) async fn sync_iceberg(&self) -> Result<IcebergSynced> {
        branches::require_main_line(&self.location, "iceberg sync")?;
        let location = &self.location;
        let mut table = self.clone();
        for _ in 0..MOST_TRIES {
            let folder = MetadataFolder::list(location).await?;
            let mut earlier = earlier_record(&table, &folder).await?;
            if earlier
                .as_ref()
                .is_some_and(|earlier| earlier.version > table.version || earlier.table_id != table.id())
            {
                table = Table::newest(&self.session, location).boxed().await?.unwrap_or(table);
            }
            earlier = earlier.filter(|earlier| earlier.table_id == table.id());
            let Some(synced) = sync_after(&table, &folder, earlier.as_deref()).boxed().await? else {
                tracing::debug!("another sync of {location} was first: looking again");
                continue;
            };
            let folder = MetadataFolder::with_current_hint(location).await?;
            if synced.changed && folder.newest() > KEPT {
                folder.delete_before(folder.newest() + 1 - KEPT).await?;
            }
            return Ok(synced);
        }
        let error = Error::new(
            ErrorKind::Conflict,
            format!("other syncs of {location} kept being first"),
        );
        Err(error.with_hint("it is safe to run this again"))
    }
}

/// The record of the last sync, unless there is none to build on.
async fn earlier_record(table: &Table, folder: &MetadataFolder<'_>) -> Result<Option<Box<SyncRecord>>> {
    let foreign = match (folder.foreign_metadata(), folder.read(folder.newest()).await?) {
        (Some(name), _) => name.clone(),
        (None, MetadataContent::Foreign) => metadata_name(folder.newest()),
        (None, MetadataContent::Synced(record)) => return Ok(Some(record)),
        (None, MetadataContent::Unusable) => return Ok(None),
    };
    let error = Error::unsupported(format!(
        "{} is another program's Iceberg metadata",
        table.location.describe(&foreign)
    ));
    Err(error.with_hint("let that program keep it up to date, or move the folder metadata/ away"))
}

/// Creates the metadata file after the newest in `folder`, if one is needed. Gives nothing if another sync was first.
async fn sync_after(
    table: &Table,
    folder: &MetadataFolder<'_>,
    earlier: Option<&SyncRecord>,
) -> Result<Option<IcebergSynced>> {
    refuse_deletion_vectors(table)?;
    let no_ids = FieldIds::default();
    let schema =
        IcebergSchema::of(&table.layout, earlier.map_or(&no_ids, |earlier| &earlier.ids)).at(&table.location)?;
    let mut record = new_record(table, &schema, earlier);
    let writer = ManifestWriter {
        table,
        schema: &schema,
        schema_id: record.schema_id,
        spec_id: record.spec_id,
        snapshot_id: record.snapshot_id,
    };
    let number = folder.newest() + 1;
    let reusable = earlier.iter().flat_map(|earlier| &earlier.manifests);
    let reusable: Vec<&WrittenManifest> = reusable
        .filter(|manifest| folder.names.contains(&manifest.name))
        .collect();
    let mut files: Vec<DataFile> = table.files.to_vec();
    files.sort_by(|a, b| (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path)));
    for run in runs(&files) {
        let digest = files_digest(&record.layout_digest, run);
        let written = reusable.iter().find(|manifest| manifest.digest == digest).copied();
        record.manifests.push(match written {
            Some(written) => written.clone(),
            None => write_manifest(&writer, run, digest, number).boxed().await?,
        });
    }
    if let Some(earlier) =
        earlier.filter(|earlier| is_same(earlier, &record) && folder.names.contains(&earlier.manifest_list))
    {
        return report(table, earlier, folder.newest(), false).map(Some);
    }
    record.manifest_list = new_avro_name(number, "list");
    let header = vec![
        ("snapshot-id", record.snapshot_id.to_string()),
        ("sequence-number", number.to_string()),
        ("format-version", "2".into()),
    ];
    let list = encode_manifest_list(&table.location, &record.manifests, record.spec_id, header)?;
    table.location.write(&record.manifest_list, list).await?;
    let metadata = record.metadata_json(&writer, number)?.to_string();
    // The files of a sync that loses are left to expire: the store's own retry may have lost to our first try.
    if !table.location.create(&metadata_name(number), metadata).await? {
        return Ok(None);
    }
    // Creating a file is not enough of a test once old ones have been deleted.
    let now = MetadataFolder::list(&table.location).await?;
    if now.newest() > number {
        return Ok(None);
    }
    tracing::info!("wrote {} for {table}", metadata_name(number));
    report(table, &record, number, true).map(Some)
}

/// A record that has no manifests yet. The ids of the schema and of the partition spec go up when those change.
fn new_record(table: &Table, schema: &IcebergSchema, earlier: Option<&SyncRecord>) -> SyncRecord {
    let partition_fields = schema.partition_json();
    let layout = json!([
        table.location.canonical(),
        table.layout.metadata.schema_string,
        schema.fields_json(),
        partition_fields
    ]);
    let layout_digest = format!("{:032x}", xxh3_128(layout.to_string().as_bytes()));
    SyncRecord {
        table_id: table.id().into(),
        version: table.version,
        snapshot_id: rand::random_range(1..i64::MAX),
        schema_id: earlier.map_or(0, |earlier| {
            earlier.schema_id + i64::from(earlier.layout_digest != layout_digest)
        }),
        spec_id: earlier.map_or(0, |earlier| {
            earlier.spec_id + i64::from(earlier.partition_fields != partition_fields)
        }),
        last_partition_id: schema
            .last_partition_id()
            .max(earlier.map_or(0, |earlier| earlier.last_partition_id)),
        layout_digest,
        partition_fields,
        ids: schema.ids.clone(),
        manifest_list: String::new(),
        manifests: Vec::new(),
    }
}

/// The files of each manifest. A file's own name says whether it is the last, so a commit changes only the manifests
/// of the files that it adds or removes.
fn runs(files: &[DataFile]) -> Vec<&[DataFile]> {
    let is_last = |file: &DataFile| xxh3_64(file.path.as_bytes()).is_multiple_of(FILES_IN_A_MANIFEST);
    files.split_inclusive(is_last).collect()
}

fn files_digest(layout_digest: &str, files: &[DataFile]) -> String {
    let mut hash = Xxh3::new();
    hash.update(layout_digest.as_bytes());
    for file in files {
        hash.update(
            json!([file.path, file.size, file.partition_values, file.stats])
                .to_string()
                .as_bytes(),
        );
    }
    format!("{:032x}", hash.digest128())
}

fn is_same(earlier: &SyncRecord, new: &SyncRecord) -> bool {
    let names = |record: &SyncRecord| -> Vec<String> {
        record.manifests.iter().map(|manifest| manifest.name.clone()).collect()
    };
    earlier.version == new.version && earlier.layout_digest == new.layout_digest && names(earlier) == names(new)
}

async fn write_manifest(
    writer: &ManifestWriter<'_>,
    files: &[DataFile],
    digest: String,
    number: u64,
) -> Result<WrittenManifest> {
    let checked = check_files(writer.table, &writer.schema.columns, files).await?;
    let content = writer.encode(files, &checked.rows)?;
    let manifest = WrittenManifest {
        name: new_avro_name(number, "manifest"),
        digest,
        bytes: content.len() as u64,
        files: files.len() as u64,
        rows: checked.rows.iter().sum(),
        snapshot_id: writer.snapshot_id,
        sequence_number: number,
        other_names: checked.other_names,
        has_unusual_parts: checked.has_unusual_parts,
    };
    writer.table.location.write(&manifest.name, content).await?;
    Ok(manifest)
}

fn way_out_of_deletion_vectors(table: &Table) -> String {
    let location = &table.location;
    format!("`limno property set {location} delta.enableDeletionVectors=false`, then `limno optimize {location}`")
}

fn refuse_deletion_vectors(table: &Table) -> Result<()> {
    let count = table.files.iter().filter(|file| file.deletion_vector.is_some()).count() as u64;
    if count == 0 {
        return Ok(());
    }
    let error = Error::unsupported(format!(
        "{table} has deletion vectors on {}, and Iceberg's readers would return the deleted rows",
        counted(count, "file")
    ));
    Err(error.with_hint(format!("remove them with {}", way_out_of_deletion_vectors(table))))
}

fn report(table: &Table, record: &SyncRecord, number: u64, changed: bool) -> Result<IcebergSynced> {
    let mut warnings = Vec::new();
    if changed && table.layout.has_deletion_vectors() {
        warnings.push(format!(
            "{} has deletion vectors turned on, and cannot be synced to Iceberg once it has any; turn them off with {}",
            table.location,
            way_out_of_deletion_vectors(table)
        ));
    }
    if changed && record.manifests.iter().any(|manifest| manifest.has_unusual_parts) {
        warnings.push(format!(
            "files of {} have lists or maps in a form that some of Iceberg's readers cannot read; {}",
            table.location,
            rewrite_hint(table)
        ));
    }
    Ok(IcebergSynced {
        table: table.location.to_string(),
        version: record.version,
        metadata: table.location.absolute(&metadata_name(number))?,
        files: record.files(),
        rows: record.rows(),
        changed,
        dry_run: table.session.is_dry_run(),
        warnings,
    })
}
