//! Which records of a web API a table has loaded. Records move from page to page, so they are known by their text.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use super::page_records::PageRecords;
use crate::error::{Error, Result};

/// The most records whose hashes the progress holds one by one.
pub(super) const MOST_REMEMBERED: u64 = 100_000;

/// What a table's progress holds for a web API.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct LoadedRecords {
    /// The records that the API had when it was last loaded.
    count: u64,
    /// The sum of their hashes, in hexadecimal.
    sum: String,
    /// The hashes of those and, while there is room, of earlier records, in base 64. Absent if there are too many.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    hashes: Option<String>,
}

/// Those of an API's present records that were loaded.
pub(super) struct KnownRecords {
    pub count: u64,
    which: RecordIdentity,
}

enum RecordIdentity {
    /// How many more times each hash may come.
    Hash(HashMap<u64, u64>),
    /// Their positions, and that of the record to come.
    Position(Range<u64>, u64),
}

impl KnownRecords {
    pub fn none() -> Self {
        Self::at(0..0)
    }

    fn at(positions: Range<u64>) -> Self {
        Self {
            count: positions.end - positions.start,
            which: RecordIdentity::Position(positions, 0),
        }
    }

    /// To be called for each record, in order.
    pub fn is_new(&mut self, hash: u64) -> bool {
        match &mut self.which {
            RecordIdentity::Hash(left) => !take_one(left, hash),
            RecordIdentity::Position(known, position) => {
                *position += 1;
                !known.contains(&(*position - 1))
            }
        }
    }
}

fn take_one(left: &mut HashMap<u64, u64>, hash: u64) -> bool {
    left.get_mut(&hash)
        .filter(|times| **times > 0)
        .map(|times| *times -= 1)
        .is_some()
}

fn tally(hashes: &[u64]) -> HashMap<u64, u64> {
    let mut times = HashMap::new();
    for hash in hashes {
        *times.entry(*hash).or_default() += 1;
    }
    times
}

impl LoadedRecords {
    /// What is known once `records` have joined those of `earlier`. It may block.
    pub fn after(records: &PageRecords, earlier: Option<&Self>) -> Result<Self> {
        let sum = records
            .hashes()?
            .try_fold(0_u64, |sum, hash| hash.map(|hash| sum.wrapping_add(hash)))?;
        let mut hashes = None;
        if records.count <= MOST_REMEMBERED {
            let mut all = records.hashes()?.collect::<io::Result<Vec<u64>>>()?;
            let mut present = tally(&all);
            let before = earlier.map(Self::each_hash).transpose()?.flatten().unwrap_or_default();
            all.extend(before.into_iter().filter(|hash| !take_one(&mut present, *hash)));
            let bytes = all
                .iter()
                .take(MOST_REMEMBERED as usize)
                .flat_map(|hash| hash.to_le_bytes());
            hashes = Some(STANDARD.encode(bytes.collect::<Vec<u8>>()));
        }
        Ok(Self {
            count: records.count,
            sum: format!("{sum:016x}"),
            hashes,
        })
    }

    /// Whether both were made from the same records, in any order.
    pub fn has_records_of(&self, other: &Self) -> bool {
        self.count == other.count && self.sum == other.sum
    }

    /// Whether the API still has more than half of what it had.
    pub fn is_mostly(&self, known: &KnownRecords) -> bool {
        known.count * 2 > self.count
    }

    fn each_hash(&self) -> Result<Option<Vec<u64>>> {
        let Some(text) = &self.hashes else { return Ok(None) };
        let bytes = STANDARD.decode(text).map_err(|_| damaged())?;
        Ok(Some(
            bytes
                .as_chunks::<8>()
                .0
                .iter()
                .copied()
                .map(u64::from_le_bytes)
                .collect(),
        ))
    }

    /// Which of `records` these are. Nothing if that cannot be told. It may block.
    pub fn find_in(&self, records: &PageRecords) -> Result<Option<KnownRecords>> {
        let Some(hashes) = self.each_hash()? else {
            return Ok(self.stretch_in(records)?.map(KnownRecords::at));
        };
        let mut left = tally(&hashes);
        let mut count = 0;
        for hash in records.hashes()? {
            count += u64::from(take_one(&mut left, hash?));
        }
        let which = RecordIdentity::Hash(tally(&hashes));
        Ok(Some(KnownRecords { count, which }))
    }

    /// Where they are, if they are still together, with any new records before or after them.
    fn stretch_in(&self, records: &PageRecords) -> Result<Option<Range<u64>>> {
        let wanted = u64::from_str_radix(&self.sum, 16).map_err(|_| damaged())?;
        let mut leaving = records.hashes()?;
        let mut sum = 0_u64;
        for (end, hash) in (1..).zip(records.hashes()?) {
            sum = sum.wrapping_add(hash?);
            if end > self.count {
                sum = sum.wrapping_sub(leaving.next().transpose()?.unwrap_or_default());
            }
            if end >= self.count && sum == wanted {
                return Ok(Some(end - self.count..end));
            }
        }
        Ok(None)
    }
}

fn damaged() -> Error {
    Error::data("the table's record of what was loaded from it is damaged")
}
