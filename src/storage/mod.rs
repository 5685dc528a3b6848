//! From a path or URL to the object store that holds it.

mod aws_api;
mod aws_process;
mod aws_profile;
mod aws_settings;
mod branch;
mod bucket_url;
mod clouds;
mod glue;
mod glue_name;
mod local;
mod location;
pub(crate) mod mysql;
mod object;
mod overlay;
pub(crate) mod postgres;
mod redaction;
mod replacing;
pub(crate) mod server;
mod settings;
pub(crate) mod sqlite;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use object_store::ObjectStore;
use object_store::gcp::GcpCredentialProvider;
use url::{Position, Url};

pub(crate) use self::aws_api::{AwsClient, AwsFailure, AwsService};
pub(crate) use self::branch::{BRANCH_LOG, BRANCHES, BranchId};
pub(crate) use self::bucket_url::{STORE_SCHEMES, respell_bucket};
pub(crate) use self::clouds::check_option;
pub(crate) use self::glue::{GLUE, GlueCatalog, GlueEntry};
pub(crate) use self::glue_name::{GlueName, glue_database, is_glue};
pub(crate) use self::location::{Location, to_url};
pub(crate) use self::object::Object;
pub(crate) use self::redaction::{redact, redact_to_last_at};
pub(crate) use self::replacing::create_like;
use crate::error::{Error, Result};

/// Wraps every store of a session, to watch or to disturb its calls.
pub(crate) type StoreLayer = Arc<dyn Fn(Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore> + Send + Sync>;

/// The stores of one session, one for each bucket.
pub(crate) struct Stores {
    options: Vec<(String, String)>,
    layer: Option<StoreLayer>,
    /// In a dry run, the stores that are read but never written.
    beneath: Option<Arc<Stores>>,
    open: Mutex<HashMap<String, Arc<dyn ObjectStore>>>,
    /// Where the tables go that are to be written under names which Glue does not have yet.
    pub new_glue_tables: Mutex<HashMap<GlueName, String>>,
}

impl Stores {
    pub fn new(options: Vec<(String, String)>, layer: Option<StoreLayer>) -> Self {
        Self {
            options,
            layer,
            beneath: None,
            open: Mutex::default(),
            new_glue_tables: Mutex::default(),
        }
    }

    /// Stores that look like these, but keep all that is written in a temporary folder.
    pub fn dry_run(self: &Arc<Self>) -> Self {
        Self {
            beneath: Some(self.clone()),
            ..Self::new(Vec::new(), None)
        }
    }

    pub fn is_dry_run(&self) -> bool {
        self.beneath.is_some()
    }

    /// The place that a user's path or URL names. The folder of a branch stands for its table, as seen from there.
    pub fn locate(&self, text: &str) -> Result<Location> {
        if let Some((table, branch)) = BranchId::split(text) {
            return self.locate(table)?.on_branch(branch);
        }
        let url = to_url(text)?;
        Location::new(self.store(&url)?, url, redact(text), self.is_dry_run())
    }

    /// A client for a JSON API of AWS, with the settings that S3 would get. It is the real service in a dry run too.
    pub fn aws_client(&self, service: AwsService) -> Result<AwsClient> {
        match &self.beneath {
            Some(beneath) => beneath.aws_client(service),
            None => AwsClient::new(service, &self.options),
        }
    }

    /// The credentials that GCS would get.
    pub fn google_credentials(&self) -> Result<GcpCredentialProvider> {
        match &self.beneath {
            Some(beneath) => beneath.google_credentials(),
            None => clouds::google_credentials(&self.options),
        }
    }

    fn store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        let bucket = &url[..Position::BeforePath];
        if let Some(store) = open.get(bucket) {
            return Ok(store.clone());
        }
        let store = match (&self.beneath, &self.layer) {
            (Some(beneath), _) => Arc::new(overlay::Overlay::over(beneath.store(url)?)?),
            (None, Some(layer)) => layer(self.connect(url)?),
            (None, None) => self.connect(url)?,
        };
        open.insert(bucket.into(), store.clone());
        Ok(store)
    }

    fn connect(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        match url.scheme() {
            "file" => Ok(Arc::new(local::DurableStore::new())),
            "s3" => clouds::s3(url, &self.options),
            "gs" => clouds::gcs(url, &self.options),
            "az" | "abfss" => clouds::azure(url, &self.options),
            "glue" => Err(Error::usage(format!(
                "{} names a table, and this needs a file or a folder",
                redact(url.as_str())
            ))
            .with_hint("`limno ingest` writes a table, and `limno detail` shows where one is")),
            other => Err(Error::usage(format!("a table or file cannot be at a {other}:// URL"))
                .with_hint("use a path, or an s3://, gs:// or az:// URL")),
        }
    }
}

/// Whether a source or a destination is in a database.
pub(crate) fn is_database(reference: &str) -> bool {
    postgres::is_postgres(reference) || mysql::is_mysql(reference) || sqlite::is_sqlite(reference)
}
