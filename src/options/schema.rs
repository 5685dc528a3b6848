//! The JSON Schema of keys, from which an editor completes and checks a file.

use serde_json::{Map, Value, json};

/// Text with a variable in it may stand for a value of any type.
const VARIABLE: &str = r"\$\{";

/// A type of option, which knows the values that a file may give for it.
pub(crate) trait ValueSchema {
    fn schema() -> Value;

    /// Of a list of them, for which a single one may stand.
    fn list_schema() -> Value {
        json!({ "anyOf": [{ "type": "array", "items": Self::schema() }, Self::schema()] })
    }
}

impl ValueSchema for String {
    fn schema() -> Value {
        json!({ "type": ["string", "number", "boolean"] })
    }
}

impl ValueSchema for Map<String, Value> {
    fn schema() -> Value {
        json!({ "type": ["object", "string"] })
    }
}

impl<T: ValueSchema> ValueSchema for Option<T> {
    fn schema() -> Value {
        T::schema()
    }
}

impl<T: ValueSchema> ValueSchema for Vec<T> {
    fn schema() -> Value {
        T::list_schema()
    }
}

macro_rules! scalars {
    ($($name:literal: $($type:ty)*;)*) => {$($(
        impl ValueSchema for $type {
            fn schema() -> Value {
                json!({ "type": [$name, "string"], "pattern": VARIABLE })
            }
        }
    )*)*};
}

scalars! {
    "boolean": bool;
    "integer": u8 u16 u32 u64 usize i32 i64;
    "number": f64;
}

/// Of an option that is one of several words.
pub(crate) fn choice_schema<T: clap::ValueEnum>() -> Value {
    let mut allowed = Vec::new();
    for choice in T::value_variants().iter().filter_map(T::to_possible_value) {
        let description = choice.get_help().map(ToString::to_string).unwrap_or_default();
        let words: Vec<&str> = choice.get_name_and_aliases().collect();
        allowed.push(json!({ "enum": words, "description": description }));
    }
    allowed.push(json!({ "type": "string", "pattern": VARIABLE }));
    json!({ "anyOf": allowed })
}

/// One key of a file.
pub(crate) struct KeyDefinition {
    pub key: String,
    pub is_required: bool,
    schema: Value,
}

impl KeyDefinition {
    /// An optional key for an option of type `T`.
    pub fn of<T: ValueSchema>(key: &str, description: &str) -> Self {
        Self::with_schema(key, description, T::schema())
    }

    pub fn with_schema(key: &str, description: &str, mut schema: Value) -> Self {
        schema["description"] = description.trim().into();
        Self {
            key: key.into(),
            is_required: false,
            schema,
        }
    }

    /// The sections written `[[key]]`.
    pub fn sections(key: &str, description: &str, section: Value) -> Self {
        Self::with_schema(key, description, json!({ "type": "array", "items": section }))
    }

    pub fn required(self) -> Self {
        Self {
            is_required: true,
            ..self
        }
    }
}

/// Of a section that has these keys and no others.
pub(crate) fn section_schema(keys: impl IntoIterator<Item = KeyDefinition>) -> Value {
    let mut properties = Map::new();
    let mut required = Vec::new();
    for definition in keys {
        if definition.is_required {
            required.push(definition.key.clone());
        }
        properties.insert(definition.key, definition.schema);
    }
    json!({ "type": "object", "additionalProperties": false, "required": required, "properties": properties })
}

/// The text of the schema for a whole file.
pub(crate) fn file_schema(title: &str, keys: impl IntoIterator<Item = KeyDefinition>) -> String {
    let mut schema = Map::new();
    schema.insert("$schema".into(), "http://json-schema.org/draft-07/schema#".into());
    schema.insert("title".into(), title.into());
    if let Value::Object(section) = section_schema(keys) {
        schema.extend(section);
    }
    format!("{:#}\n", Value::Object(schema))
}

/// The names of some keys.
pub(crate) fn key_names(keys: Vec<KeyDefinition>) -> Vec<String> {
    keys.into_iter().map(|definition| definition.key).collect()
}
