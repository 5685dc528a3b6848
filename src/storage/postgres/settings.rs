//! The parameters of a connection: those of the URL, then those of its service, then the environment's.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::error::{Error, Result};
use crate::storage::server::{url_settings, variable};

/// The parameters that are honoured, each with the environment variable that stands in for it, if one does.
const PARAMETERS: [(&str, &str); 32] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("dbname", "PGDATABASE"),
    ("service", "PGSERVICE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("fallback_application_name", ""),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_count", ""),
    ("tcp_user_timeout", ""),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("gssencmode", "PGGSSENCMODE"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslsni", "PGSSLSNI"),
    ("sslcompression", ""),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
];

/// libpq's other parameters. A variable is listed if ignoring it would make a connection less safe than was asked.
const UNSUPPORTED: [(&str, &str); 9] = [
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslpassword", ""),
    ("ssl_max_protocol_version", ""),
    ("krbsrvname", ""),
    ("gsslib", ""),
    ("gssdelegation", ""),
    ("replication", ""),
];

/// The values that a parameter may have. The first is its default.
const CHOICES: [(&str, &[&str]); 10] = [
    (
        "sslmode",
        &["prefer", "disable", "allow", "require", "verify-ca", "verify-full"],
    ),
    (
        "target_session_attrs",
        &["any", "read-write", "read-only", "primary", "standby", "prefer-standby"],
    ),
    ("load_balance_hosts", &["disable", "random"]),
    ("channel_binding", &["prefer", "disable", "require"]),
    ("gssencmode", &["disable", "prefer"]),
    ("sslnegotiation", &["postgres", "direct"]),
    ("sslcertmode", &["allow", "disable"]),
    ("sslsni", &["1", "0"]),
    ("sslcompression", &["0"]),
    ("ssl_min_protocol_version", &["TLSv1.2", "TLSv1", "TLSv1.1", "TLSv1.3"]),
];

pub(super) struct ConnectionParameters(HashMap<String, String>);

impl ConnectionParameters {
    pub fn of_url(url: &str) -> Result<Self> {
        let mut values: HashMap<String, String> = url_settings(url)?.into_iter().map(current_spelling).collect();
        if let Some(service) = values.get("service").cloned().or_else(|| variable("PGSERVICE")) {
            for (name, value) in service_settings(&service)? {
                values.entry(name).or_insert(value);
            }
        }
        for (name, source) in PARAMETERS.iter().chain(&UNSUPPORTED) {
            if let Some(value) = Some(source)
                .filter(|source| !source.is_empty())
                .and_then(|source| variable(source))
            {
                values.entry(name.to_string()).or_insert(value);
            }
        }
        values.retain(|_, value| !value.is_empty());
        if values.get("sslrootcert").is_some_and(|file| file == "system") {
            values.entry("sslmode".into()).or_insert("verify-full".into());
        }
        let parameters = Self(values);
        parameters.check_names()?;
        parameters.check_values()?;
        Ok(parameters)
    }

    fn check_names(&self) -> Result<()> {
        for name in self.0.keys() {
            if UNSUPPORTED.iter().any(|(unsupported, _)| unsupported == name) {
                return Err(
                    Error::usage(format!("the connection parameter `{name}` is not supported"))
                        .with_hint("leave it out of the URL, the service file and the environment"),
                );
            }
            if PARAMETERS.iter().all(|(known, _)| known != name) {
                let known = PARAMETERS.map(|(name, _)| name);
                return Err(Error::unknown("connection parameter", name, known));
            }
        }
        Ok(())
    }

    fn check_values(&self) -> Result<()> {
        for (name, choices) in CHOICES {
            if let Some(value) = self.get(name).filter(|value| !choices.contains(value)) {
                return Err(Error::usage(format!("`{name}` cannot be `{value}`"))
                    .with_hint(format!("choose from {}", choices.join(", "))));
            }
        }
        let encoding = self.get("client_encoding").unwrap_or("utf8");
        if !["utf8", "unicode", "auto"].contains(&encoding.to_lowercase().replace(['-', '_'], "").as_str()) {
            return Err(Error::usage("`client_encoding` can only be UTF8")
                .with_hint("leave it out: the server converts text from and to its own encoding"));
        }
        let mode = self.choice("sslmode");
        if self.get("sslrootcert") == Some("system") && mode != "verify-full" {
            return Err(
                Error::usage(format!("sslmode={mode} is too weak for sslrootcert=system"))
                    .with_hint("use sslmode=verify-full, since anyone can get a certificate from a public authority"),
            );
        }
        if self.choice("sslnegotiation") == "direct" && ["disable", "allow", "prefer"].contains(&mode) {
            return Err(
                Error::usage(format!("sslmode={mode} is too weak for sslnegotiation=direct"))
                    .with_hint("use sslmode=require"),
            );
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// The value of a parameter that has a fixed set of them, or its default.
    pub fn choice(&self, name: &str) -> &str {
        let default = || CHOICES.iter().find(|(known, _)| *known == name)?.1.first().copied();
        self.get(name).or_else(default).unwrap_or_default()
    }

    /// A whole number. One below zero counts as zero.
    pub fn number(&self, name: &str) -> Result<Option<u32>> {
        let parse = |text: &str| match text.trim().parse::<i32>() {
            Ok(number) => Ok(number.max(0).unsigned_abs()),
            Err(_) => Err(Error::usage(format!("`{name}` must be a whole number, not `{text}`"))),
        };
        self.get(name).map(parse).transpose()
    }

    /// The file that a parameter names, or else `default` in the home folder.
    pub fn file(&self, name: &str, default: &str) -> Option<PathBuf> {
        let named = self.get(name).map(PathBuf::from);
        named.or_else(|| Some(std::env::home_dir()?.join(default)))
    }
}

/// Translates the spellings of JDBC and of old versions of libpq.
fn current_spelling((name, value): (String, String)) -> (String, String) {
    match (name.as_str(), value.as_str()) {
        ("ssl", "true") | ("requiressl", "1") => ("sslmode".into(), "require".into()),
        ("requiressl", "0") => ("sslmode".into(), "prefer".into()),
        // Elsewhere a plus is a plus, but no option starts like this unless a form encoder wrote its spaces.
        ("options", _) if value.starts_with("-c+") => (name, value.replace('+', " ")),
        _ => (name, value),
    }
}

/// The section of the first service file that has one of this name.
fn service_settings(service: &str) -> Result<Vec<(String, String)>> {
    let own = variable("PGSERVICEFILE").map(PathBuf::from);
    let own = own.or_else(|| Some(std::env::home_dir()?.join(".pg_service.conf")));
    let system = variable("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
    let heading = format!("[{service}]");
    for path in own.into_iter().chain([PathBuf::from(system).join("pg_service.conf")]) {
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        let mut lines = text.lines().map(str::trim).zip(1..);
        if !lines.any(|(line, _)| line.starts_with(&heading)) {
            continue;
        }
        let setting = |(line, number): (&str, usize)| match line.split_once('=') {
            Some((name, value)) => Ok((name.into(), value.into())),
            None => Err(Error::usage(format!("line {number} of {} has no `=`", path.display()))),
        };
        return lines
            .take_while(|(line, _)| !line.starts_with('['))
            .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
            .map(setting)
            .collect();
    }
    Err(Error::usage(format!("there is no service `{service}`"))
        .with_hint("define it in ~/.pg_service.conf, or in the file that PGSERVICEFILE names"))
}
