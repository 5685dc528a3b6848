//! Delta has no unions. One becomes a struct with a field for each of its types.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray, UInt64Array, UnionArray, make_array};
use arrow::compute::take;
use arrow::datatypes::{DataType, FieldRef, Fields, Schema, SchemaRef, UnionFields};

use crate::error::Result;
use crate::types::{self, convert};

/// How the fields of such a struct are named.
#[derive(Clone, Copy)]
pub(in crate::source) enum UnionNaming {
    /// `member0` and so on, as Spark names them in files.
    ByPosition,
    /// As their types are, so that a schema may add or reorder them.
    ByType,
}

impl UnionNaming {
    pub fn schema(self, schema: &Schema) -> SchemaRef {
        let fields: Fields = schema.fields().iter().map(|field| self.field(field)).collect();
        Arc::new(Schema::new(fields))
    }

    pub fn batch(self, batch: &RecordBatch) -> Result<RecordBatch> {
        let columns = batch.columns().iter().map(|column| self.array(column));
        let columns = columns.collect::<Result<_>>()?;
        convert::assemble(&self.schema(batch.schema_ref()), columns, batch.num_rows())
    }

    fn field(self, field: &FieldRef) -> FieldRef {
        let data_type = self.data_type(field.data_type());
        if data_type == *field.data_type() {
            return field.clone();
        }
        let is_nullable = field.is_nullable() || matches!(field.data_type(), DataType::Union(..));
        let field = field.as_ref().clone();
        Arc::new(field.with_data_type(data_type).with_nullable(is_nullable))
    }

    fn data_type(self, data_type: &DataType) -> DataType {
        match data_type {
            DataType::Union(members, _) => DataType::Struct(self.member_fields(members)),
            DataType::Struct(fields) => DataType::Struct(fields.iter().map(|field| self.field(field)).collect()),
            DataType::List(element) => DataType::List(self.field(element)),
            DataType::LargeList(element) => DataType::LargeList(self.field(element)),
            DataType::Map(entry, is_sorted) => DataType::Map(self.field(entry), *is_sorted),
            other => other.clone(),
        }
    }

    fn member_fields(self, members: &UnionFields) -> Fields {
        let field = |(position, (_, member)): (usize, (i8, &FieldRef))| {
            let name = match self {
                Self::ByPosition => format!("member{position}"),
                Self::ByType => member.name().replace(['.', '-'], "_"),
            };
            types::field(name, self.data_type(member.data_type()))
        };
        with_values(members).enumerate().map(field).collect()
    }

    fn array(self, array: &ArrayRef) -> Result<ArrayRef> {
        let data_type = self.data_type(array.data_type());
        if data_type == *array.data_type() {
            return Ok(array.clone());
        }
        if let Some(union) = array.as_union_opt() {
            return Ok(Arc::new(self.as_struct(union)?));
        }
        let data = array.to_data();
        let children = data.child_data().iter();
        let children = children.map(|child| Ok(self.array(&make_array(child.clone()))?.to_data()));
        let children = children.collect::<Result<_>>()?;
        Ok(make_array(
            data.into_builder().data_type(data_type).child_data(children).build()?,
        ))
    }

    fn as_struct(self, union: &UnionArray) -> Result<StructArray> {
        let mut members = Vec::new();
        for (id, _) in with_values(union.fields()) {
            let position = |row: usize| (union.type_id(row) == id).then(|| union.value_offset(row) as u64);
            let positions: UInt64Array = (0..union.len()).map(position).collect();
            members.push(take(&self.array(union.child(id))?, &positions, None)?);
        }
        Ok(StructArray::try_new_with_length(
            self.member_fields(union.fields()),
            members,
            union.logical_nulls(),
            union.len(),
        )?)
    }
}

fn with_values(members: &UnionFields) -> impl Iterator<Item = (i8, &FieldRef)> {
    members.iter().filter(|(_, member)| !member.data_type().is_null())
}
