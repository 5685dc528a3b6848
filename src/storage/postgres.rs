//! Connecting to PostgreSQL as libpq would, and its types.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::{DataType, Field, TimeUnit};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{Kind, Type};
use tokio_postgres::{Client, Config};
use url::Url;

use super::redact;
pub(crate) use super::server::{quoted, table_name, within};
use crate::error::{Error, ErrorKind, Result};

/// The parameters of a URL, each with the environment variable that stands in for it.
const PARAMETERS: [(&str, &str); 11] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("dbname", "PGDATABASE"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
];

pub(crate) fn is_postgres(reference: &str) -> bool {
    reference.starts_with("postgres://") || reference.starts_with("postgresql://")
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.as_db_error() {
            Some(refusal) => Self::storage(format!(
                "PostgreSQL says: {}{}",
                refusal.message(),
                refusal.where_().map(|place| format!(" ({place})")).unwrap_or_default()
            )),
            None => Self::wrap(ErrorKind::Storage, error),
        }
    }
}

fn settings(text: &str) -> Result<HashMap<String, String>> {
    let url = Url::parse(text).map_err(|error| {
        Error::usage(format!("it is not a URL: {error}"))
            .with_hint("write special characters in a password as %XX, or set PGPASSWORD")
    })?;
    let mut settings: HashMap<String, String> = PARAMETERS
        .iter()
        .filter_map(|(key, variable)| Some((key.to_string(), std::env::var(variable).ok()?)))
        .collect();
    let port = url.port().map(|port| port.to_string());
    let host = url.host_str().map(|host| host.trim_matches(['[', ']']));
    let parts = [
        ("host", host),
        ("port", port.as_deref()),
        ("user", Some(url.username())),
        ("password", url.password()),
        ("dbname", url.path().strip_prefix('/')),
    ];
    for (key, value) in parts
        .into_iter()
        .filter_map(|(key, value)| Some((key, value.filter(|value| !value.is_empty())?)))
    {
        settings.insert(
            key.into(),
            percent_encoding::percent_decode_str(value).decode_utf8_lossy().into(),
        );
    }
    for (key, value) in url.query_pairs() {
        if !PARAMETERS.iter().any(|(known, _)| *known == key) {
            return Err(Error::unknown(
                "connection parameter",
                &key,
                PARAMETERS.map(|(key, _)| key),
            ));
        }
        settings.insert(key.into(), value.into());
    }
    Ok(settings)
}

/// The password that `~/.pgpass` has for a host, port, database and user.
fn password_in_file(file: Option<&str>, wanted: [&str; 4]) -> Option<String> {
    let file = file
        .map(Into::into)
        .or_else(|| Some(std::env::home_dir()?.join(".pgpass")))?;
    std::fs::read_to_string(file).ok()?.lines().find_map(|line| {
        let fields: Vec<&str> = line.splitn(5, ':').collect();
        let matches = fields.len() == 5
            && fields
                .iter()
                .zip(wanted)
                .all(|(field, wanted)| *field == "*" || *field == wanted);
        matches.then(|| fields[4].replace("\\:", ":").replace("\\\\", "\\"))
    })
}

pub(crate) async fn connect(url: &str, timeout: Duration) -> Result<Client> {
    let connecting = async {
        let settings = settings(url)?;
        let get = |key: &str| settings.get(key).map(String::as_str);
        let login = std::env::var("USER").unwrap_or("postgres".into());
        let host = get("host").unwrap_or("localhost");
        let port = get("port").unwrap_or("5432");
        let user = get("user").unwrap_or(&login);
        let database = get("dbname").unwrap_or(user);
        let mode = get("sslmode").unwrap_or("prefer");
        let mut config = Config::new();
        config
            .host(host)
            .port(
                port.parse()
                    .map_err(|_| Error::usage(format!("`{port}` is not a port")))?,
            )
            .user(user)
            .dbname(database);
        config
            .application_name(get("application_name").unwrap_or("limno"))
            .options(get("options").unwrap_or_default());
        let given = get("password").map(String::from);
        if let Some(password) = given.or_else(|| password_in_file(get("passfile"), [host, port, database, user])) {
            config.password(password);
        }
        config.ssl_mode(ssl_mode(mode)?);
        let timeout = get("connect_timeout")
            .and_then(|seconds| seconds.parse().ok())
            .filter(|seconds| *seconds > 0)
            .map_or(timeout, Duration::from_secs);
        let (client, connection) = within(timeout, config.connect(tls(mode, get("sslrootcert"))?)).await?;
        tokio::spawn(connection);
        Ok(client)
    };
    let hint = "check the address and the user; the password goes in PGPASSWORD, ~/.pgpass or the URL";
    connecting.await.map_err(|error: Error| {
        error
            .at(format_args!("cannot connect to {}", redact(url)))
            .or_hint(hint)
    })
}

