//! Connecting to MySQL and MariaDB, with the settings of the `mysql` client.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use mysql_async::prelude::Queryable;
use mysql_async::{ClientIdentity, Conn, DriverError, IoError, Opts, OptsBuilder, SslOpts, TlsError};
use rustls::CertificateError;

use super::redaction::redact;
use super::server::{StatementGuard, login_name, name_parts, port_number, url_settings, variable, within};
use crate::error::{At, Error, ErrorKind, Result};

const PARAMETERS: [&str; 12] = [
    "host",
    "port",
    "user",
    "password",
    "dbname",
    "socket",
    "ssl-mode",
    "ssl-ca",
    "ssl-cert",
    "ssl-key",
    "connect-timeout",
    "charset",
];

/// The parameters that an environment variable stands in for.
const VARIABLES: [(&str, &str); 3] = [
    ("host", "MYSQL_HOST"),
    ("port", "MYSQL_TCP_PORT"),
    ("password", "MYSQL_PWD"),
];

const SSL_MODES: [&str; 5] = ["DISABLED", "PREFERRED", "REQUIRED", "VERIFY_CA", "VERIFY_IDENTITY"];

/// Where Debian, Red Hat and the vendors' own builds put the server's socket.
const USUAL_SOCKETS: [&str; 3] = [
    "/run/mysqld/mysqld.sock",
    "/var/lib/mysql/mysql.sock",
    "/tmp/mysql.sock",
];

pub(crate) fn is_mysql(reference: &str) -> bool {
    reference.starts_with("mysql://") || reference.starts_with("mariadb://")
}

impl From<mysql_async::Error> for Error {
    fn from(error: mysql_async::Error) -> Self {
        match error {
            mysql_async::Error::Server(refusal) => {
                Self::storage(format!("the server says: {} (error {})", refusal.message, refusal.code))
            }
            mysql_async::Error::Io(IoError::Io(cause)) => Self::wrap(ErrorKind::Storage, cause),
            mysql_async::Error::Io(IoError::Tls(cause)) => Self::wrap(ErrorKind::Storage, cause),
            mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer) => {
                Self::storage("the server does not offer TLS").with_hint("ssl-mode=PREFERRED connects without it")
            }
            mysql_async::Error::Driver(cause) => Self::wrap(ErrorKind::Storage, cause),
            other => Self::wrap(ErrorKind::Storage, other),
        }
    }
}

/// A connection whose character set is `utf8mb4`, with the server's own session settings.
pub(crate) async fn connect(url: &str, timeout: Duration) -> Result<(Conn, StatementGuard)> {
    let connecting = async {
        let settings = MysqlSettings::of_url(url)?;
        let mut connection = within(settings.connect_timeout()?.unwrap_or(timeout), settings.connect()).await?;
        let guard = within(timeout, guard_of(&mut connection)).await?;
        Ok((connection, guard))
    };
    connecting.await.map_err(|error: Error| {
        error
            .at(format_args!("cannot connect to {}", redact(url)))
            .or_hint("check the address, the user and ssl-mode; the password goes in MYSQL_PWD or the URL")
    })
}

