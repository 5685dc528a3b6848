//! The step `select`.

use datafusion::prelude::DataFrame;

use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::options::options;

options! {
    /// Keep only some columns, in the order given
    pub struct Select {
        required {
            /// The columns to keep
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
        }
        optional {}
    }
}

impl Transform for Select {
    async fn apply(&self, frame: DataFrame, _: &mut StepContext<'_>) -> Result<DataFrame> {
        let columns = frame.resolve(&self.columns)?;
        if columns.is_empty() {
            Err(Error::usage("a table needs at least one column"))
        } else {
            let carried = frame.carried_names();
            frame.only(&[columns, carried].concat())
        }
    }
}
