//! The step `split`.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, ident};

use super::context::wrong_type;
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::functions::InternalFunction;
use crate::options::options;
use crate::types::names::refuse_repeats;

options! {
    /// Cut a column of text into several; the last gets all the rest
    pub struct Split {
        required {
            /// The column of text
            column: String,
            /// The text between the pieces
            #[arg(allow_hyphen_values = true)]
            separator: String,
            /// The new columns; a piece that is not there is null
            #[arg(value_delimiter = ',', value_name = "NAMES")]
            into: Vec<String>,
        }
        optional {}
    }
}

impl Transform for Split {
    fn check(&self) -> Result<()> {
        if self.separator.is_empty() || self.into.is_empty() {
            return Err(Error::usage("it needs a separator, and at least one name in --into"));
        }
        refuse_repeats(self.into.iter().map(String::as_str))
    }

    async fn apply(&self, frame: DataFrame, _: &mut StepContext<'_>) -> Result<DataFrame> {
        let field = frame.field(&self.column)?;
        if *field.data_type() != DataType::Utf8 {
            return Err(wrong_type(&field, "text"));
        }
        let piece = |index| {
            InternalFunction::Piece {
                separator: self.separator.clone(),
                index,
                count: self.into.len(),
            }
            .call(vec![ident(field.name())])
        };
        frame.with(self.into.iter().cloned().zip((0..).map(piece)).collect())
    }
}
