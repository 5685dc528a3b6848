//! Connects to a bucket of S3, Azure or GCS. A storage option overrules a variable.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GcpCredentialProvider, GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::{BackoffConfig, ObjectStore, RetryConfig};
use url::Url;

use super::aws_settings::{self, AwsSettings};
use super::settings::StoreSettings;
use crate::error::{Error, Result};

pub(super) fn retry() -> RetryConfig {
    RetryConfig {
        backoff: BackoffConfig {
            max_backoff: Duration::from_secs(3),
            ..BackoffConfig::default()
        },
        max_retries: 6,
        retry_timeout: Duration::from_secs(45),
    }
}

pub(super) fn s3(url: &Url, storage_options: &[(String, String)]) -> Result<Arc<dyn ObjectStore>> {
    let builder = AmazonS3Builder::new().with_url(url.as_str()).with_retry(retry());
    let settings = AwsSettings::find("s3", storage_options)?;
    Ok(Arc::new(settings.apply_to(builder).build()?))
}

pub(super) fn azure(url: &Url, storage_options: &[(String, String)]) -> Result<Arc<dyn ObjectStore>> {
    use AzureConfigKey::{
        AccessKey, ClientSecret, Endpoint, FabricSessionToken, FederatedTokenFile, SasKey, Token, UseAzureCli,
        UseEmulator,
    };
    let options = StoreSettings::of_options(storage_options);
    let mut variables = StoreSettings::of_environment(&["AZURE_", "IDENTITY_ENDPOINT"]);
    variables.yield_to(&options, &[&[Endpoint], &[UseEmulator]]);
    let credentials: [&[AzureConfigKey]; 6] = [
        &[FabricSessionToken, Token],
        &[AccessKey],
        &[FederatedTokenFile],
        &[ClientSecret],
        &[SasKey],
        &[UseAzureCli],
    ];
    variables.yield_to(&options, &credentials);
    let mut builder = MicrosoftAzureBuilder::new().with_url(url.as_str()).with_retry(retry());
    for (key, value) in StoreSettings::merge([variables, options]) {
        builder = builder.with_config(key, value);
    }
    Ok(Arc::new(builder.build()?))
}

pub(super) fn gcs(url: &Url, storage_options: &[(String, String)]) -> Result<Arc<dyn ObjectStore>> {
    Ok(Arc::new(google(storage_options).with_url(url.as_str()).build()?))
}

/// `object_store` gives out its chain of credentials only as part of a store.
pub(super) fn google_credentials(storage_options: &[(String, String)]) -> Result<GcpCredentialProvider> {
    let store = google(storage_options).with_bucket_name("unused").build()?;
    Ok(store.credentials().clone())
}

fn google(storage_options: &[(String, String)]) -> GoogleCloudStorageBuilder {
    use GoogleConfigKey::{ApplicationCredentials, ServiceAccount, ServiceAccountKey};
    let options = StoreSettings::of_options(storage_options);
    let mut variables = StoreSettings::of_environment(&["GOOGLE_", "SERVICE_ACCOUNT"]);
    variables.yield_to(
        &options,
        &[&[ServiceAccount], &[ServiceAccountKey], &[ApplicationCredentials]],
    );
    let mut builder = GoogleCloudStorageBuilder::new().with_retry(retry());
    for (key, value) in StoreSettings::merge([variables, options]) {
        builder = builder.with_config(key, value);
    }
    builder
}

/// Refuses a key that none of the three clouds knows.
pub(crate) fn check_option(key: &str) -> Result<()> {
    let key = key.to_lowercase();
    let known = aws_settings::is_option(&key)
        || key.parse::<GoogleConfigKey>().is_ok()
        || key.parse::<AzureConfigKey>().is_ok();
    let usual = [
        "aws_access_key_id",
        "aws_secret_access_key",
        "aws_session_token",
        "aws_region",
        "aws_endpoint_url",
        "aws_profile",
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
