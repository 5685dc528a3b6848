//! The step `drop`.

use datafusion::prelude::DataFrame;

use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::options::options;

options! {
    /// Remove columns
    pub struct DropColumns {
        required {
            /// The columns to remove
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
        }
        optional {}
    }
}

impl Transform for DropColumns {
    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let dropped = frame.resolve(&self.columns)?;
        let kept: Vec<String> = frame
            .names()
            .into_iter()
            .filter(|name| !dropped.contains(name))
            .collect();
        super::Select::new(kept).apply(frame, context).await
    }
}
