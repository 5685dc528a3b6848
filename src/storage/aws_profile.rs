//! A profile of AWS's `credentials` and `config` files, with the precedence that the AWS CLI gives it.

use std::sync::Arc;

use futures::FutureExt;
use object_store::aws::AmazonS3ConfigKey::{
    AccessKeyId, DefaultRegion, Endpoint, Region, RoleArn, RoleSessionName, S3Endpoint, SecretAccessKey, SkipSignature,
    Token, WebIdentityTokenFile,
};
use object_store::aws::{AmazonS3ConfigKey, AwsCredentialProvider};
use reqsign_aws_core::{Profile, SharedConfig};
use reqsign_core::{Context, FileRead, OsEnv};

use super::aws_process::CredentialProcess;
use super::settings::StoreSettings;
use crate::error::{Error, Result};

type S3Settings = StoreSettings<AmazonS3ConfigKey>;

/// The keys of the ways to get credentials that limno lacks.
const UNSUPPORTED_CREDENTIALS: &[&str] = &[
    "source_profile",
    "credential_source",
    "sso_session",
    "sso_start_url",
    "login_session",
    "role_arn",
];

/// Whether a storage option names a profile.
pub(super) fn is_option(key: &str) -> bool {
    ["aws_profile", "profile"].contains(&key.to_lowercase().as_str())
}

/// What a profile adds to the variables and the options.
pub(super) struct AwsProfile {
    pub settings: S3Settings,
    pub process: Option<AwsCredentialProvider>,
}

impl AwsProfile {
    /// Reads the profile that is named, or else `default`, and takes from `variables` what it overrules.
    pub fn choose(
        service: &str,
        storage_options: &[(String, String)],
        options: &S3Settings,
        variables: &mut S3Settings,
    ) -> Result<Self> {
        let by_option = storage_options.iter().rfind(|(key, _)| is_option(key));
        if by_option.is_some() {
            variables.remove(&[AccessKeyId, SecretAccessKey, Token, WebIdentityTokenFile, RoleArn]);
        }
        let named = by_option.map(|(_, name)| name.clone());
        let named = named.or_else(|| variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE")));
        let is_given =
            |variables: &S3Settings, keys: &[AmazonS3ConfigKey]| options.has_any(keys) || variables.has_any(keys);
        let is_anonymous = options
            .get(SkipSignature)
            .or(variables.get(SkipSignature))
            .is_some_and(is_true);
        let has_credentials =
            is_anonymous || is_given(variables, &[AccessKeyId, SecretAccessKey, WebIdentityTokenFile]);
        let mut chosen = Self {
            settings: StoreSettings(Vec::new()),
            process: None,
        };
        let keys = match ProfileKeys::read(named.as_deref().unwrap_or("default")) {
            Err(_) if named.is_none() && has_credentials => return Ok(chosen),
            keys => keys?,
        };
        if named.is_some() && keys.is_empty() {
            return Err(keys.refusal("is not in the credentials or config file").with_hint(
                "those are ~/.aws/credentials and ~/.aws/config, unless AWS_SHARED_CREDENTIALS_FILE or AWS_CONFIG_FILE \
                 names another",
            ));
        }
        if !has_credentials && !chosen.take_credentials(&keys)? && named.is_some() {
            return Err(keys.refusal("has no credentials").with_hint(
                "give it keys or a credential_process; the machine's identity is used only with no profile named",
            ));
        }
        if !is_given(variables, &[Region, DefaultRegion]) {
            chosen.set(Region, keys.get("region"));
        }
        let ignores = variable("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS");
        if ignores
            .as_deref()
            .or(keys.get("ignore_configured_endpoint_urls"))
            .is_some_and(is_true)
        {
            variables.remove(&[Endpoint, S3Endpoint]);
        } else if !is_given(variables, &[Endpoint, S3Endpoint]) {
            chosen.set(Endpoint, keys.endpoint(service)?);
        }
        Ok(chosen)
    }

    fn set(&mut self, key: AmazonS3ConfigKey, value: Option<&str>) {
        self.settings.0.extend(value.map(|value| (key, value.into())));
    }

    /// Gives whether the profile has any.
    fn take_credentials(&mut self, keys: &ProfileKeys) -> Result<bool> {
        if let (Some(file), Some(role)) = (keys.get("web_identity_token_file"), keys.get("role_arn")) {
            self.set(WebIdentityTokenFile, Some(file));
            self.set(RoleArn, Some(role));
            self.set(RoleSessionName, keys.get("role_session_name"));
            return Ok(true);
        }
        if let Some(key) = UNSUPPORTED_CREDENTIALS.iter().find(|key| keys.get(key).is_some()) {
            return Err(keys
                .refusal(&format!("uses `{key}`, which limno does not support"))
                .with_hint(format!(
                    "name a profile that has `credential_process = aws configure export-credentials --profile {}`",
                    keys.0.name()
                )));
        }
        match (keys.get("aws_access_key_id"), keys.get("aws_secret_access_key")) {
            (Some(id), Some(secret)) => {
                self.set(AccessKeyId, Some(id));
                self.set(SecretAccessKey, Some(secret));
                self.set(Token, keys.get("aws_session_token").or(keys.get("aws_security_token")));
                Ok(true)
            }
            (None, None) => {
                let command = keys.get("credential_process");
                self.process = command.map(|command| Arc::new(CredentialProcess::new(keys.0.name(), command)) as _);
                Ok(self.process.is_some())
            }
            _ => Err(keys.refusal("needs both `aws_access_key_id` and `aws_secret_access_key`")),
        }
    }
}

pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn is_true(text: &str) -> bool {
    ["true", "1", "on", "yes", "y"].contains(&text.to_lowercase().as_str())
}

/// The keys that both files have for one profile.
struct ProfileKeys(Profile);

impl ProfileKeys {
    fn read(name: &str) -> Result<Self> {
        let context = Context::new().with_env(OsEnv).with_file_read(BlockingFileReader);
        let config = SharedConfig::new().with_profile(name);
        let loaded = config.load(&context).now_or_never();
        let loaded = loaded.ok_or_else(|| Error::internal("reading the AWS profile had to wait"))?;
        loaded.map(Self).map_err(|error| {
            Error::usage(format!("the AWS profile `{name}` cannot be read: {error}"))
                .with_hint("`aws configure list` shows what is wrong with the credentials or config file")
        })
    }

