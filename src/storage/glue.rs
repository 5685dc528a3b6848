//! The calls to AWS Glue's Data Catalog, and what its entries say of a table.

use serde::Deserialize;
use serde_json::{Value, json};

use super::glue_name::{GlueName, SCHEME};
use super::{AwsClient, AwsFailure, AwsService};
use crate::error::{Error, Result};

pub(crate) const GLUE: AwsService = AwsService {
    name: "glue",
    target_prefix: "AWSGlue",
};
const NOT_FOUND: &str = "EntityNotFoundException";
/// Spark gives Hive a location with this ending for a table that Hive could not read.
const PLACEHOLDER: &str = "__PLACEHOLDER__";

/// A `Table` of Glue's API. It stays JSON, so that an update keeps what limno does not know.
#[derive(Debug, Clone, Deserialize)]
pub(crate) struct GlueEntry(pub Value);

impl GlueEntry {
    pub fn name(&self) -> &str {
        self.0["Name"].as_str().unwrap_or_default()
    }

    pub fn parameter(&self, key: &str) -> Option<&str> {
        self.0["Parameters"][key].as_str()
    }

    /// Such as `delta`, `iceberg`, `view` or `parquet`.
    pub fn format(&self) -> String {
        if self.0["TableType"] == "VIRTUAL_VIEW" {
            return "view".into();
        }
        // Athena and the crawler write the first, and Spark the second.
        let declared = ["table_type", "spark.sql.sources.provider"].map(|key| self.parameter(key));
        if declared
            .iter()
            .flatten()
            .any(|format| format.eq_ignore_ascii_case("delta"))
        {
            return "delta".into();
        }
        let input_format = self.0["StorageDescriptor"]["InputFormat"].as_str();
        if input_format.is_some_and(|class| class.ends_with("SymlinkTextInputFormat")) {
            return "symlink".into();
        }
        let declared = declared.into_iter().flatten().next();
        declared
            .or(self.parameter("classification"))
            .unwrap_or("hive")
            .to_lowercase()
    }

    pub fn is_delta(&self) -> bool {
        self.format() == "delta"
    }

    /// Where its files are. Spark goes by the SerDe's `path`, and may leave a placeholder as the location.
    pub fn location(&self) -> Option<String> {
        let storage = &self.0["StorageDescriptor"];
        let places = [&storage["SerdeInfo"]["Parameters"]["path"], &storage["Location"]];
        let mut places = places.into_iter().filter_map(Value::as_str);
        let place = places.find(|place| !place.is_empty() && !place.trim_end_matches('/').ends_with(PLACEHOLDER));
        place.map(from_hadoop_path)
    }
}

/// Hadoop's paths escape nothing, and a local one may have one slash after `file:`.
fn from_hadoop_path(path: &str) -> String {
    match (path.strip_prefix("file:"), path.strip_prefix("s3n://")) {
        (Some(local), _) => local.strip_prefix("//").unwrap_or(local).into(),
        (_, Some(in_bucket)) => format!("s3://{in_bucket}"),
        _ => path.into(),
    }
}

/// The catalog of the account and the region that the credentials are for.
pub(crate) struct GlueCatalog(pub AwsClient);

impl GlueCatalog {
    /// Nothing if the table or its database is not there.
    pub async fn entry(&self, name: &GlueName) -> Result<Option<GlueEntry>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct GetTableAnswer {
            table: GlueEntry,
        }
        let request = json!({ "DatabaseName": name.database, "Name": name.table });
        match self.0.call::<GetTableAnswer>("GetTable", &request).await {
            Ok(answer) => Ok(Some(answer.table)),
            Err(failure) if failure.is(NOT_FOUND) => Ok(None),
            Err(failure) => Err(Error::from(failure).at(name)),
        }
    }

    /// All the tables of a database, page by page.
    pub async fn entries(&self, database: &str) -> Result<Vec<GlueEntry>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct GetTablesAnswer {
            table_list: Option<Vec<GlueEntry>>,
            next_token: Option<String>,
        }
        let mut request = json!({ "DatabaseName": database });
        let mut entries = Vec::new();
        loop {
            let page = self.0.call::<GetTablesAnswer>("GetTables", &request).await;
            let page = page.map_err(|failure| self.database_error(database, failure))?;
            entries.extend(page.table_list.unwrap_or_default());
            match page.next_token.filter(|token| !token.is_empty()) {
                None => return Ok(entries),
                Some(token) if request["NextToken"] == token => {
                    return Err(Error::storage(format!(
                        "Glue gives the same page of {SCHEME}{database} again"
                    )));
                }
                Some(token) => request["NextToken"] = token.into(),
            }
        }
    }

    /// The folder for a database's new tables, if it has one. A database that is not there is an error.
    pub async fn database_location(&self, database: &str) -> Result<Option<String>> {
        let request = json!({ "Name": database });
        let answer = self.0.call::<Value>("GetDatabase", &request).await;
        let answer = answer.map_err(|failure| self.database_error(database, failure))?;
        let location = answer["Database"]["LocationUri"].as_str();
        Ok(location.filter(|location| !location.is_empty()).map(from_hadoop_path))
    }

    /// Creates an entry from a `TableInput`, or replaces `old`. Gives false if someone else changed it first.
    pub async fn put(&self, name: &GlueName, input: Value, old: Option<&GlueEntry>) -> Result<bool> {
        let mut request = json!({ "DatabaseName": name.database, "TableInput": input });
        if let Some(version) = old.and_then(|old| old.0.get("VersionId")) {
            request["VersionId"] = version.clone();
        }
        let action = if old.is_some() { "UpdateTable" } else { "CreateTable" };
        match self.0.call::<Value>(action, &request).await {
            Ok(_) => Ok(true),
            Err(failure) if failure.is("AlreadyExistsException") || failure.is("ConcurrentModificationException") => {
                Ok(false)
            }
            Err(failure) if failure.is(NOT_FOUND) && old.is_some() => Ok(false),
            Err(failure) => Err(self.database_error(&name.database, failure)),
        }
    }

    fn database_error(&self, database: &str, failure: AwsFailure) -> Error {
        if !failure.is(NOT_FOUND) {
            return Error::from(failure).at(format_args!("{SCHEME}{database}"));
        }
        Error::not_found(format!(
            "Glue has no database `{database}` in the region {}",
            self.0.region()
        ))
        .with_hint(format!(
            "check AWS_REGION, or create it: aws glue create-database --database-input Name={database}"
        ))
    }
}
