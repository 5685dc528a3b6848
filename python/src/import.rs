//! Reads the stream of another library, through Arrow's PyCapsule interface. All the `unsafe` code is here.
//!
//! Arrow's own reader refuses Polars' columns of nothing but nulls, which come with one buffer too many.

#![allow(unsafe_code, reason = "the interface is one of C structs")]

use std::ffi::{CStr, c_int};
use std::ptr::NonNull;
use std::sync::Arc;

use arrow::array::{ArrayData, RecordBatch, RecordBatchOptions, StructArray, make_array};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use limno::{Error, ErrorKind, Result};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::stream::STREAM_CAPSULE;

pub struct ForeignStream {
    raw: FFI_ArrowArrayStream,
    schema: Option<SchemaRef>,
}

impl ForeignStream {
    pub fn take_from(capsule: &Bound<'_, PyCapsule>) -> PyResult<Self> {
        let pointer = capsule.pointer_checked(Some(STREAM_CAPSULE))?;
        // SAFETY: a capsule of this name points to an `ArrowArrayStream` for as long as it lives. `from_raw` leaves a
        // released stream in its place, which the capsule's destructor passes over.
        let raw = unsafe { FFI_ArrowArrayStream::from_raw(pointer.cast().as_ptr()) };
        Ok(Self { raw, schema: None })
    }

    pub fn schema(&mut self) -> Result<SchemaRef> {
        if let Some(schema) = &self.schema {
            return Ok(schema.clone());
        }
        let get_schema = self.callback(self.raw.get_schema)?;
        let mut schema = FFI_ArrowSchema::empty();
        // SAFETY: the stream is not released, and `schema` is an empty struct for it to fill.
        let code = unsafe { get_schema(&mut self.raw, &mut schema) };
        self.check(code)?;
        match DataType::try_from(&schema)? {
            DataType::Struct(fields) => Ok(self.schema.insert(Arc::new(Schema::new(fields))).clone()),
            _ => Err(Error::new(ErrorKind::Usage, "it is one column, and not a frame")),
        }
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let schema = self.schema()?;
        let get_next = self.callback(self.raw.get_next)?;
        let mut array = FFI_ArrowArray::empty();
        // SAFETY: as above.
        let code = unsafe { get_next(&mut self.raw, &mut array) };
        self.check(code)?;
        if array.is_released() {
            return Ok(None);
        }
        let data_type = DataType::Struct(schema.fields().clone());
        hide_buffers_of_nulls(&mut array, &data_type);
        // SAFETY: a stream's arrays have the type of its schema.
        let data = unsafe { from_ffi_and_data_type(array, data_type) }?;
        let options = RecordBatchOptions::new().with_row_count(Some(data.len()));
        // A stream of structs may have rows that are null as a whole, whose fields hold anything.
        let (_, columns) = StructArray::from(with_children_sliced(data)?).flatten();
        Ok(Some(RecordBatch::try_new_with_options(schema, columns, &options)?))
    }

    fn callback<F>(&self, callback: Option<F>) -> Result<F> {
        let callback = callback.filter(|_| self.raw.release.is_some());
        callback.ok_or_else(|| Error::new(ErrorKind::Usage, "its stream was read already"))
    }

    fn check(&mut self, code: c_int) -> Result<()> {
        if code == 0 {
            return Ok(());
        }
        let get_last_error = self.callback(self.raw.get_last_error)?;
        // SAFETY: after a failure it gives null, or a C string that lasts until the next call.
        let text =
            unsafe { NonNull::new(get_last_error(&mut self.raw).cast_mut()).map(|text| CStr::from_ptr(text.as_ptr())) };
        let message = text.map_or_else(|| format!("error {code}"), |text| text.to_string_lossy().into());
        Err(Error::new(ErrorKind::Data, message))
    }
}

/// Hands the offset of each struct and fixed-size list down to its children. Arrow would apply it twice to a struct
/// inside one.
fn with_children_sliced(data: ArrayData) -> Result<ArrayData> {
    if data.child_data().is_empty() {
        return Ok(data);
    }
    let children = data.child_data().iter().cloned().map(with_children_sliced);
    let children = children.collect::<Result<Vec<_>>>()?;
    let width = match data.data_type() {
        DataType::Struct(_) => 1,
        DataType::FixedSizeList(_, size) => size.unsigned_abs() as usize,
        _ => return Ok(data.into_builder().child_data(children).build()?),
    };
    let own_rows = |child| make_array(child).slice(data.offset() * width, data.len() * width);
    let children = children.into_iter().map(|child| own_rows(child).to_data()).collect();
    Ok(data.into_builder().offset(0).child_data(children).build()?)
}

fn hide_buffers_of_nulls(array: &mut FFI_ArrowArray, data_type: &DataType) {
    let children = match data_type {
        DataType::Null => return array.n_buffers = 0,
        DataType::Struct(fields) => &fields[..],
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            std::slice::from_ref(item)
        }
        _ => &[],
    };
    for (index, child) in children.iter().enumerate().take(array.num_children()) {
        // SAFETY: an array owns as many children as it says, and nobody else has this array yet.
        hide_buffers_of_nulls(unsafe { &mut **array.children.add(index) }, child.data_type());
    }
}
