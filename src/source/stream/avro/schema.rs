//! A registered schema, made ready to decode with.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow_avro::reader::{Decoder, ReaderBuilder};
use arrow_avro::schema::{AvroSchema, Fingerprint, FingerprintAlgorithm, SchemaStore};
use serde_json::{Map, Value, json};

use super::encoding::ValueEncoding;
use crate::error::{Error, ErrorKind, Result};
use crate::text::excerpt;

const PRIMITIVES: &[&str] = &["null", "boolean", "int", "long", "float", "double", "bytes", "string"];
/// The attributes that bear on values, besides those that hold types.
const ATTRIBUTES: &[&str] = &["type", "logicalType", "precision", "scale", "size", "symbols"];
/// Types that use each other by name can be far larger than their text.
const LONGEST_TYPE: usize = 16 << 20;

/// Arrow's decoder wants a frame before each value. It is given one schema, whose id is zero.
const FRAME: [u8; 5] = [0; 5];

pub(super) struct WriterSchema {
    store: SchemaStore,
    pub encoding: ValueEncoding,
}

impl WriterSchema {
    /// `references` are the schemas whose types it names, each after those that it names itself.
    pub fn parse(text: &str, references: &[String]) -> Result<Self> {
        let mut names = NamedTypes::default();
        for reference in references {
            names.spell_out(&serde_json::from_str(reference)?, "")?;
        }
        let mut schema = names.spell_out(&serde_json::from_str(text)?, "")?;
        if schema["type"] != "record" {
            schema = json!({"type": "record", "name": "message", "fields": [{"name": "value", "type": schema}]});
        }
        let mut store = SchemaStore::new_with_type(FingerprintAlgorithm::Id);
        store.set(Fingerprint::Id(0), AvroSchema::new(schema.to_string()))?;
        let encoding = ValueEncoding::of(&schema).ok_or_else(|| Error::data("it is not a valid Avro schema"))?;
        Ok(Self { store, encoding })
    }

    fn decoder(&self) -> Result<Decoder> {
        let builder = ReaderBuilder::new().with_writer_schema_store(self.store.clone());
        Ok(builder.with_batch_size(usize::MAX).build_decoder()?)
    }

    pub fn columns(&self) -> Result<SchemaRef> {
        Ok(self.decoder()?.schema())
    }

    /// Each of the `bodies` must have passed the check of `encoding`.
    pub fn decode<'a>(&self, bodies: impl ExactSizeIterator<Item = &'a [u8]>) -> Result<RecordBatch> {
        let failed = |error| Error::wrap(ErrorKind::Data, error);
        let count = bodies.len();
        let mut decoder = self.decoder()?;
        for body in bodies {
            decoder.decode(&FRAME).map_err(failed)?;
            // A value of no bytes is decoded only once more has come. Less than a frame is left unread.
            let bytes = if body.is_empty() { &FRAME[..1] } else { body };
            decoder.decode(bytes).map_err(failed)?;
        }
        let rows = decoder.flush().map_err(failed)?.filter(|rows| rows.num_rows() == count);
        rows.ok_or_else(|| Error::data("it cannot be decoded"))
    }
}

/// The JSON of each type by its full name, or nothing while its definition is being read.
#[derive(Default)]
struct NamedTypes(HashMap<String, Option<String>>);

impl NamedTypes {
    /// The same type with a definition in the place of each name, and only the attributes that bear on values.
    fn spell_out(&mut self, schema: &Value, namespace: &str) -> Result<Value> {
        let kind = match schema {
            Value::String(name) => return self.look_up(name, namespace),
            Value::Array(members) => return members.iter().map(|member| self.spell_out(member, namespace)).collect(),
            Value::Object(_) => schema["type"].as_str().unwrap_or_default(),
            _ => return Err(not_a_type(schema)),
        };
        // A UUID in a string stays that string, at any depth.
        let is_logical = schema["logicalType"].is_string() && kind != "string";
        match kind {
            "record" | "error" | "enum" | "fixed" => self.define(schema, namespace),
            "array" => Ok(json!({"type": "array", "items": self.spell_out(&schema["items"], namespace)?})),
            "map" => Ok(json!({"type": "map", "values": self.spell_out(&schema["values"], namespace)?})),
            _ if is_logical && PRIMITIVES.contains(&kind) => Ok(attributes_of(schema)),
            _ => self.spell_out(&schema["type"], namespace),
        }
    }

    fn look_up(&self, name: &str, namespace: &str) -> Result<Value> {
        if PRIMITIVES.contains(&name) {
            return Ok(name.into());
        }
        match self.0.get(&full_name(name, namespace)).or_else(|| self.0.get(name)) {
            Some(Some(definition)) => Ok(serde_json::from_str(definition)?),
            Some(None) => Err(Error::unsupported(format!(
                "the type `{name}` contains itself, which no column can"
            ))),
            None => Err(Error::data(format!("the type `{name}` is not defined"))),
        }
    }

    fn define(&mut self, schema: &Value, outer_namespace: &str) -> Result<Value> {
        let name = schema["name"].as_str().ok_or_else(|| not_a_type(schema))?;
        let name = full_name(name, schema["namespace"].as_str().unwrap_or(outer_namespace));
        let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
        self.0.insert(name.clone(), None);
        let mut definition = attributes_of(schema);
        definition["name"] = name.as_str().into();
        if let Some(fields) = schema["fields"].as_array() {
            let mut spelt_out = Vec::new();
            for field in fields {
                spelt_out.push(json!({"name": field["name"], "type": self.spell_out(&field["type"], namespace)?}));
            }
            definition["type"] = "record".into();
            definition["fields"] = spelt_out.into();
        }
        let text = definition.to_string();
        if text.len() > LONGEST_TYPE {
            return Err(Error::unsupported(format!("the type `{name}` has too many fields")));
        }
        self.0.insert(name, Some(text));
        Ok(definition)
    }
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() {
        name.into()
    } else {
        format!("{namespace}.{name}")
    }
}

fn attributes_of(schema: &Value) -> Value {
    let attribute = |key: &&str| Some((key.to_string(), schema.get(*key)?.clone()));
    ATTRIBUTES.iter().filter_map(attribute).collect::<Map<_, _>>().into()
}

fn not_a_type(schema: &Value) -> Error {
    Error::data(format!("`{}` is not a type of Avro", excerpt(&schema.to_string())))
}
