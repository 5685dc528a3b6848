//! Tries a URL's hosts in turn, each with and without TLS as `sslmode` allows.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio_postgres::config::{ChannelBinding, SslMode, SslNegotiation};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::passfile::{PasswordKey, password_in};
use super::settings::ConnectionParameters;
use super::tls::TlsSetup;
use crate::error::{Error, Result};
use crate::storage::redact;
use crate::storage::server::{StatementGuard, login_name, port_number, within};

/// Where the distributions' builds and PostgreSQL's own put the server's socket.
const USUAL_SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/run/postgresql", "/tmp"];

/// A client, and the TLS that a request to cancel its statement needs too.
type ClientWithTls = (Client, MakeRustlsConnect);

/// A connection with the server's own settings. It sends no start-up option that the user did not ask for.
pub(crate) async fn connect(url: &str, timeout: Duration) -> Result<(Client, StatementGuard)> {
    let connecting = async { connect_to_any(&ConnectionParameters::of_url(url)?, timeout).await };
    let (client, tls) = connecting.await.map_err(|error: Error| {
        error
            .at(format_args!("cannot connect to {}", redact(url)))
            .or_hint("check the address, the user and sslmode; the password goes in PGPASSWORD, ~/.pgpass or the URL")
    })?;
    let token = client.cancel_token();
    let guard = StatementGuard::new(async move { token.cancel_query(tls).await.map_err(Error::from) });
    Ok((client, guard))
}

struct HostAddress {
    /// A name, an IP address or a socket's folder.
    host: String,
    /// Spares the look-up of `host`.
    address: Option<IpAddr>,
    port: u16,
    /// Whether it is a socket that stands in for a host that was left out.
    is_guess: bool,
}

impl HostAddress {
    fn is_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }
}

/// Why a host gave no connection.
struct HostFailure {
    error: Error,
    /// A server that answers and refuses the login ends the search, as in libpq.
    is_refusal: bool,
    /// Whether the other of TLS and plain text might do better.
    may_fall_back: bool,
}

impl From<Error> for HostFailure {
    fn from(error: Error) -> Self {
        Self {
            error,
            is_refusal: false,
            may_fall_back: false,
        }
    }
}

