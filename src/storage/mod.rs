//! From a path or URL to the object store that holds it.

mod local;
mod location;
pub(crate) mod mysql;
mod object;
mod overlay;
pub(crate) mod postgres;
pub(crate) mod server;
pub(crate) mod sqlite;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{BackoffConfig, ObjectStore, RetryConfig};
use url::{Position, Url};

pub(crate) use self::location::{Location, redact, to_url};
pub(crate) use self::object::Object;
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
}

impl Stores {
    pub fn new(options: Vec<(String, String)>, layer: Option<StoreLayer>) -> Self {
        Self {
            options,
            layer,
            beneath: None,
            open: Mutex::default(),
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

    /// The place that a user's path or URL names.
    pub fn locate(&self, text: &str) -> Result<Location> {
        let url = to_url(text)?;
        Location::new(self.store(&url)?, url, redact(text), self.is_dry_run())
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
        let backoff = BackoffConfig {
            max_backoff: Duration::from_secs(3),
            ..BackoffConfig::default()
        };
        let retry = RetryConfig {
            backoff,
            max_retries: 6,
            retry_timeout: Duration::from_secs(45),
        };
        macro_rules! cloud {
            ($builder:expr) => {{
                let mut builder = $builder.with_url(url.as_str()).with_retry(retry);
                for (key, value) in &self.options {
                    // An endpoint that the user spelt with http:// is consent to use it.
                    if key.to_lowercase().contains("endpoint")
                        && value.starts_with("http://")
                        && let Ok(allow) = "allow_http".parse()
                    {
                        builder = builder.with_config(allow, "true");
                    }
                    // One run may reach several clouds, and each takes the keys that are its own.
                    if let Ok(key) = key.to_lowercase().parse() {
                        builder = builder.with_config(key, value);
                    }
                }
                Arc::new(builder.build()?)
            }};
        }
        Ok(match url.scheme() {
            "file" => Arc::new(local::DurableStore::new()),
            "s3" | "s3a" => cloud!(AmazonS3Builder::from_env()),
            "gs" => cloud!(GoogleCloudStorageBuilder::from_env()),
            "az" | "azure" | "abfs" | "abfss" | "adl" => cloud!(MicrosoftAzureBuilder::from_env()),
            other => {
                return Err(Error::usage(format!("a table or file cannot be at a {other}:// URL"))
                    .with_hint("use a path, or an s3://, gs:// or az:// URL"));
            }
        })
    }
}

/// Refuses a key that none of the three clouds knows.
pub(crate) fn check_option(key: &str) -> Result<()> {
    let key = key.to_lowercase();
    let known = key.parse::<object_store::aws::AmazonS3ConfigKey>().is_ok()
        || key.parse::<object_store::gcp::GoogleConfigKey>().is_ok()
        || key.parse::<object_store::azure::AzureConfigKey>().is_ok();
    let usual = [
        "aws_access_key_id",
        "aws_secret_access_key",
        "aws_session_token",
        "aws_region",
        "aws_endpoint_url",
        "azure_storage_account_name",
        "azure_storage_account_key",
        "azure_storage_sas_key",
        "azure_storage_endpoint",
        "google_service_account",
        "allow_http",
        "timeout",
    ];
    if known {
        Ok(())
    } else {
        Err(Error::unknown("storage option", &key, usual))
    }
}

/// The schemes of the URLs that name a folder or an object store.
pub(crate) const STORE_SCHEMES: &[&str] = &["file", "s3", "s3a", "gs", "az", "azure", "abfs", "abfss", "adl"];

/// Whether a source or a destination is in a database.
pub(crate) fn is_database(reference: &str) -> bool {
    postgres::is_postgres(reference) || mysql::is_mysql(reference) || sqlite::is_sqlite(reference)
}
