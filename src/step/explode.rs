//! The step `explode`.

use arrow::datatypes::DataType;
use datafusion::common::{NullHandling, UnnestOptions};
use datafusion::functions_nested::expr_fn::map_entries;
use datafusion::prelude::{DataFrame, ident};

use super::context::wrong_type;
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::expr::null_of;
use crate::options::options;
use crate::types::names::working;

options! {
    /// Give each element of an array a row of its own
    pub struct Explode {
        required {
            /// The column of arrays, or of maps, whose elements are structs of a key and a value
            column: String,
        }
        optional {
            /// Keep a row whose array is empty or null, with a null
            keep_empty: bool,
            /// Work within each group of these columns, which gives the same rows
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Explode {
    async fn apply(&self, frame: DataFrame, _: &mut StepContext<'_>) -> Result<DataFrame> {
        frame.resolve(&self.group_by)?;
        let field = frame.field(&self.column)?;
        let elements = match field.data_type() {
            DataType::List(_) => ident(field.name()),
            DataType::Map(..) => map_entries(ident(field.name())),
            _ => return Err(wrong_type(&field, "arrays or maps")),
        };
        let empty = if self.keep_empty {
            NullHandling::PreserveAndExpandEmpty
        } else {
            NullHandling::Drop
        };
        // The array makes way, or each of its elements would get a copy of it.
        let element = working("element");
        let placeholder = (field.name().clone(), null_of(&DataType::Boolean)?);
        let frame = frame.with(vec![placeholder, (element.clone(), elements)])?;
        let exploded =
            frame.unnest_columns_with_options(&[&element], UnnestOptions::new().with_null_handling(empty))?;
        exploded.with(vec![(field.name().clone(), ident(element))])
    }
}
