//! Takes erased values out of what commits record, and out of other JSON.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::values::{ERASED_MARK, ErasedValues};
use crate::table::format::StoredFormat;

/// The keys under which there are only names of options, counts and ids, which must stay as they are.
const KEYS_WITHOUT_VALUES: &[&str] = &[
    "clientVersion",
    "commit",
    "definition",
    "dialect",
    "digests",
    "direction",
    "do",
    "engineInfo",
    "hash",
    "how",
    "input-format",
    "isolationLevel",
    "last_commit",
    "max-rejects",
    "method",
    "mode",
    "on-bad-row",
    "on-fail",
    "on-resend",
    "on_fail",
    "operation",
    "operationMetrics",
    "rejects",
    "stat",
    "status",
    "table_id",
    "txnId",
    "whole",
];
/// The keys under which there are paths of data files.
const KEYS_OF_PATHS: &[&str] = &["copies", "data_file", "positions", "scope"];

/// How the contents of a JSON value are to be taken.
#[derive(Clone, Copy, PartialEq)]
enum JsonContent {
    /// Options and texts.
    Record,
    /// Values of rows under keys that are data too.
    Data,
    Paths,
}

pub(super) struct Redactor<'a> {
    pub values: &'a ErasedValues,
    /// The new paths of the files whose folders are named after an erased value.
    pub new_paths: &'a BTreeMap<String, String>,
}

impl Redactor<'_> {
    /// Each of these gives whether it has changed anything.
    pub fn commit_info(&self, info: &mut Value) -> bool {
        let in_record = info.get_mut("limno").is_some_and(|record| self.record(record));
        self.walk(info, JsonContent::Record) || in_record
    }

    pub fn record(&self, record: &mut Value) -> bool {
        let is_changed = self.walk(record, JsonContent::Record);
        if is_changed && record.is_object() {
            record["redacted"] = true.into();
            record["format"] = StoredFormat::Two.number().into();
            // A summary cuts long expressions short, and may keep the start of a value.
            if record["summary"]
                .as_str()
                .is_some_and(|summary| summary.contains('\u{2026}'))
            {
                record["summary"] = ERASED_MARK.into();
            }
        }
        is_changed
    }

    pub fn options(&self, value: &mut Value) -> bool {
        self.walk(value, JsonContent::Record)
    }

    pub fn data(&self, value: &mut Value) -> bool {
        self.walk(value, JsonContent::Data)
    }

    pub fn paths(&self, value: &mut Value) -> bool {
        self.walk(value, JsonContent::Paths)
    }

    fn text(&self, text: &str, content: JsonContent) -> Option<String> {
        match content {
            JsonContent::Paths => self.new_paths.get(text).cloned(),
            _ => self.values.redacted(text),
        }
    }

    fn walk(&self, value: &mut Value, content: JsonContent) -> bool {
        let replacement = match value {
            Value::Array(items) => return items.iter_mut().fold(false, |any, item| self.walk(item, content) | any),
            Value::Object(fields) => return self.fields(fields, content),
            Value::String(text) => self.text(text, content).map(Value::from),
            Value::Number(number) if content == JsonContent::Data => {
                self.values.has("", &number.to_string()).then_some(Value::Null)
            }
            _ => None,
        };
        replacement.map(|replacement| *value = replacement).is_some()
    }

    fn fields(&self, fields: &mut Map<String, Value>, content: JsonContent) -> bool {
        let mut is_changed = false;
        for (key, mut value) in std::mem::take(fields) {
            let inner = match key.as_str() {
                _ if content != JsonContent::Record => Some(content),
                "fitted" | "headers" => Some(JsonContent::Data),
                key if KEYS_OF_PATHS.contains(&key) => Some(JsonContent::Paths),
                key => Some(content).filter(|_| !KEYS_WITHOUT_VALUES.contains(&key)),
            };
            is_changed |= inner.is_some_and(|inner| self.walk(&mut value, inner));
            let new_key = self.text(&key, content).filter(|_| content != JsonContent::Record);
            is_changed |= new_key.is_some();
            fields.insert(new_key.unwrap_or(key), value);
        }
        is_changed
    }
}
