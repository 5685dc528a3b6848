//! One HTML page about a table, which needs no network and runs no script.

mod page;
mod plot;
mod series;

use object_store::ObjectStoreExt;

use crate::error::{At, Result};
use crate::options::options;
use crate::table::Table;

const MOST_VERSIONS: usize = 200;

options! {
    /// What a report plots.
    pub struct Report {
        required {}
        optional {
            /// The column of dates or times to plot along [default: the first]
            #[arg(value_name = "COLUMN")]
            time: Option<String>,
            /// The columns of numbers to plot [default: up to six, those that steps named first]
            #[arg(value_delimiter = ',')]
            columns: Vec<String>,
            /// Plot only the rows where this is true
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            r#where: Option<String>,
            /// Mark what was filled and removed since this version: v0, a time, a tag, or TABLE@VERSION
            #[arg(value_name = "VERSION")]
            compare: Option<String>,
        }
    }
}

impl Table {
    /// Writes a page with this version's history, checks, column profiles and time series.
    pub async fn report(&self, destination: &str, options: &Report) -> Result<()> {
        let place = self.session.locate(destination)?;
        let history = self.history(Some(MOST_VERSIONS)).await?;
        let plots = series::gather(self, options, &history).await?;
        let page = page::render(
            self,
            &self.detail().await?,
            &history,
            &self.profile(false).await?,
            &plots,
        );
        place
            .store()
            .put(place.path(), page.into_string().into())
            .await
            .map(drop)
            .at(&place)
    }
}
