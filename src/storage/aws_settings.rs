//! How to reach a service of AWS. A storage option overrules a variable, and a variable a profile.

use object_store::aws::AmazonS3ConfigKey::{
    AccessKeyId, DefaultRegion, Endpoint, Region, S3Endpoint, SecretAccessKey, Token, WebIdentityTokenFile,
};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, AwsCredentialProvider};

use super::aws_profile::{self, AwsProfile};
use super::settings::StoreSettings;
use crate::error::Result;

/// The storage options that name the endpoint of a service other than S3.
const ENDPOINT_OPTIONS: &[&str] = &["aws_endpoint_url_glue", "aws_endpoint_url_kinesis"];

/// Whether `key`, in lower case, is a storage option of AWS.
pub(super) fn is_option(key: &str) -> bool {
    aws_profile::is_option(key) || ENDPOINT_OPTIONS.contains(&key) || key.parse::<AmazonS3ConfigKey>().is_ok()
}

/// The endpoint, the region, the credentials and the client's options for one service.
pub(super) struct AwsSettings {
    /// `S3Endpoint` holds the service's own endpoint, whichever service that is.
    pub pairs: StoreSettings<AmazonS3ConfigKey>,
    process: Option<AwsCredentialProvider>,
}

impl AwsSettings {
    /// `service` is the name that requests are signed with, such as `s3`.
    pub fn find(service: &str, storage_options: &[(String, String)]) -> Result<Self> {
        let mut options = StoreSettings::of_options(storage_options);
        let mut variables = StoreSettings::of_environment(&["AWS_"]);
        if service == "s3" {
            variables.yield_to(&options, &[&[Endpoint], &[S3Endpoint]]);
        } else {
            let key = format!("aws_endpoint_url_{service}");
            let option = storage_options
                .iter()
                .rfind(|(name, _)| name.eq_ignore_ascii_case(&key));
            options.replace(S3Endpoint, option.map(|(_, url)| url.clone()));
            variables.replace(S3Endpoint, aws_profile::variable(&key.to_uppercase()));
        }
        variables.yield_to(
            &options,
            &[&[AccessKeyId, SecretAccessKey, Token], &[WebIdentityTokenFile]],
        );
        if options.has_any(&[Region, DefaultRegion]) {
            variables.remove(&[Region, DefaultRegion]);
        }
        // A session token is valid only with the key that it was issued for.
        if options
            .get(AccessKeyId)
            .is_some_and(|id| Some(id) != variables.get(AccessKeyId))
        {
            variables.remove(&[Token]);
        }
        let profile = AwsProfile::choose(service, storage_options, &options, &mut variables)?;
        Ok(Self {
            pairs: StoreSettings(StoreSettings::merge([profile.settings, variables, options])),
            process: profile.process,
        })
    }

    pub fn apply_to(&self, mut builder: AmazonS3Builder) -> AmazonS3Builder {
        if let Some(credentials) = &self.process {
            builder = builder.with_credentials(credentials.clone());
        }
        for (key, value) in &self.pairs.0 {
            builder = builder.with_config(*key, value);
        }
        builder
    }
}
