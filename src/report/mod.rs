//! One HTML page about a table, which needs no network and runs no script.

mod checks;
mod options;
mod page;
mod plot;
mod series;

use object_store::ObjectStoreExt;

pub use self::options::Report;
use crate::error::{At, Result};
use crate::table::Table;

const MOST_VERSIONS: usize = 200;
const MOST_COLUMNS: usize = 200;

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
            &self.profile_first(MOST_COLUMNS, false).await?,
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
