//! The columns that several typed files have between them, and the type in which each is read.

use std::collections::{HashMap, HashSet};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, make_array, new_null_array};
use arrow::datatypes::{DataType, Decimal128Type, FieldRef, Schema, SchemaRef, TimeUnit};

use super::unions::UnionNaming;
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::source::files::{Document, Folders};
use crate::source::findings::{Findings, ReaderKind};
use crate::source::naming;
use crate::source::{InputFormat, limits};
use crate::types::names::same_name;
use crate::types::{self, convert};

#[derive(Debug)]
pub(in crate::source) struct TypedColumns {
    /// The columns of the files, and then those of `folders`.
    pub schema: SchemaRef,
    /// For each file, the positions of its columns in `schema`.
    pub positions: Vec<Vec<usize>>,
    pub folders: Folders,
}

impl TypedColumns {
    pub fn of(
        documents: &[Document],
        schemas: &[SchemaRef],
        context: &ReadContext,
        findings: &mut Findings,
    ) -> Result<Self> {
        findings.readers.insert(ReaderKind::TypedFile);
        let mut names: Vec<String> = Vec::new();
        let mut known: HashMap<String, usize> = HashMap::new();
        let mut fields: Vec<Vec<(&Document, &FieldRef)>> = Vec::new();
        let mut positions = Vec::new();
        for (document, schema) in documents.iter().zip(schemas) {
            let wanted = schema.fields().iter().enumerate();
            let wanted = wanted
                .map(|(index, field)| context.wanted_name(field.name(), index))
                .collect();
            let mut own = Vec::new();
            for (name, field) in naming::assign(naming::COLUMNS, wanted, context, findings)
                .into_iter()
                .zip(schema.fields())
            {
                let position = *known.entry(name.to_lowercase()).or_insert(names.len());
                if position == names.len() {
                    names.push(name);
                    fields.push(Vec::new());
                }
                fields[position].push((document, field));
                own.push(position);
            }
            positions.push(own);
        }
        limits::check_columns(names.len())?;
        let data_types = names
            .iter()
            .zip(&fields)
            .map(|(name, fields)| type_to_read(name, fields, context));
        let data_types = data_types.collect::<Result<Vec<_>>>()?;
        let mut folders = Folders::type_of(documents.iter(), &names, context, findings)?;
        folders.mark_absent(&names, &positions, context)?;
        let schema = types::schema(names.into_iter().zip(data_types).chain(folders.columns()));
        Ok(Self {
            schema,
            positions,
            folders,
        })
    }

    /// A batch of one file, with the columns of all.
    pub fn conform(&self, document: usize, batch: &RecordBatch) -> Result<RecordBatch> {
        let Self {
            schema,
            positions,
            folders,
        } = self;
        let batch = UnionNaming::ByPosition.batch(batch)?;
        let rows = batch.num_rows();
        let mut arrays: Vec<Option<ArrayRef>> = vec![None; schema.fields().len() - folders.columns().count()];
        for (array, position) in batch.columns().iter().zip(&positions[document]) {
            let field = schema.field(*position);
            let converted = check_decimals(array).and_then(|()| convert::exactly(array, field.data_type()));
            arrays[*position] = Some(converted.at(format_args!("column `{}`", field.name()))?);
        }
        let own = arrays.into_iter().zip(schema.fields());
        let own = own.map(|(array, field)| array.unwrap_or_else(|| new_null_array(field.data_type(), rows)));
        convert::assemble(schema, own.chain(folders.arrays(document, rows)?).collect(), rows)
    }

    /// What the files call each column, if all agree, and no two of the names differ only in case.
    pub fn names_in_files(&self, schemas: &[SchemaRef]) -> Option<Vec<String>> {
        let mut names: Vec<String> = Vec::new();
        for (schema, positions) in schemas.iter().zip(&self.positions) {
            for (field, position) in schema.fields().iter().zip(positions) {
                match names.get(*position) {
                    None => names.push(field.name().clone()),
                    Some(name) if same_name(name, field.name()) => {}
                    Some(_) => return None,
                }
            }
        }
        let mut seen: HashSet<String> = self.folders.columns().map(|(name, _)| name.to_lowercase()).collect();
        names
            .iter()
            .all(|name| seen.insert(name.to_lowercase()))
            .then_some(names)
    }
}

