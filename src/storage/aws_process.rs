//! AWS credentials that a profile's `credential_process` prints.

use std::process::Stdio;
use std::sync::Arc;

use async_trait::async_trait;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use reqsign_aws_core::{Credential, ProcessCredentialProvider};
use reqsign_core::{CommandExecute, CommandOutput, Context, ProvideCredential, SigningCredential};
use tokio::sync::Mutex;

/// Runs the command when credentials are first needed, and again when they are about to expire.
#[derive(Debug)]
pub(super) struct CredentialProcess {
    profile: String,
    provider: ProcessCredentialProvider,
    latest: Mutex<Option<Credential>>,
}

impl CredentialProcess {
    pub fn new(profile: &str, command: &str) -> Self {
        Self {
            profile: profile.into(),
            provider: ProcessCredentialProvider::new().with_command(command),
            latest: Mutex::default(),
        }
    }

    fn failure(&self, why: impl std::fmt::Display) -> object_store::Error {
        object_store::Error::Generic {
            store: "S3",
            source: format!("the credential_process of the AWS profile `{}`: {why}", self.profile).into(),
        }
    }
}

#[async_trait]
impl CredentialProvider for CredentialProcess {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut latest = self.latest.lock().await;
        if !latest.as_ref().is_some_and(SigningCredential::is_valid) {
            let context = Context::new().with_command_execute(ChildProcesses);
            let printed = self.provider.provide_credential(&context).await;
            *latest = printed.map_err(|error| self.failure(error))?;
        }
        let credential = latest.clone().ok_or_else(|| self.failure("it gave no credentials"))?;
        Ok(Arc::new(AwsCredential {
            key_id: credential.access_key_id,
            secret_key: credential.secret_access_key,
            token: credential.session_token,
        }))
    }
}

#[derive(Debug)]
struct ChildProcesses;

impl CommandExecute for ChildProcesses {
    async fn command_execute<'a>(
        &'a self,
        program: &'a str,
        args: &'a [&'a str],
    ) -> reqsign_core::Result<CommandOutput> {
        // Standard input may be the rows that are being loaded.
        let mut command = tokio::process::Command::new(program);
        let ran = command.args(args).stdin(Stdio::null()).output().await;
        let output = ran.map_err(|error| reqsign_core::Error::unexpected(format!("cannot run {program}: {error}")))?;
        Ok(CommandOutput {
            status: output.status.code().unwrap_or(-1),
            stdout: output.stdout,
            stderr: output.stderr,
        })
    }
}
