//! What a message has besides its data and its ordering key.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, MapBuilder, StringArray, StringBuilder};
use arrow::datatypes::DataType;

use crate::error::Result;
use crate::source::stream::{MessageMetadata, MessagePlace, timestamps};
use crate::types::{self, convert};

pub(super) struct PubSubMetadata {
    pub message_id: String,
    pub micros: Option<i64>,
    pub attributes: BTreeMap<String, String>,
}

impl MessageMetadata for PubSubMetadata {
    const PLACE: MessagePlace = MessagePlace {
        part: |columns, row| format!("message {}", columns[0].as_string::<i32>().value(row)),
        unit: "line",
        number: |_, _| 1,
    };

    fn columns(messages: &[Self]) -> Result<Vec<(&'static str, ArrayRef)>> {
        let ids = StringArray::from_iter_values(messages.iter().map(|message| &message.message_id));
        let mut attributes = MapBuilder::new(None, StringBuilder::new(), StringBuilder::new());
        for message in messages {
            for (key, value) in &message.attributes {
                attributes.keys().append_value(key);
                attributes.values().append_value(value);
            }
            attributes.append(true)?;
        }
        let attributes: ArrayRef = Arc::new(attributes.finish());
        let attributes = convert::relabel(&attributes, &types::map_of(DataType::Utf8, DataType::Utf8))?;
        Ok(vec![
            ("_message_id", Arc::new(ids)),
            ("_timestamp", timestamps(messages.iter().map(|message| message.micros))),
            ("_attributes", attributes),
        ])
    }
}