fn addresses(parameters: &ConnectionParameters) -> Result<Vec<HostAddress>> {
    let list = |name: &str| -> Vec<&str> {
        parameters
            .get(name)
            .map_or(Vec::new(), |list| list.split(',').collect())
    };
    let (hosts, numeric, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(numeric.len()).max(1);
    if ![0, count].contains(&hosts.len())
        || ![0, count].contains(&numeric.len())
        || ![0, 1, count].contains(&ports.len())
    {
        return Err(Error::usage(
            "`host`, `hostaddr` and `port` list different numbers of servers",
        ));
    }
    let mut order: Vec<usize> = (0..count).collect();
    if parameters.choice("load_balance_hosts") == "random" {
        order.shuffle(&mut rand::rng());
    }
    let mut addresses = Vec::new();
    for index in order {
        let [host, address, port] = [hosts.get(index), numeric.get(index), ports.get(index).or(ports.first())]
            .map(|item| item.copied().filter(|item| !item.is_empty()));
        let port = port.map_or(Ok(5432), port_number)?;
        let host = host.or(address);
        let address = address.map(str::parse::<IpAddr>).transpose();
        let address = address.map_err(|_| Error::usage("`hostaddr` is not an IP address"))?;
        let has_socket = |folder: &&str| host.is_none() && Path::new(&format!("{folder}/.s.PGSQL.{port}")).exists();
        let socket = USUAL_SOCKET_FOLDERS.into_iter().find(has_socket);
        let at = |host: &str, is_guess: bool| HostAddress {
            host: host.into(),
            address,
            port,
            is_guess,
        };
        addresses.extend(socket.map(|folder| at(folder, true)));
        addresses.push(at(host.unwrap_or("localhost"), false));
    }
    Ok(addresses)
}

/// What is the same for every host.
fn common_config(parameters: &ConnectionParameters) -> Result<Config> {
    let user = parameters.get("user").map_or_else(login_name, |user| Ok(user.into()))?;
    let application = parameters
        .get("application_name")
        .or(parameters.get("fallback_application_name"));
    let mut config = Config::new();
    config
        .dbname(parameters.get("dbname").unwrap_or(&user))
        .user(&user)
        .application_name(application.unwrap_or("limno"))
        .keepalives(parameters.number("keepalives")? != Some(0))
        .channel_binding(match parameters.choice("channel_binding") {
            "disable" => ChannelBinding::Disable,
            "require" => ChannelBinding::Require,
            _ => ChannelBinding::Prefer,
        });
    if let Some(options) = parameters.get("options") {
        config.options(options);
    }
    if parameters.choice("sslnegotiation") == "direct" {
        config.ssl_negotiation(SslNegotiation::Direct);
    }
    if let Some(seconds) = positive(parameters, "keepalives_idle")? {
        config.keepalives_idle(Duration::from_secs(seconds.into()));
    }
    if let Some(seconds) = positive(parameters, "keepalives_interval")? {
        config.keepalives_interval(Duration::from_secs(seconds.into()));
    }
    if let Some(count) = positive(parameters, "keepalives_count")? {
        config.keepalives_retries(count);
    }
    if let Some(milliseconds) = positive(parameters, "tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(milliseconds.into()));
    }
    Ok(config)
}

/// Zero asks for the default.
fn positive(parameters: &ConnectionParameters, name: &str) -> Result<Option<u32>> {
    Ok(parameters.number(name)?.filter(|number| *number > 0))
}

async fn connect_to_any(parameters: &ConnectionParameters, timeout: Duration) -> Result<ClientWithTls> {
    let timeout =
        positive(parameters, "connect_timeout")?.map_or(timeout, |seconds| Duration::from_secs(seconds.into()));
    let (config, addresses) = (common_config(parameters)?, addresses(parameters)?);
    let wanted = parameters.choice("target_session_attrs");
    let mut errors = Vec::new();
    let mut second_best = None;
    for address in &addresses {
        let failure = match connect_to_host(parameters, config.clone(), address, timeout).await {
            Ok(client) => match within(timeout, is_of_kind(&client.0, wanted)).await {
                Ok(true) => return Ok(client),
                Ok(false) if wanted == "prefer-standby" => {
                    second_best.get_or_insert(client);
                    continue;
                }
                Ok(false) => Error::storage(format!("it is not {wanted}, as target_session_attrs asks")).into(),
                Err(error) => error.into(),
            },
            Err(failure) => failure,
        };
        errors.push(match addresses.len() {
            1 => failure.error,
            _ => failure.error.at(format_args!("{} port {}", address.host, address.port)),
        });
        if failure.is_refusal && !address.is_guess {
            break;
        }
    }
    second_best.ok_or_else(|| {
        let all = errors.into_iter().reduce(|earlier, later| joined(&earlier, &later));
        all.unwrap_or_else(|| Error::usage("there is no host"))
    })
}

/// Both messages, with the first hint.
fn joined(earlier: &Error, later: &Error) -> Error {
    let both = Error::new(earlier.kind(), format!("{earlier}; {later}"));
    match earlier.hint().or(later.hint()) {
        Some(hint) => both.with_hint(hint),
        None => both,
    }
}

async fn is_of_kind(client: &Client, wanted: &str) -> Result<bool> {
    let (question, answer) = match wanted {
        "any" => return Ok(true),
        "read-write" => ("SHOW transaction_read_only", "off"),
        "read-only" => ("SHOW transaction_read_only", "on"),
        "primary" => ("SELECT pg_catalog.pg_is_in_recovery()", "f"),
        _ => ("SELECT pg_catalog.pg_is_in_recovery()", "t"),
    };
    let is_answer = |message: &SimpleQueryMessage| matches!(message, SimpleQueryMessage::Row(row) if row.try_get(0).is_ok_and(|said| said == Some(answer)));
    Ok(client.simple_query(question).await?.iter().any(is_answer))
}

fn password(parameters: &ConnectionParameters, config: &Config, address: &HostAddress) -> Result<Option<Vec<u8>>> {
    if let Some(password) = parameters.get("password") {
        return Ok(Some(password.into()));
    }
    let mut hosts = vec![address.host.as_str()];
    if USUAL_SOCKET_FOLDERS.contains(&address.host.as_str()) {
        hosts.push("localhost");
    }
    let key = PasswordKey {
        hosts: &hosts,
        port: &address.port.to_string(),
        database: config.get_dbname().unwrap_or_default(),
        user: config.get_user().unwrap_or_default(),
    };
    parameters
        .file("passfile", ".pgpass")
        .map_or(Ok(None), |file| password_in(&file, &key))
}

async fn connect_to_host(
    parameters: &ConnectionParameters,
    mut config: Config,
    address: &HostAddress,
    timeout: Duration,
) -> Result<ClientWithTls, HostFailure> {
    config.host(&address.host).port(address.port);
    if let Some(address) = address.address {
        config.hostaddr(address);
    }
    let password = password(parameters, &config, address);
    if let Ok(Some(password)) = &password {
        config.password(password);
    }
    let (first, second) = match parameters.choice("sslmode") {
        _ if address.is_socket() => (SslMode::Disable, None),
        "disable" => (SslMode::Disable, None),
        "allow" => (SslMode::Disable, Some((SslMode::Require, "with TLS"))),
        "prefer" => (SslMode::Prefer, Some((SslMode::Disable, "without TLS"))),
        _ => (SslMode::Require, None),
    };
    let mut failure = match attempt(parameters, config.ssl_mode(first), timeout).await {
        Ok(client) => return Ok(client),
        Err(failure) => failure,
    };
    if let Some((mode, manner)) = second.filter(|_| failure.may_fall_back) {
        match attempt(parameters, config.ssl_mode(mode), timeout).await {
            Ok(client) => return Ok(client),
            Err(later) if later.error.to_string() == failure.error.to_string() => {}
            Err(later) => failure.error = joined(&failure.error, &later.error.at(manner)),
        }
    }
    if let Err(unread) = password {
        failure.error = joined(&failure.error, &unread);
    }
    Err(failure)
}

async fn attempt(
    parameters: &ConnectionParameters,
    config: &Config,
    timeout: Duration,
) -> Result<ClientWithTls, HostFailure> {
    let is_encrypted = config.get_ssl_mode() != SslMode::Disable;
    let tls = TlsSetup::new(parameters, is_encrypted).map_err(|error| HostFailure {
        may_fall_back: true,
        ..error.into()
    })?;
    let connecting = async { Ok::<_, Error>(config.connect(tls.connector.clone()).await) };
    let error = match within(timeout, connecting).await? {
        Ok((client, connection)) => {
            tokio::spawn(connection);
            return Ok((client, tls.connector.clone()));
        }
        Err(error) => error,
    };
    let is_refusal = error.code().is_some_and(|code| *code != SqlState::CANNOT_CONNECT_NOW);
    // The driver tells the kinds of its errors only in words.
    let is_of_tls = error.to_string().contains("TLS handshake");
    let error = Error::from(error);
    let lacks_password = error.to_string().ends_with("password missing");
    Err(HostFailure {
        is_refusal: is_refusal || lacks_password,
        may_fall_back: if is_encrypted {
            is_of_tls || tls.was_used()
        } else {
            is_refusal
        },
        error: if lacks_password {
            Error::storage("the server asks for a password, and none was given")
        } else {
            error
        },
    })
}
