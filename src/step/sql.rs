//! The step `sql`.

use datafusion::prelude::DataFrame;

use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::materialize::materialize_if_sorted;
use crate::exec::operators::windows::rewrite::compute_windows;
use crate::options::options;
use crate::sql::ParsedQuery;
use crate::table::catalog;

options! {
    /// Replace the rows by the result of a query
    pub struct Sql {
        required {
            /// A SELECT in which the rows so far are `this`; other tables and files go in quotes
            query: String,
        }
        optional {}
    }
}

impl Transform for Sql {
    fn check(&self) -> Result<()> {
        ParsedQuery::parse(&self.query).map(drop)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let query = ParsedQuery::parse_in(context.session.dialect(), &self.query)?;
        let result = catalog::plan(&query, &[], Some(frame), context.session, context.catalog).await?;
        let result = compute_windows(context.session, result).await?;
        materialize_if_sorted(context.session, result).await
    }
}
