//! Finds some rows of a version in the version before it, by their keys, and compares their cells.

use std::collections::HashMap;

use arrow::array::{AsArray, RecordBatch};
use datafusion::common::{JoinType, NullEquality, ScalarValue};
use datafusion::prelude::{DataFrame, Expr, ident, lit};

use super::comparison::ColumnComparison;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::columns::Columns;
use crate::exec::materialize::scan_batch;
use crate::exec::operators::join::{alike, join};
use crate::exec::run::collect_rows;
use crate::types::names::working;

const KEY: &str = "__limno_key";
/// With up to so many rows, the scan is told the values of their keys, and can skip files.
const MOST_LISTED: usize = 20;

/// Rows of two versions with the same keys. Columns go by their names in the later version.
pub(super) struct MatchedRows {
    /// The earlier rows, in the columns of their version.
    pub earlier: RecordBatch,
    /// The columns that both versions have.
    pub shared: Vec<String>,
    /// For each row, the hash of its keys and then that of each shared column.
    earlier_hashes: RecordBatch,
    later_hashes: RecordBatch,
    earlier_by_key: HashMap<Vec<u8>, Vec<usize>>,
}

impl MatchedRows {
    /// `earlier` must have the keys.
    pub async fn find(session: &Session, earlier: DataFrame, later: &RecordBatch, keys: &[String]) -> Result<Self> {
        let comparison = ColumnComparison::of(earlier.schema().as_arrow(), later.schema_ref());
        let later_rows = scan_batch(session, later.clone())?;
        let later_hashes = hashes(session, &comparison, later, keys).await?;
        let earlier = with_listed_keys(earlier, later, keys)?;
        let names = earlier.names();
        let key = comparison.key_hash(&earlier, keys)?;
        let wanted_key = comparison.key_hash(&later_rows, keys)?.alias(KEY);
        let matching = join(
            earlier.with(vec![(KEY.into(), key)])?,
            later_rows.select([wanted_key])?,
            &alike(&[KEY.into()]),
            JoinType::LeftSemi,
            NullEquality::NullEqualsNull,
            None,
        )?;
        let earlier = collect_rows(session, &matching.only(&names)?).await?;
        let earlier_hashes = hashes(session, &comparison, &earlier, keys).await?;
        let mut earlier_by_key: HashMap<Vec<u8>, Vec<usize>> = HashMap::new();
        for row in 0..earlier.num_rows() {
            let key = hash_at(&earlier_hashes, 0, row).to_vec();
            earlier_by_key.entry(key).or_default().push(row);
        }
        Ok(Self {
            earlier,
            shared: comparison.names(),
            earlier_hashes,
            later_hashes,
            earlier_by_key,
        })
    }

    /// The earlier rows that have the keys of a later one.
    pub fn candidates(&self, later: usize) -> &[usize] {
        let found = self.earlier_by_key.get(hash_at(&self.later_hashes, 0, later));
        found.map_or(&[], Vec::as_slice)
    }

    /// Whether two rows have the same value in a column. They have not if the earlier version lacks it.
    pub fn agree(&self, earlier: usize, later: usize, column: &str) -> bool {
        let position = self.shared.iter().position(|name| name == column);
        position.is_some_and(|position| {
            hash_at(&self.earlier_hashes, position + 1, earlier) == hash_at(&self.later_hashes, position + 1, later)
        })
    }
}

fn hash_at(hashes: &RecordBatch, column: usize, row: usize) -> &[u8] {
    hashes.column(column).as_binary::<i32>().value(row)
}

async fn hashes(
    session: &Session,
    comparison: &ColumnComparison,
    batch: &RecordBatch,
    keys: &[String],
) -> Result<RecordBatch> {
    let rows = scan_batch(session, batch.clone())?;
    let mut columns = vec![comparison.key_hash(&rows, keys)?.alias(KEY)];
    for (position, name) in comparison.names().into_iter().enumerate() {
        columns.push(comparison.content_hash(&rows, &[name])?.alias(working(position)));
    }
    collect_rows(session, &rows.select(columns)?).await
}

fn with_listed_keys(mut rows: DataFrame, wanted: &RecordBatch, keys: &[String]) -> Result<DataFrame> {
    for key in keys.iter().filter(|_| wanted.num_rows() <= MOST_LISTED) {
        let (field, values) = (rows.field(key)?, batch_column(wanted, key)?);
        let is_plain = !values.data_type().is_nested() && !values.data_type().is_floating();
        if is_plain && values.null_count() == 0 && field.data_type() == values.data_type() {
            let literal = |row| ScalarValue::try_from_array(values, row).map(lit);
            let listed: Vec<Expr> = (0..values.len()).map(literal).collect::<Result<_, _>>()?;
            rows = rows.filter(ident(field.name()).in_list(listed, false))?;
        }
    }
    Ok(rows)
}