    fn get(&self, key: &str) -> Option<&str> {
        let value = self.0.get(key).or_else(|| self.0.get(&key.to_uppercase()));
        value.map(str::trim).filter(|value| !value.is_empty())
    }

    fn is_empty(&self) -> bool {
        let usual = [
            "aws_access_key_id",
            "aws_secret_access_key",
            "credential_process",
            "region",
            "output",
            "endpoint_url",
            "services",
            "s3",
        ];
        usual
            .iter()
            .chain(UNSUPPORTED_CREDENTIALS)
            .all(|key| self.get(key).is_none())
    }

    fn endpoint(&self, service: &str) -> Result<Option<&str>> {
        let wants_fips = self.get("use_fips_endpoint").is_some_and(is_true);
        if self.get("services").is_some() || wants_fips {
            let key = if wants_fips { "use_fips_endpoint" } else { "services" };
            let error = self.refusal(&format!("uses `{key}`, which limno does not support"));
            return Err(error.with_hint(format!(
                "name the endpoint in AWS_ENDPOINT_URL_{} or --storage-option aws_endpoint_url=URL",
                service.to_uppercase()
            )));
        }
        let mut for_service = self
            .get(service)
            .unwrap_or_default()
            .lines()
            .filter_map(|line| line.split_once('='));
        let nested = for_service.find(|(key, _)| key.trim() == "endpoint_url");
        Ok(nested.map(|(_, url)| url.trim()).or(self.get("endpoint_url")))
    }

    fn refusal(&self, problem: &str) -> Error {
        Error::usage(format!("the AWS profile `{}` {problem}", self.0.name()))
    }
}

/// Reads without ever yielding, since a store is opened by a plain call.
#[derive(Debug)]
struct BlockingFileReader;

impl FileRead for BlockingFileReader {
    async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
        Ok(std::fs::read(path)?)
    }
}
