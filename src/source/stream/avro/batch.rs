//! Decodes a batch of messages, whatever their schemas, into the same columns.

use std::collections::{BTreeMap, BTreeSet};

use arrow::array::{BinaryArray, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::SchemaRef;

use super::registry::SchemaRegistry;
use super::schema::WriterSchema;
use crate::error::{At, Result};
use crate::source::InputFormat;
use crate::source::context::ReadContext;
use crate::source::files::{Blob, Document};
use crate::source::findings::Findings;
use crate::source::typed::{TypedColumns, UnionNaming};

/// The id of a message's schema, and its value.
pub(super) fn unframed(message: &[u8]) -> Option<(u32, &[u8])> {
    let (id, body) = message.strip_prefix(&[0])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), body))
}

/// Why each bad message is one, by its row.
type BadMessages = BTreeMap<usize, String>;

pub(super) struct BatchDecoder<'a> {
    registry: &'a SchemaRegistry,
    /// With their ids, in the order that `columns` knows them in.
    schemas: Vec<(u32, &'a WriterSchema)>,
    columns: TypedColumns,
}

/// A batch, as far as it has been decoded.
#[derive(Default)]
struct DecodedMessages {
    parts: Vec<RecordBatch>,
    /// For the row of each good message, its part and its row in that.
    places: BTreeMap<usize, (usize, usize)>,
    bad: BadMessages,
}

impl<'a> BatchDecoder<'a> {
    /// `ids` are those of the schemas that give the columns.
    pub fn new(
        registry: &'a SchemaRegistry,
        ids: &BTreeSet<u32>,
        stream: &str,
        context: &ReadContext,
        findings: &mut Findings,
    ) -> Result<Self> {
        let no_bytes = Blob::spool(&context.session, |_| Ok(()))?;
        let mut schemas = Vec::new();
        let mut documents = Vec::new();
        let mut own_columns = Vec::new();
        for (id, schema) in ids.iter().filter_map(|id| Some((*id, registry.schema(*id).ok()?))) {
            let name = format!("schema {id}");
            own_columns.push(UnionNaming::ByType.schema(schema.columns().at(&name)?.as_ref()));
            documents.push(Document {
                source: stream.into(),
                format: InputFormat::Avro,
                ..Document::new(name, no_bytes.clone())
            });
            schemas.push((id, schema));
        }
        Ok(Self {
            registry,
            schemas,
            columns: TypedColumns::of(&documents, &own_columns, context, findings)?,
        })
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.columns.schema
    }

    /// The rows of the good messages in their order, and the bad messages.
    pub fn decode(&self, messages: &BinaryArray) -> Result<(RecordBatch, BadMessages)> {
        let mut decoded = DecodedMessages::default();
        let mut by_schema: BTreeMap<u32, Vec<(usize, &[u8])>> = BTreeMap::new();
        for (row, message) in messages.iter().enumerate() {
            match self.checked(message.unwrap_or_default()) {
                Ok((id, body)) => by_schema.entry(id).or_default().push((row, body)),
                Err(reason) => _ = decoded.bad.insert(row, reason),
            }
        }
        for (position, (id, _)) in self.schemas.iter().enumerate() {
            if let Some(bodies) = by_schema.get(id) {
                self.add(position, bodies, &mut decoded);
            }
        }
        let places: Vec<(usize, usize)> = decoded.places.into_values().collect();
        let rows = match &decoded.parts[..] {
            [] => RecordBatch::new_empty(self.schema().clone()),
            [only] => only.clone(),
            parts => interleave_record_batch(&Vec::from_iter(parts), &places)?,
        };
        Ok((rows, decoded.bad))
    }

    fn checked<'m>(&self, message: &'m [u8]) -> Result<(u32, &'m [u8]), String> {
        let (id, body) = unframed(message).ok_or("it does not start with a zero byte and the id of a schema")?;
        self.registry.check(id, body)?;
        Ok((id, body))
    }

    /// Decodes messages of one schema. A value that does not fit its type fails them all, so it is found by halving.
    fn add(&self, position: usize, bodies: &[(usize, &[u8])], decoded: &mut DecodedMessages) {
        let (_, schema) = self.schemas[position];
        let own = schema.decode(bodies.iter().map(|(_, body)| *body));
        let own = own.and_then(|own| UnionNaming::ByType.batch(&own));
        match (own.and_then(|own| self.columns.conform(position, &own)), bodies) {
            (Ok(part), _) => {
                for (row_in_part, (row, _)) in bodies.iter().enumerate() {
                    decoded.places.insert(*row, (decoded.parts.len(), row_in_part));
                }
                decoded.parts.push(part);
            }
            (Err(error), [(row, _)]) => _ = decoded.bad.insert(*row, error.to_string()),
            (Err(_), _) => {
                let (first, second) = bodies.split_at(bodies.len() / 2);
                self.add(position, first, decoded);
                self.add(position, second, decoded);
            }
        }
    }
}