/// Fails if a decimal has more digits than its type, as DuckDB's largest integers do. Arrow does not look.
fn check_decimals(array: &ArrayRef) -> Result<()> {
    if let Some(decimals) = array.as_primitive_opt::<Decimal128Type>() {
        let precision = decimals.precision();
        return decimals.validate_decimal_precision(precision).map_err(|_| {
            Error::data(format!("a value has more than the {precision} digits of its type"))
                .with_hint("make the column text where it comes from")
        });
    }
    if !array.data_type().is_nested() {
        return Ok(());
    }
    let data = array.to_data();
    let mut children = data.child_data().iter();
    children.try_for_each(|child| check_decimals(&make_array(child.clone())))
}

/// A type that a table can hold, unless the options are yet to have their say on values that it might not hold.
fn type_to_read(name: &str, fields: &[(&Document, &FieldRef)], context: &ReadContext) -> Result<DataType> {
    let declared = context.declared_or_text(name);
    let with_values = || fields.iter().filter(|(_, field)| !field.data_type().is_null());
    let Some((document, first)) = with_values().next() else {
        return Ok(DataType::Null);
    };
    if with_values().all(|(_, field)| field.data_type() == first.data_type()) {
        let is_wanted_as_text = declared.or(context.expected_type(name)) == Some(&DataType::Utf8);
        // In Avro a UUID is a string.
        let is_avro_uuid =
            document.format == InputFormat::Avro && first.metadata().values().any(|value| value.ends_with("uuid"));
        if *first.data_type() == DataType::FixedSizeBinary(16)
            && (is_wanted_as_text || (is_avro_uuid && declared.is_none()))
        {
            return Ok(DataType::Utf8);
        }
        if may_not_fit(first.data_type()) && (declared.is_some() || context.target.is_some()) {
            return Ok(first.data_type().clone());
        }
    } else if declared.is_some() {
        // Text holds the values of any type whole.
        return Ok(DataType::Utf8);
    }
    let mut shared = DataType::Null;
    for (document, field) in with_values() {
        let stored = types::storable_from_file(&Schema::new(vec![(*field).clone()])).at(&document.name)?;
        let own = keep_nulls(stored.field(0).data_type(), field.data_type());
        let clash = || {
            let (before, own) = (types::name(&shared), types::name(&own));
            let problem = format!(
                "{} does not go with those before it: column `{name}` is {before} there, and {own} here",
                document.name
            );
            Error::data(problem).with_hint(format!("choose one type with --types '{name}=TYPE'"))
        };
        shared = types::common(&shared, &own).ok_or_else(clash)?;
    }
    Ok(shared)
}

/// Whether a type has values that are finer or larger than any that a table holds.
fn may_not_fit(data_type: &DataType) -> bool {
    match data_type {
        DataType::Timestamp(TimeUnit::Nanosecond, _) => true,
        DataType::Decimal256(precision, _) => *precision > 38,
        DataType::Struct(fields) => fields.iter().any(|field| may_not_fit(field.data_type())),
        DataType::List(element) => may_not_fit(element.data_type()),
        _ => false,
    }
}

/// `stored`, but with no type wherever the file has none, since nulls fit whatever type they meet.
fn keep_nulls(stored: &DataType, own: &DataType) -> DataType {
    match (stored, own) {
        (_, DataType::Null) => DataType::Null,
        (DataType::List(stored), DataType::List(own) | DataType::LargeList(own)) => {
            types::list_of(keep_nulls(stored.data_type(), own.data_type()))
        }
        (DataType::Struct(stored), DataType::Struct(own)) => {
            let field = |(stored, own): (&FieldRef, &FieldRef)| {
                types::field(stored.name(), keep_nulls(stored.data_type(), own.data_type()))
            };
            DataType::Struct(stored.iter().zip(own).map(field).collect())
        }
        _ => stored.clone(),
    }
}