/// The connection is found by a named lock: after a restart or behind a balancer, its id may be that of another.
async fn guard_of(connection: &mut Conn) -> Result<StatementGuard> {
    let lock = format!("'limno-{}'", uuid::Uuid::new_v4().simple());
    match connection.query_drop(format!("DO GET_LOCK({lock}, 0)")).await {
        // Some clusters have no such locks.
        Ok(()) | Err(mysql_async::Error::Server(_)) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(StatementGuard::new(kill_query(connection.opts().clone(), lock)))
}

async fn kill_query(options: Opts, lock: String) -> Result<()> {
    let mut connection = Conn::new(options).await?;
    let holder: Option<Option<u64>> = connection.query_first(format!("SELECT IS_USED_LOCK({lock})")).await?;
    if let Some(id) = holder.flatten() {
        connection.query_drop(format!("KILL QUERY {id}")).await?;
    }
    Ok(connection.disconnect().await?)
}

struct MysqlSettings(HashMap<String, String>);

impl MysqlSettings {
    fn of_url(url: &str) -> Result<Self> {
        let from_environment = |(name, source): &(&str, &str)| Some((name.to_string(), variable(source)?));
        let mut values: HashMap<String, String> = VARIABLES.iter().filter_map(from_environment).collect();
        for (spelt, value) in url_settings(url)? {
            let name = spelt.replace('_', "-");
            if !PARAMETERS.contains(&name.as_str()) {
                return Err(Error::unknown("connection parameter", &spelt, PARAMETERS));
            }
            values.insert(name, value);
        }
        let settings = Self(values);
        if settings.get("charset").is_some_and(|charset| charset != "utf8mb4") {
            return Err(
                Error::usage("`charset` can only be utf8mb4, which holds every character")
                    .with_hint("leave it out: the server converts text from and to each column's character set"),
            );
        }
        if settings.get("host").is_some_and(|host| host.contains(',')) {
            return Err(Error::usage("a MySQL URL takes one host"));
        }
        Ok(settings)
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn connect_timeout(&self) -> Result<Option<Duration>> {
        let seconds = self.get("connect-timeout").unwrap_or("0").parse::<u32>();
        let seconds = seconds.map_err(|_| Error::usage("`connect-timeout` must be a whole number of seconds"))?;
        Ok((seconds > 0).then(|| Duration::from_secs(seconds.into())))
    }

    fn socket(&self) -> Option<String> {
        match (self.get("socket"), self.get("host")) {
            (Some(socket), _) => Some(socket.into()),
            (None, Some(host)) if host.starts_with('/') => Some(host.into()),
            (None, None | Some("localhost")) if self.get("port").is_none() => {
                variable("MYSQL_UNIX_PORT").or_else(|| {
                    let usual = USUAL_SOCKETS.into_iter().find(|path| Path::new(path).exists());
                    usual.map(String::from)
                })
            }
            _ => None,
        }
    }

    fn ssl_mode(&self) -> Result<&'static str> {
        let default = self.get("ssl-ca").map_or("PREFERRED", |_| "VERIFY_CA");
        let spelt = self.get("ssl-mode").unwrap_or(default);
        let mode = SSL_MODES.into_iter().find(|mode| mode.eq_ignore_ascii_case(spelt));
        mode.ok_or_else(|| Error::unknown("ssl-mode", spelt, SSL_MODES))
    }

    async fn connect(&self) -> Result<Conn> {
        let user = self.get("user").map_or_else(login_name, |user| Ok(user.into()))?;
        let plain = OptsBuilder::default()
            .ip_or_hostname(self.get("host").unwrap_or("localhost"))
            .tcp_port(self.get("port").map_or(Ok(3306), port_number)?)
            .user(Some(user))
            .pass(self.get("password"))
            .db_name(self.get("dbname"))
            .prefer_socket(false)
            .tcp_keepalive(Some(Duration::from_secs(60)))
            // A server may be set to ignore the character set that the handshake asks for.
            .init(vec!["SET NAMES utf8mb4"]);
        let mode = self.ssl_mode()?;
        if let Some(socket) = self.socket() {
            return Conn::new(plain.socket(Some(socket.clone()))).await.at(socket);
        }
        if mode == "DISABLED" {
            return Ok(Conn::new(plain).await?);
        }
        let tls = self.tls(mode)?;
        let error = match Conn::new(plain.clone().ssl_opts(tls.clone())).await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        let is_not_offered = matches!(
            error,
            mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer)
        );
        let second_try = match name_in_certificate(&error) {
            // The driver always checks the name, so it is given the one that the certificate has.
            Some(name) if mode == "VERIFY_CA" => plain.ssl_opts(tls.with_danger_tls_hostname_override(Some(name))),
            _ if mode == "PREFERRED" && is_not_offered => plain,
            _ => return Err(error.into()),
        };
        Ok(Conn::new(second_try).await?)
    }

    fn tls(&self, mode: &str) -> Result<SslOpts> {
        // The driver asks for the process's provider, and two are compiled in. One that is installed already stays.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let read = |name: &str, file: &str| std::fs::read(file).at(format_args!("{name} {file}"));
        let identity = match (self.get("ssl-cert"), self.get("ssl-key")) {
            (Some(certificate), key) => Some(ClientIdentity::new(
                read("ssl-cert", certificate)?.into(),
                read("ssl-key", key.unwrap_or(certificate))?.into(),
            )),
            (None, Some(_)) => return Err(Error::usage("`ssl-key` needs `ssl-cert`")),
            (None, None) => None,
        };
        let tls = SslOpts::default().with_client_identity(identity);
        if !mode.starts_with("VERIFY") {
            return Ok(tls.with_danger_accept_invalid_certs(true));
        }
        let roots = match self.get("ssl-ca") {
            Some(file) => vec![read("ssl-ca", file)?.into()],
            None if mode == "VERIFY_CA" => {
                return Err(Error::usage("ssl-mode=VERIFY_CA needs `ssl-ca`")
                    .with_hint("VERIFY_IDENTITY trusts the system's certificate authorities"));
            }
            None => {
                let system = rustls_native_certs::load_native_certs().certs;
                system.iter().map(|root| root.to_vec().into()).collect()
            }
        };
        Ok(tls.with_root_certs(roots).with_disable_built_in_roots(true))
    }
}

/// A name that the server's certificate is valid for, if it was refused for not having the host's name.
fn name_in_certificate(error: &mysql_async::Error) -> Option<String> {
    let refusal = match error {
        mysql_async::Error::Io(IoError::Io(cause)) => cause.get_ref()?.downcast_ref::<rustls::Error>()?,
        mysql_async::Error::Io(IoError::Tls(TlsError::Tls(refusal))) => refusal,
        _ => return None,
    };
    let rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }) = refusal else {
        return None;
    };
    presented.iter().find_map(|name| {
        let inside = name.strip_prefix("DnsName(").or(name.strip_prefix("IpAddress("))?;
        Some(inside.trim_matches(['"', ')']).replace('*', "any"))
    })
}

pub(crate) fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// `table` or `database.table`, exactly as spelt. A part that has a dot in it goes in backticks or double quotes.
pub(crate) fn table_name(name: &str) -> String {
    let parts: Vec<String> = name_parts(name, &['`', '"']).iter().map(|part| quoted(part)).collect();
    parts.join(".")
}
