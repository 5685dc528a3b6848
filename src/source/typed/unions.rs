//! Delta has no unions. One becomes a struct with a field for each of its types, named as Spark names them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray, UInt64Array, UnionArray, make_array};
use arrow::compute::take;
use arrow::datatypes::{DataType, FieldRef, Fields, Schema, SchemaRef};

use crate::error::Result;
use crate::types::{self, convert};

pub(in crate::source) fn schema_without_unions(schema: &Schema) -> SchemaRef {
    let fields: Fields = schema.fields().iter().map(field_without_unions).collect();
    Arc::new(Schema::new(fields))
}

pub(super) fn batch_without_unions(batch: &RecordBatch) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(without_unions).collect::<Result<_>>()?;
    convert::assemble(&schema_without_unions(batch.schema_ref()), columns, batch.num_rows())
}

fn field_without_unions(field: &FieldRef) -> FieldRef {
    let data_type = type_without_unions(field.data_type());
    if data_type == *field.data_type() {
        return field.clone();
    }
    let is_nullable = field.is_nullable() || matches!(field.data_type(), DataType::Union(..));
    Arc::new(
        field
            .as_ref()
            .clone()
            .with_data_type(data_type)
            .with_nullable(is_nullable),
    )
}

fn type_without_unions(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Union(members, _) => {
            let member_types = members
                .iter()
                .map(|(_, member)| type_without_unions(member.data_type()));
            DataType::Struct(member_fields(member_types.filter(|member| !member.is_null())))
        }
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(field_without_unions).collect()),
        DataType::List(element) => DataType::List(field_without_unions(element)),
        DataType::LargeList(element) => DataType::LargeList(field_without_unions(element)),
        DataType::Map(entry, is_sorted) => DataType::Map(field_without_unions(entry), *is_sorted),
        other => other.clone(),
    }
}

fn member_fields(member_types: impl Iterator<Item = DataType>) -> Fields {
    let field = |(position, data_type): (usize, DataType)| types::field(format!("member{position}"), data_type);
    member_types.enumerate().map(field).collect()
}

fn without_unions(array: &ArrayRef) -> Result<ArrayRef> {
    let data_type = type_without_unions(array.data_type());
    if data_type == *array.data_type() {
        return Ok(array.clone());
    }
    if let Some(union) = array.as_union_opt() {
        return Ok(Arc::new(as_struct(union)?));
    }
    let data = array.to_data();
    let children = data
        .child_data()
        .iter()
        .map(|child| Ok(without_unions(&make_array(child.clone()))?.to_data()));
    let children = children.collect::<Result<_>>()?;
    Ok(make_array(
        data.into_builder().data_type(data_type).child_data(children).build()?,
    ))
}

fn as_struct(union: &UnionArray) -> Result<StructArray> {
    let mut members = Vec::new();
    for (id, _) in union
        .fields()
        .iter()
        .filter(|(_, member)| !member.data_type().is_null())
    {
        let position = |row: usize| (union.type_id(row) == id).then(|| union.value_offset(row) as u64);
        let positions: UInt64Array = (0..union.len()).map(position).collect();
        members.push(take(&without_unions(union.child(id))?, &positions, None)?);
    }
    let fields = member_fields(members.iter().map(|member| member.data_type().clone()));
    Ok(StructArray::try_new_with_length(
        fields,
        members,
        union.logical_nulls(),
        union.len(),
    )?)
}
