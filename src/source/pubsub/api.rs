//! The three calls of the REST API that read a subscription.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use chrono::{DateTime, Utc};
use object_store::gcp::GcpCredentialProvider;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, StatusCode, redirect};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use crate::error::{Error, ErrorKind, Result};
use crate::source::context::ReadContext;
use crate::source::stream::from_base64;

const EMULATOR: &str = "PUBSUB_EMULATOR_HOST";
/// The variable by which `gcloud` is sent to a regional or private endpoint.
const ENDPOINT: &str = "CLOUDSDK_API_ENDPOINT_OVERRIDES_PUBSUB";

/// The most that a pull gives. As many ids fit in the 512 KB that a request to acknowledge may have.
pub(super) const PAGE_SIZE: usize = 1000;

/// How long a pull waits for a message. The server would wait far longer.
const PULL_PATIENCE: Duration = Duration::from_secs(3);

const ATTEMPTS: u32 = 7;
/// Timeout, aborted, out of quota and cancelled. The server's own failures are tried again too.
const PASSING_STATUSES: [u16; 4] = [408, 409, 429, 499];

pub(super) struct Subscription {
    pub project: String,
    pub name: String,
}

impl Subscription {
    pub fn parse(url: &str) -> Result<Self> {
        let is_name = |text: &str| {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~+%:".contains(&byte);
            text.starts_with(|first: char| first.is_ascii_alphanumeric()) && text.bytes().all(is_allowed)
        };
        match url.trim_start_matches("pubsub://").split('/').collect::<Vec<_>>()[..] {
            [project, name] | ["projects", project, "subscriptions", name] if is_name(project) && is_name(name) => {
                Ok(Self {
                    project: project.into(),
                    name: name.into(),
                })
            }
            _ => Err(Error::usage("a subscription is pubsub://PROJECT/SUBSCRIPTION")),
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PullAnswer {
    #[serde(default)]
    received_messages: Vec<ReceivedMessage>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ReceivedMessage {
    pub ack_id: String,
    pub message: PublishedMessage,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct PublishedMessage {
    pub message_id: String,
    #[serde(default, deserialize_with = "from_base64")]
    pub data: Vec<u8>,
    #[serde(default)]
    pub attributes: BTreeMap<String, String>,
    pub publish_time: Option<DateTime<Utc>>,
    pub ordering_key: Option<String>,
}

pub(super) struct PubSubClient {
    http: Client,
    endpoint: Url,
    pub subscription: Subscription,
    /// An emulator gets none.
    credentials: Option<GcpCredentialProvider>,
}

/// Why one try at a call failed.
struct CallFailure {
    error: Error,
    may_pass: bool,
}

impl From<Error> for CallFailure {
    fn from(error: Error) -> Self {
        Self { error, may_pass: false }
    }
}

impl From<reqwest::Error> for CallFailure {
    fn from(error: reqwest::Error) -> Self {
        let may_pass = !error.is_timeout() && !error.is_builder();
        let error = Error::wrap(ErrorKind::Storage, error.without_url());
        Self {
            error: error.with_hint("check that the server can be reached; --timeout allows it more time"),
            may_pass,
        }
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl PubSubClient {
    pub fn new(subscription: Subscription, context: &ReadContext) -> Result<Self> {
        let timeout = context.options.timeout_duration()?;
        let mut http = Client::builder()
            .user_agent(concat!("limno/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .connect_timeout(timeout)
            .read_timeout(timeout);
        let (set_by, endpoint, credentials) = match variable(EMULATOR) {
            Some(host) => {
                http = http.no_proxy();
                let endpoint = format!("http://{}", host.trim_start_matches("http://"));
                (EMULATOR, endpoint, None)
            }
            None => {
                let endpoint = variable(ENDPOINT).unwrap_or_else(|| "https://pubsub.googleapis.com".into());
                (ENDPOINT, endpoint, Some(context.session.google_credentials()?))
            }
        };
        let endpoint = Url::parse(&endpoint).ok().filter(Url::has_host);
        Ok(Self {
            http: http.build().map_err(|error| CallFailure::from(error).error)?,
            endpoint: endpoint.ok_or_else(|| Error::usage(format!("{set_by} is no address")))?,
            subscription,
            credentials,
        })
    }

    /// An empty answer does not prove that no message is waiting.
    pub async fn pull(&self) -> Result<Vec<ReceivedMessage>> {
        // The service finds messages more surely if it may wait. An emulator needs no time, and would go on waiting, and
        // take messages, after its caller has left.
        if self.credentials.is_some()
            && let Some(answer) = self.waiting_pull().await
        {
            return received(&answer);
        }
        let request = json!({"maxMessages": PAGE_SIZE, "returnImmediately": true});
        received(&self.call("pull", &request).await?)
    }

    /// Nothing if no answer has begun in time, or it is a failure.
    async fn waiting_pull(&self) -> Option<Bytes> {
        let request = json!({"maxMessages": PAGE_SIZE});
        let request = self.request("pull", &request).await.ok()?;
        let response = tokio::time::timeout(PULL_PATIENCE, request.send()).await.ok()?.ok()?;
        response.error_for_status().ok()?.bytes().await.ok()
    }

    pub async fn acknowledge(&self, ack_ids: &[String]) -> Result<()> {
        self.call("acknowledge", &json!({"ackIds": ack_ids})).await.map(drop)
    }

    /// The messages come again if they are not acknowledged within `deadline` from now.
    pub async fn set_deadline(&self, ack_ids: &[String], deadline: Duration) -> Result<()> {
        let request = json!({"ackIds": ack_ids, "ackDeadlineSeconds": deadline.as_secs()});
        self.call("modifyAckDeadline", &request).await.map(drop)
    }

    async fn call(&self, method: &str, body: &Value) -> Result<Bytes> {
        let mut attempt = 1;
        loop {
            let failure = match self.try_call(method, body).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            let server = self.endpoint.origin().ascii_serialization();
            let error = failure.error.at(format_args!("{method} at {server}"));
            if !failure.may_pass || attempt >= ATTEMPTS {
                return Err(error);
            }
            let wait = Duration::from_millis(40 << attempt).mul_f64(0.5 + rand::random::<f64>());
            tracing::info!("{error}; trying again in {wait:.1?}");
            tokio::time::sleep(wait).await;
            attempt += 1;
        }
    }

    async fn request(&self, method: &str, body: &Value) -> Result<reqwest::RequestBuilder> {
        let Subscription { project, name } = &self.subscription;
        let mut url = self.endpoint.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            let last = format!("{name}:{method}");
            segments
                .pop_if_empty()
                .extend(["v1", "projects", project, "subscriptions", &last]);
        }
        let request = self.http.post(url).header(CONTENT_TYPE, "application/json");
        let request = request.body(body.to_string());
        let Some(credentials) = &self.credentials else {
            return Ok(request);
        };
        let credential = credentials.get_credential().await.map_err(|error| {
            let error = Error::from(error).at("no credentials for Google Cloud were found");
            error.with_hint(format!(
                "set GOOGLE_APPLICATION_CREDENTIALS, or {EMULATOR} for an emulator"
            ))
        })?;
        Ok(request.bearer_auth(&credential.bearer))
    }

    async fn try_call(&self, method: &str, body: &Value) -> Result<Bytes, CallFailure> {
        let response = self.request(method, body).await?.send().await?;
        let status = response.status();
        let answer = response.bytes().await?;
        if status.is_success() {
            return Ok(answer);
        }
        Err(CallFailure {
            error: refusal(status, &answer),
            may_pass: status.is_server_error() || PASSING_STATUSES.contains(&status.as_u16()),
        })
    }
}

fn received(answer: &[u8]) -> Result<Vec<ReceivedMessage>> {
    if answer.is_empty() {
        return Ok(Vec::new());
    }
    let answer: PullAnswer = serde_json::from_slice(answer)
        .map_err(|error| Error::storage(format!("the answer is not that of Pub/Sub: {error}")))?;
    Ok(answer.received_messages)
}

fn refusal(status: StatusCode, answer: &[u8]) -> Error {
    let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
    let said = answer["error"]["message"].as_str().and_then(|said| said.lines().next());
    let problem = match said {
        Some(said) => format!("{said} ({status})"),
        None => format!("the server answered {status}"),
    };
    match status.as_u16() {
        404 => Error::not_found(problem).with_hint("the URL names a project and a subscription, and not a topic"),
        401 | 403 => Error::storage(problem).with_hint("the credentials need the role roles/pubsub.subscriber"),
        _ => Error::storage(problem),
    }
}
