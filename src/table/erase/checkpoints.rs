//! Makes in a Parquet checkpoint the changes that [`LogEditor`] makes in a commit.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, MapArray, RecordBatch, StringArray, StructArray};
use arrow::compute::{cast, nullif};
use arrow::datatypes::DataType;
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use super::log_files::{ActionEdit, LogEditor, LogPass, has_bounds};
use crate::error::Result;
use crate::table::file::without_bounds;
use crate::types::render;

/// The bytes that end a Parquet file: the length of its footer, and the magic number.
const TAIL: usize = 8;

/// The new content of a checkpoint, if a pass changes it. It is as long as the old one if it can be.
pub(super) fn edit_checkpoint(bytes: Bytes, editor: &mut LogEditor, pass: LogPass) -> Result<Option<Vec<u8>>> {
    let size = bytes.len();
    let reader = ParquetRecordBatchReaderBuilder::try_new(bytes)?;
    let schema = reader.schema().clone();
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .build();
    let options = ArrowWriterOptions::new()
        .with_properties(properties)
        .with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)?;
    let mut is_changed = false;
    for batch in reader.build()? {
        let batch = batch?;
        let mut columns = batch.columns().to_vec();
        for (column, field) in columns.iter_mut().zip(schema.fields()) {
            let actions = column
                .as_struct_opt()
                .filter(|_| matches!(field.name().as_str(), "add" | "remove"));
            if let Some(edited) = actions
                .map(|actions| edit_actions(actions, editor, pass))
                .transpose()?
                .flatten()
            {
                is_changed = true;
                *column = Arc::new(edited);
            }
        }
        writer.write(&RecordBatch::try_new(schema.clone(), columns)?)?;
    }
    let content = writer.into_inner()?;
    Ok(is_changed.then(|| padded(content, size)))
}

/// Readers that have listed the file look for its footer by the size that they saw. Nothing points into the gap.
fn padded(mut content: Vec<u8>, size: usize) -> Vec<u8> {
    let tail = content.last_chunk::<TAIL>().and_then(|tail| tail.first_chunk::<4>());
    let footer = tail.map_or(0, |length| u32::from_le_bytes(*length) as usize);
    let footer_start = content.len().saturating_sub(footer + TAIL);
    let gap = size.saturating_sub(content.len());
    content.splice(footer_start..footer_start, vec![0; gap]);
    content
}

fn texts_of(actions: &StructArray, name: &str) -> Result<StringArray> {
    Ok(match actions.column_by_name(name) {
        Some(column) => cast(column, &DataType::Utf8)?.as_string::<i32>().clone(),
        None => StringArray::new_null(actions.len()),
    })
}

/// Gives nothing if none of them changes.
fn edit_actions(actions: &StructArray, editor: &mut LogEditor, pass: LogPass) -> Result<Option<StructArray>> {
    let (paths, stats) = (texts_of(actions, "path")?, texts_of(actions, "stats")?);
    let partitions = actions.column_by_name("partitionValues");
    let parsed_stats = actions.column_by_name("stats_parsed");
    let mut edits = Vec::new();
    for (row, (path, stats)) in paths.iter().zip(&stats).enumerate() {
        let mut edit = ActionEdit::default();
        if let Some(path) = path.filter(|_| actions.is_valid(row)) {
            let values = partitions.map(|values| render::value(values, row)).transpose()?;
            edit = editor.edit_for(path, &values.unwrap_or_default());
        }
        edit.drops_bounds &= stats.is_some_and(has_bounds) || parsed_stats.is_some_and(|stats| stats.is_valid(row));
        edit.new_path = edit.new_path.filter(|_| pass != LogPass::Redact);
        edits.push(edit);
    }
    let drops_bounds: BooleanArray = edits.iter().map(|edit| Some(edit.drops_bounds)).collect();
    let is_renamed: BooleanArray = edits.iter().map(|edit| Some(edit.new_path.is_some())).collect();
    if drops_bounds.true_count() + is_renamed.true_count() == 0 {
        return Ok(None);
    }
    let new_paths = edits
        .iter()
        .zip(&paths)
        .map(|(edit, path)| edit.new_path.as_deref().or(path));
    let new_stats = edits.iter().zip(&stats).map(|(edit, stats)| match stats {
        Some(stats) if edit.drops_bounds => without_bounds(stats),
        stats => stats.map(String::from),
    });
    let (new_paths, new_stats): (StringArray, StringArray) = (new_paths.collect(), new_stats.collect());
    let mut columns = Vec::new();
    for (field, column) in actions.fields().iter().zip(actions.columns()) {
        columns.push(match field.name().as_str() {
            "path" => cast(&new_paths, field.data_type())?,
            "stats" => cast(&new_stats, field.data_type())?,
            "stats_parsed" => nullif(column, &drops_bounds)?,
            "partitionValues_parsed" => nullif(column, &is_renamed)?,
            "partitionValues" => without_values(column, &is_renamed)?,
            _ => column.clone(),
        });
    }
    Ok(Some(StructArray::try_new(
        actions.fields().clone(),
        columns,
        actions.nulls().cloned(),
    )?))
}

/// The maps, with nulls for all the values in some rows.
fn without_values(column: &ArrayRef, rows: &BooleanArray) -> Result<ArrayRef> {
    let Some(maps) = column.as_map_opt() else {
        return Ok(column.clone());
    };
    let (field, offsets, entries, nulls, is_sorted) = maps.clone().into_parts();
    let mut is_erased = vec![false; entries.len()];
    for row in rows.values().set_indices() {
        is_erased[offsets[row] as usize..offsets[row + 1] as usize].fill(true);
    }
    let columns = vec![maps.keys().clone(), nullif(maps.values(), &is_erased.into())?];
    let entries = StructArray::try_new(entries.fields().clone(), columns, None)?;
    Ok(Arc::new(MapArray::try_new(field, offsets, entries, nulls, is_sorted)?))
}
