//! A signed client for the services of AWS that speak its JSON 1.1 protocol, such as Glue and Kinesis.

use std::time::Duration;

use bytes::Bytes;
use object_store::ClientOptions;
use object_store::aws::AmazonS3ConfigKey::{Client, Endpoint, Region, S3Endpoint, S3Express};
use object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, ReqwestConnector};
use reqwest::header::{CONTENT_TYPE, HeaderValue};
use reqwest::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::aws_settings::AwsSettings;
use super::clouds;
use super::redaction::redact;
use crate::error::{Error, ErrorKind, Result};

/// How often a request is sent when the server fails or cannot be reached.
const ATTEMPTS: u32 = 5;
/// A server that is only busy is given more.
const ATTEMPTS_WHEN_THROTTLED: u32 = 12;
const LONGEST_BACKOFF: Duration = Duration::from_secs(3);

/// The error codes that ask the client to slow down.
const THROTTLING: &[&str] = &[
    "KMSThrottlingException",
    "LimitExceededException",
    "ProvisionedThroughputExceededException",
    "RequestLimitExceeded",
    "Throttling",
    "ThrottlingException",
    "TooManyRequestsException",
];

/// The error codes of a server's own failures, which may come with the status 400.
const SERVER_FAILURES: &[&str] = &[
    "InternalFailure",
    "InternalFailureException",
    "InternalServiceException",
    "OperationTimeoutException",
    "RequestTimeoutException",
];

/// The error codes for wrong credentials. Their messages may quote the signed request.
const BAD_SIGNATURES: &[&str] = &[
    "ExpiredTokenException",
    "IncompleteSignature",
    "IncompleteSignatureException",
    "InvalidClientTokenId",
    "InvalidSignatureException",
    "SignatureDoesNotMatch",
    "UnrecognizedClientException",
];

/// One of AWS's JSON APIs.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AwsService {
    /// As in its host name and in signatures: `glue`.
    pub name: &'static str,
    /// What `X-Amz-Target` has before the action: `AWSGlue`.
    pub target_prefix: &'static str,
}

/// Calls one service, in one region.
#[derive(Debug, Clone)]
pub(crate) struct AwsClient {
    service: AwsService,
    endpoint: Url,
    region: String,
    credentials: AwsCredentialProvider,
    http: HttpClient,
}

/// A call that failed for good. `?` turns it into an [`Error`].
#[derive(Debug)]
pub(crate) struct AwsFailure {
    /// The `__type` of the server's answer, without its namespace.
    code: Option<String>,
    error: Error,
    /// How many tries a failure like this is worth.
    attempts: u32,
}

impl AwsFailure {
    /// Whether the server answered with this error code, such as `EntityNotFoundException`.
    pub fn is(&self, code: &str) -> bool {
        self.code.as_deref() == Some(code)
    }

    fn of_answer(status: StatusCode, type_header: Option<&str>, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let text_of = |keys: [&str; 2]| keys.iter().find_map(|key| body.get(key)?.as_str());
        // In full, a code is `namespace#Code:URL`.
        let code = text_of(["__type", "code"]).or(type_header);
        let code = code.and_then(|code| code.split(':').next()?.rsplit('#').next());
        let is_among = |codes: &[&str]| code.is_some_and(|code| codes.contains(&code));
        let said = text_of(["message", "Message"]).and_then(|said| said.lines().next());
        let error = match (code, said) {
            (Some(code), _) if is_among(BAD_SIGNATURES) => {
                Error::storage(format!("the credentials were refused ({code})"))
                    .with_hint("check the keys or the profile, the region, and this machine's clock")
            }
            (Some(code), Some(said)) => Error::storage(format!("{said} ({code})")),
            (Some(code), None) => Error::storage(format!("the server answered {code}")),
            (None, _) => Error::storage(format!("the server answered {status}")),
        };
        let attempts = if is_among(THROTTLING) || status == StatusCode::TOO_MANY_REQUESTS {
            ATTEMPTS_WHEN_THROTTLED
        } else if is_among(SERVER_FAILURES) || status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT {
            ATTEMPTS
        } else {
            1
        };
        Self {
            code: code.map(String::from),
            error,
            attempts,
        }
    }
}

