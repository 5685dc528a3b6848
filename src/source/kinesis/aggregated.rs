//! Records in which the Kinesis Producer Library has packed several: four fixed bytes, a message of Protocol Buffers,
//! and the MD5 of that message.

use md5::{Digest, Md5};

use crate::source::stream::ByteReader;

const MAGIC: [u8; 4] = [0xf3, 0x89, 0x9a, 0xc2];

// The numbers of the fields of the message, and of each record in it.
const PARTITION_KEY_TABLE: u64 = 1;
const RECORDS: u64 = 3;
const PARTITION_KEY_INDEX: u64 = 1;
const DATA: u64 = 3;

/// One of the records that a producer sent.
pub(super) struct UserRecord<'a> {
    pub partition_key: Option<&'a [u8]>,
    pub data: &'a [u8],
}

/// The records within `data`. Nothing unless it is a whole aggregate of one or more.
pub(super) fn unpack(data: &[u8]) -> Option<Vec<UserRecord<'_>>> {
    let (message, checksum) = data.strip_prefix(&MAGIC)?.split_last_chunk::<16>()?;
    if Md5::digest(message)[..] != checksum[..] {
        return None;
    }
    let mut keys = Vec::new();
    let mut records = Vec::new();
    for field in fields(message)? {
        match field {
            (PARTITION_KEY_TABLE, WireValue::Bytes(key)) => keys.push(key),
            (RECORDS, WireValue::Bytes(record)) => records.push(record),
            _ => {}
        }
    }
    let records = records.into_iter().map(|record| user_record(record, &keys));
    records
        .collect::<Option<Vec<_>>>()
        .filter(|records| !records.is_empty())
}

fn user_record<'a>(record: &'a [u8], keys: &[&'a [u8]]) -> Option<UserRecord<'a>> {
    let (mut key, mut data) = (None, None);
    for field in fields(record)? {
        match field {
            (PARTITION_KEY_INDEX, WireValue::Number(index)) => key = keys.get(usize::try_from(index).ok()?),
            (DATA, WireValue::Bytes(bytes)) => data = Some(bytes),
            _ => {}
        }
    }
    Some(UserRecord {
        partition_key: Some(*key?),
        data: data?,
    })
}

enum WireValue<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

/// The fields of a message, with their numbers. Those of a fixed width are left out.
fn fields(message: &[u8]) -> Option<Vec<(u64, WireValue<'_>)>> {
    let mut bytes = ByteReader(message);
    let mut fields = Vec::new();
    while !bytes.0.is_empty() {
        let tag = bytes.varint()?;
        match tag & 7 {
            0 => fields.push((tag >> 3, WireValue::Number(bytes.varint()?))),
            1 => _ = bytes.take(8)?,
            2 => {
                let length = bytes.varint()?;
                fields.push((tag >> 3, WireValue::Bytes(bytes.take(length)?)));
            }
            5 => _ = bytes.take(4)?,
            _ => return None,
        }
    }
    Some(fields)
}