fn ssl_mode(mode: &str) -> Result<SslMode> {
    match mode {
        "disable" => Ok(SslMode::Disable),
        "allow" | "prefer" => Ok(SslMode::Prefer),
        "require" | "verify-ca" | "verify-full" => Ok(SslMode::Require),
        _ => {
            let known = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
            Err(Error::unknown("sslmode", mode, known))
        }
    }
}

fn tls(mode: &str, root_file: Option<&str>) -> Result<tokio_postgres_rustls::MakeRustlsConnect> {
    let wrong = |error: &dyn std::fmt::Display| Error::usage(format!("cannot set up TLS: {error}"));
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut roots = RootCertStore::empty();
    let verifies = mode.starts_with("verify") || (mode == "require" && root_file.is_some());
    match root_file.filter(|file| *file != "system") {
        _ if !verifies => (0, 0),
        Some(file) => roots.add_parsable_certificates(
            CertificateDer::pem_file_iter(file)
                .map_err(|error| wrong(&error).at(file))?
                .flatten(),
        ),
        None => roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
    };
    let chain = verifies
        .then(|| WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider.clone()).build())
        .transpose()
        .map_err(|error| wrong(&error))?;
    let verifier = Arc::new(Verifier {
        chain,
        checks_name: mode == "verify-full",
        provider: provider.clone(),
    });
    let builder = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| wrong(&error))?;
    Ok(tokio_postgres_rustls::MakeRustlsConnect::new(
        builder
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_no_client_auth(),
    ))
}

/// Checks as much as `sslmode` asks: `require` only encrypts, `verify-ca` checks the chain, `verify-full` the name too.
#[derive(Debug)]
struct Verifier {
    chain: Option<Arc<WebPkiServerVerifier>>,
    checks_name: bool,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        others: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        match self
            .chain
            .as_ref()
            .map(|chain| chain.verify_server_cert(own, others, name, ocsp, now))
        {
            Some(Err(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })))
                if !self.checks_name =>
            {
                Ok(ServerCertVerified::assertion())
            }
            verified => verified.unwrap_or(Ok(ServerCertVerified::assertion())),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, own, signed, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, own, signed, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

/// The type that holds every value of a PostgreSQL type. What Delta has no exact type for is text, and so is a
/// `numeric` that has no precision, or more than 38 digits.
pub(crate) fn arrow_type(of: &Type, modifier: i32) -> DataType {
    match (of.name(), of.kind()) {
        (_, Kind::Array(element)) => {
            DataType::List(Arc::new(Field::new("element", arrow_type(element, modifier), true)))
        }
        (_, Kind::Domain(base)) => arrow_type(base, -1),
        ("bool", _) => DataType::Boolean,
        ("int2", _) => DataType::Int16,
        ("int4", _) => DataType::Int32,
        ("int8", _) => DataType::Int64,
        ("float4", _) => DataType::Float32,
        ("float8", _) => DataType::Float64,
        ("date", _) => DataType::Date32,
        ("timestamp", _) => DataType::Timestamp(TimeUnit::Microsecond, None),
        ("timestamptz", _) => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        ("bytea", _) => DataType::Binary,
        ("numeric", _) => match ((modifier - 4) >> 16, (modifier - 4) & 0x7FF) {
            (precision @ 1..=38, scale) if scale <= precision => DataType::Decimal128(precision as u8, scale as i8),
            _ => DataType::Utf8,
        },
        _ => DataType::Utf8,
    }
}