impl From<Error> for AwsFailure {
    fn from(error: Error) -> Self {
        Self {
            code: None,
            error,
            attempts: 1,
        }
    }
}

impl From<HttpError> for AwsFailure {
    fn from(error: HttpError) -> Self {
        let (attempts, hint) = match error.kind() {
            HttpErrorKind::Timeout => (
                2,
                "the server was silent for too long; --storage-option timeout=2m allows it more",
            ),
            _ => (ATTEMPTS, "check the region or the endpoint, and that the server is up"),
        };
        Self {
            code: None,
            error: Error::wrap(ErrorKind::Storage, error).with_hint(hint),
            attempts,
        }
    }
}

impl From<AwsFailure> for Error {
    fn from(failure: AwsFailure) -> Self {
        failure.error
    }
}

impl AwsClient {
    /// Finds the endpoint, the region and the credentials as for S3. It makes no request.
    pub(super) fn new(service: AwsService, storage_options: &[(String, String)]) -> Result<Self> {
        let mut settings = AwsSettings::find(service.name, storage_options)?;
        settings.pairs.remove(&[S3Express]);
        // `object_store` gives out its chain of credentials only as part of a store.
        let builder = AmazonS3Builder::new().with_bucket_name("unused");
        let builder = settings.apply_to(builder.with_retry(clouds::retry()));
        let region = builder.get_config_value(&Region).unwrap_or_else(|| "us-east-1".into());
        if !region
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(Error::usage(format!("`{region}` is no region of AWS")).with_hint("one is eu-west-1"));
        }
        let mut options = ClientOptions::new();
        for (key, value) in &settings.pairs.0 {
            if let Client(key) = key {
                options = options.with_config(*key, value);
            }
        }
        let named = settings.pairs.get(S3Endpoint).or(settings.pairs.get(Endpoint));
        Ok(Self {
            service,
            endpoint: endpoint(service, &region, named)?,
            region,
            credentials: builder.build()?.credentials().clone(),
            http: ReqwestConnector::default().connect(&options)?,
        })
    }

    pub fn region(&self) -> &str {
        &self.region
    }

    /// Calls an action, and tries again while the server is busy, fails or cannot be reached. So an action whose
    /// answer was lost may be carried out twice.
    pub async fn call<Answer: DeserializeOwned>(
        &self,
        action: &str,
        request: &(impl Serialize + Sync),
    ) -> Result<Answer, AwsFailure> {
        let body = Bytes::from(serde_json::to_vec(request).map_err(Error::from)?);
        let place = format!("{action} at {}", self.endpoint.origin().ascii_serialization());
        let mut attempt = 1;
        let answer = loop {
            let mut failure = match self.send(action, body.clone()).await {
                Ok(answer) => break answer,
                Err(failure) => failure,
            };
            failure.error = failure.error.at(&place);
            if attempt >= failure.attempts {
                return Err(failure);
            }
            let backoff = Duration::from_millis(50 << attempt).min(LONGEST_BACKOFF);
            let wait = backoff.mul_f64(0.5 + rand::random::<f64>());
            tracing::info!("{}; trying again in {wait:.1?}", failure.error);
            tokio::time::sleep(wait).await;
            attempt += 1;
        };
        // An action with nothing to say may answer with no body.
        let json: &[u8] = if answer.is_empty() { b"{}" } else { &answer };
        let unexpected = |error| {
            Error::storage(format!(
                "{place}: the answer is not that of {}: {error}",
                self.service.name
            ))
        };
        Ok(serde_json::from_slice(json).map_err(unexpected)?)
    }

    async fn send(&self, action: &str, body: Bytes) -> Result<Bytes, AwsFailure> {
        let request = self.signed(action, body).await?;
        let (head, body) = self.http.execute(request).await?.into_parts();
        let body = body.bytes().await?;
        if head.status.is_success() {
            return Ok(body);
        }
        let type_header = head
            .headers
            .get("x-amzn-errortype")
            .and_then(|value| value.to_str().ok());
        Err(AwsFailure::of_answer(head.status, type_header, &body))
    }

    async fn signed(&self, action: &str, body: Bytes) -> Result<HttpRequest> {
        let credential = self.credentials.get_credential().await.map_err(|error| {
            Error::from(error)
                .at("no credentials for AWS were found")
                .with_hint("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE")
        })?;
        // The signer panics on what a header cannot hold.
        let fits_a_header = |text: &String| HeaderValue::from_str(text).is_ok_and(|value| value.to_str().is_ok());
        if !fits_a_header(&credential.key_id) || !credential.token.iter().all(fits_a_header) {
            return Err(
                Error::usage("the AWS key or session token has a character that none can have")
                    .with_hint("look for a line ending after it"),
            );
        }
        let target = HeaderValue::from_str(&format!("{}.{action}", self.service.target_prefix));
        let mut request = HttpRequest::new(body.into());
        *request.method_mut() = Method::POST;
        *request.uri_mut() = (self.endpoint.as_str().parse()).map_err(|_| Error::usage("the endpoint is no URL"))?;
        let headers = request.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-amz-json-1.1"));
        headers.insert(
            "x-amz-target",
            target.map_err(|error| Error::internal(error.to_string()))?,
        );
        AwsAuthorizer::new(&credential, self.service.name, &self.region).authorize(&mut request, None);
        Ok(request)
    }
}

