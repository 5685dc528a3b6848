//! The step `union`.

use datafusion::prelude::DataFrame;

use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::operators::retype;
use crate::options::options;

options! {
    /// Add the rows of other tables or files, matching columns by name
    pub struct Union {
        required {
            /// Another table or file (repeatable); a column that one side lacks is null there
            #[arg(value_name = "TABLE|FILE")]
            with: Vec<String>,
        }
        optional {}
    }
}

impl Transform for Union {
    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let mut others = Vec::new();
        for reference in &self.with {
            others.push(context.catalog.frame(reference).await?);
        }
        retype::union(frame, others).map_err(|error| error.or_hint("make the types agree with `cast` first"))
    }
}
