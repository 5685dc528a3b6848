//! The step `cast`.

use arrow::compute::can_cast_types;
use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, ident};

use super::context::targets;
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::functions::InternalFunction;
use crate::exec::operators::retype::{OnBadRow, Retyping};
use crate::options::{Pair, options};
use crate::text::reading::Reading;
use crate::types;
use crate::types::names::refuse_repeats;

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

impl Transform for Cast {
    fn check(&self) -> Result<()> {
        Pair::split(&self.types, "types")?
            .iter()
            .try_for_each(|(_, name)| types::parse(name).map(drop))
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let pairs = Pair::split(&self.types, "types")?;
        let fields = pairs
            .iter()
            .map(|(column, _)| frame.field(column))
            .collect::<Result<Vec<_>>>()?;
        refuse_repeats(
            fields
                .iter()
                .map(|field| field.name().as_str())
                .filter(|_| self.into.is_empty()),
        )?;
        let mut retypings = Vec::new();
        for ((field, (_, name)), into) in fields.iter().zip(&pairs).zip(targets(&fields, &self.into)?) {
            let (from, to) = (field.data_type(), types::parse(name)?);
            let by_text = *from == DataType::Utf8 || to == DataType::Utf8;
            if !by_text
                && (!can_cast_types(from, &to) || !can_cast_types(&to, from) || from.is_temporal() != to.is_temporal())
            {
                return Err(Error::usage(format!(
                    "column `{}` is {}, which cannot become {name}",
                    field.name(),
                    types::name(from)
                ))
                .with_hint("say what is meant with `derive`"));
            }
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