/// The endpoint that the user named, or else AWS's own for the region.
fn endpoint(service: AwsService, region: &str, named: Option<&str>) -> Result<Url> {
    let domain = if region.starts_with("cn-") {
        "amazonaws.com.cn"
    } else {
        "amazonaws.com"
    };
    let text = named.map_or_else(|| format!("https://{}.{region}.{domain}", service.name), String::from);
    let is_usable = |url: &Url| ["http", "https"].contains(&url.scheme()) && url.password().is_none();
    Url::parse(&text).ok().filter(is_usable).ok_or_else(|| {
        Error::usage(format!(
            "`{}` cannot be the endpoint of {}",
            redact(&text),
            service.name
        ))
        .with_hint("give a URL such as https://host:4566, with no password")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_code_loses_its_namespace() {
        let body = br#"{"__type": "com.amazonaws.glue#EntityNotFoundException", "Message": "no table"}"#;
        let failure = AwsFailure::of_answer(StatusCode::BAD_REQUEST, None, body);
        assert!(failure.is("EntityNotFoundException"));
        assert_eq!(failure.attempts, 1);
        let failure = AwsFailure::of_answer(StatusCode::BAD_REQUEST, Some("ThrottlingException:http://a/"), b"");
        assert_eq!(failure.attempts, ATTEMPTS_WHEN_THROTTLED);
    }

    #[test]
    fn a_refused_signature_is_not_quoted() {
        let body = br#"{"__type": "InvalidSignatureException", "message": "x-amz-security-token:hunter2"}"#;
        let error = Error::from(AwsFailure::of_answer(StatusCode::BAD_REQUEST, None, body));
        assert!(!error.to_string().contains("hunter2"));
    }

    #[test]
    fn the_usual_endpoint_follows_the_region() {
        let glue = AwsService {
            name: "glue",
            target_prefix: "AWSGlue",
        };
        let host = |region| endpoint(glue, region, None).unwrap().to_string();
        assert_eq!(host("eu-west-1"), "https://glue.eu-west-1.amazonaws.com/");
        assert_eq!(host("cn-north-1"), "https://glue.cn-north-1.amazonaws.com.cn/");
    }
}
