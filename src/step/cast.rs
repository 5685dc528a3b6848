//! The step `cast`.

use std::sync::Arc;

use arrow::compute::can_cast_types;
use arrow::datatypes::{DataType, FieldRef, Fields};
use datafusion::prelude::{DataFrame, ident};

use super::context::targets;
use super::{StepContext, Transform};
use crate::error::{At, Error, Result};
use crate::exec::columns::Columns;
use crate::exec::functions::InternalFunction;
use crate::exec::operators::retype::{OnBadRow, Retyping};
use crate::options::{Pair, options};
use crate::text::reading::Reading;
use crate::types;
use crate::types::names::{refuse_repeats, same_name};

options! {
    /// Change the types of columns, never rounding or cutting a value
    pub struct Cast {
        required {
            /// Types by their Delta names, as in fare=double,zip=string
            #[arg(value_name = "COLUMN=TYPE")]
            types: Vec<Pair>,
        }
        optional {
            /// What to do with a row whose value does not fit [default: fail]
            #[arg(value_name = "ACTION")]
            on_bad_row: Option<OnBadRow>,
            /// Put the results in these columns, and keep the originals
            #[arg(value_delimiter = ',', value_name = "NAMES")]
            into: Vec<String>,
        }
    }
}

impl Cast {
    /// Each column with its new type. Fields of one struct are cast together.
    fn column_types(&self, frame: &DataFrame) -> Result<Vec<(FieldRef, DataType)>> {
        let mut columns: Vec<(FieldRef, DataType)> = Vec::new();
        for (name, type_name) in Pair::split(&self.types, "types")? {
            let (name, to) = (name.as_str(), types::parse_nested(&type_name)?);
            let (column, path) = match (frame.field(name), name.split_once('.')) {
                (Ok(column), _) => {
                    check_cast(name, column.data_type(), &to)?;
                    columns.push((column, to));
                    continue;
                }
                (Err(unknown), Some((column, path))) => (frame.field(column).map_err(|_| unknown)?, path),
                (Err(unknown), None) => return Err(unknown),
            };
            match columns.iter_mut().find(|(earlier, _)| *earlier == column) {
                Some((_, whole)) => *whole = with_field_type(whole, path, &to, name)?,
                None => {
                    let whole = with_field_type(column.data_type(), path, &to, name)?;
                    columns.push((column, whole));
                }
            }
        }
        Ok(columns)
    }
}

/// The type `whole` with another type for the field at `path`, which may lead through arrays.
fn with_field_type(whole: &DataType, path: &str, to: &DataType, name: &str) -> Result<DataType> {
    let retyped = |field: &FieldRef, data_type| Arc::new(field.as_ref().clone().with_data_type(data_type));
    let fields = match whole {
        DataType::Struct(fields) => fields,
        DataType::List(element) => {
            let inner = with_field_type(element.data_type(), path, to, name)?;
            return Ok(DataType::List(retyped(element, inner)));
        }
        _ => &Fields::empty(),
    };
    let position = |wanted: &str| fields.iter().position(|field| same_name(field.name(), wanted));
    let deeper = path
        .split_once('.')
        .and_then(|(first, rest)| Some((position(first)?, rest)));
    let (index, inner) = match (position(path), deeper) {
        (Some(index), _) => (
            index,
            check_cast(name, fields[index].data_type(), to).map(|()| to.clone())?,
        ),
        (None, Some((index, rest))) => (index, with_field_type(fields[index].data_type(), rest, to, name)?),
        (None, None) => {
            let known = fields.iter().map(|field| field.name().as_str());
            return Err(Error::unknown("field", path, known)).at(format_args!("`{name}`"));
        }
    };
    let mut fields = fields.to_vec();
    fields[index] = retyped(&fields[index], inner);
    Ok(DataType::Struct(fields.into()))
}

fn check_cast(name: &str, from: &DataType, to: &DataType) -> Result<()> {
    let by_text = *from == DataType::Utf8 || *to == DataType::Utf8;
    let are_nested = from.is_nested() && to.is_nested();
    if by_text
        || are_nested
        || (can_cast_types(from, to) && can_cast_types(to, from) && from.is_temporal() == to.is_temporal())
    {
        return Ok(());
    }
    let (from, to) = (types::name(from), types::name(to));
    Err(
        Error::usage(format!("column `{name}` is {from}, which cannot become {to}"))
            .with_hint("say what is meant with `derive`"),
    )
}

impl Transform for Cast {
    fn check(&self) -> Result<()> {
        Pair::split(&self.types, "types")?
            .iter()
            .try_for_each(|(_, name)| types::parse_nested(name).map(drop))
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let (fields, wanted): (Vec<_>, Vec<_>) = self.column_types(&frame)?.into_iter().unzip();
        refuse_repeats(
            fields
                .iter()
                .map(|field| field.name().as_str())
                .filter(|_| self.into.is_empty()),
        )?;
        let mut retypings = Vec::new();
        for ((field, to), into) in fields.iter().zip(wanted).zip(targets(&fields, &self.into)?) {
            let from = field.data_type();
            let mut retyping = Retyping {
                into,
                ..Retyping::exact(field.name(), &to)
            };
            if *from == DataType::Utf8 && to.is_numeric() {
                let read = InternalFunction::ReadText(
                    Box::new(Reading::with_amounts(to)),
                    format!("column `{}`", field.name()),
                );
                retyping.value = read.call(vec![ident(field.name())]);
            }
            retypings.push(retyping);
        }
        context.retype(frame, retypings, self.on_bad_row)
    }
}
