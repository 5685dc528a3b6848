//! What the clients of database servers share: the form of a URL, the login name, table names, timeouts and cancelling.

use std::sync::Mutex;
use std::time::Duration;

use futures::future::BoxFuture;
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System, UpdateKind, Users};

use crate::error::{Error, Result};

/// Gives up on a server that stays silent.
pub(crate) async fn within<T, E: Into<Error>>(
    timeout: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    let silent = || {
        Error::storage(format!(
            "timed out: the server was silent for {}",
            humantime::format_duration(timeout)
        ))
        .with_hint("--timeout allows it more")
    };
    tokio::time::timeout(timeout, work)
        .await
        .map_err(|_| silent())?
        .map_err(Into::into)
}

/// How long work that has failed waits for a server to clean up.
pub(crate) const CLEANUP_TIMEOUT: Duration = Duration::from_secs(2);

/// Cancels the statement of a connection when it is dropped, since a server goes on with one whose client has left.
pub(crate) struct StatementGuard(Mutex<Option<BoxFuture<'static, Result<()>>>>);

impl StatementGuard {
    /// `request` must open a connection of its own, since it may run on another runtime.
    pub fn new(request: impl Future<Output = Result<()>> + Send + 'static) -> Self {
        Self(Mutex::new(Some(Box::pin(request))))
    }

    fn take(&self) -> Option<impl Future<Output = ()> + Send + use<>> {
        let request = self.0.lock().ok()?.take()?;
        Some(async {
            if let Err(error) = within(CLEANUP_TIMEOUT, request).await {
                tracing::debug!("cannot cancel the statement: {error}");
            }
        })
    }

    /// For a connection that runs no statement any more.
    pub fn release(&self) {
        drop(self.take());
    }

    pub async fn cancel(&self) {
        if let Some(request) = self.take() {
            request.await;
        }
    }
}

impl Drop for StatementGuard {
    /// Waits for the request, because after an error or a signal the process ends before a task would have run.
    fn drop(&mut self) {
        let Some(request) = self.take() else { return };
        let send = move || {
            if let Ok(runtime) = tokio::runtime::Builder::new_current_thread().enable_all().build() {
                runtime.block_on(request);
                runtime.shutdown_background();
            }
        };
        if let Ok(thread) = std::thread::Builder::new().spawn(send) {
            let _ = thread.join();
        }
    }
}

/// The settings in `scheme://[user[:password]@][host[:port][,...]][/database][?name=value[&...]]`, decoded, in order.
///
/// The parts before the `?` are named `user`, `password`, `host`, `port` and `dbname`, and are left out if empty.
/// Several hosts and their ports are joined by commas. No error repeats a piece of the URL, which may be a password.
pub(crate) fn url_settings(url: &str) -> Result<Vec<(String, String)>> {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    let (credentials, rest) = split_credentials(rest);
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (addresses, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<&str>, Vec<&str>) = addresses.split(',').map(split_port).collect::<Result<_>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    let mut settings = Vec::new();
    for (name, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
        settings.push((name.into(), decoded(value)?));
    }
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (name, value) = parameter
            .split_once('=')
            .ok_or_else(|| malformed("a parameter has no `=`"))?;
        settings.push((decoded(name)?, decoded(value)?));
    }
    Ok(settings)
}

/// A password may hold `@` and `?`, and the value of a parameter may hold `@`.
fn split_credentials(text: &str) -> (&str, &str) {
    let before_path = text.split('/').next().unwrap_or(text);
    let is_in_parameter = |at: usize| {
        let query = before_path[..at].split_once('?').map(|(_, query)| query);
        query.is_some_and(|query| query.contains('='))
    };
    match before_path.rmatch_indices('@').find(|(at, _)| !is_in_parameter(*at)) {
        Some((at, _)) => (&text[..at], &text[at + 1..]),
        None => ("", text),
    }
}

fn split_port(address: &str) -> Result<(&str, &str)> {
    let Some(bracketed) = address.strip_prefix('[') else {
        return Ok(address.split_once(':').unwrap_or((address, "")));
    };
    match bracketed.split_once("]:") {
        Some(parts) => Ok(parts),
        None => match bracketed.strip_suffix(']') {
            Some(host) => Ok((host, "")),
            None => Err(malformed("an IPv6 address must end in `]`")),
        },
    }
}

fn decoded(text: &str) -> Result<String> {
    match percent_encoding::percent_decode_str(text).decode_utf8() {
        Ok(text) if !text.contains('\0') => Ok(text.into()),
        _ => Err(malformed("its %XX codes do not spell UTF-8 text")),
    }
}

pub(super) fn port_number(text: &str) -> Result<u16> {
    let port = text.trim().parse().ok().filter(|port| *port > 0);
    port.ok_or_else(|| malformed("the port is not a number from 1 to 65535"))
}

fn malformed(reason: &str) -> Error {
    Error::usage(format!("it is not a database URL: {reason}"))
        .with_hint("write special characters in a password as %XX, such as %2F for /")
}

/// An environment variable, unless it is empty.
pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The name of the user who owns this process.
pub(super) fn login_name() -> Result<String> {
    let of_process = || {
        let pid = sysinfo::get_current_pid().ok()?;
        let mut system = System::new();
        let with_user = ProcessRefreshKind::nothing().with_user(UpdateKind::Always);
        system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, with_user);
        let process = system.process(pid)?;
        let owner = process.effective_user_id().or(process.user_id())?;
        Some(
            Users::new_with_refreshed_list()
                .get_user_by_id(owner)?
                .name()
                .to_string(),
        )
    };
    of_process()
        .or_else(|| ["USER", "LOGNAME", "USERNAME"].into_iter().find_map(variable))
        .ok_or_else(|| Error::usage("the owner of this process has no name").with_hint("put a user in the URL"))
}

/// The parts of `table` or `schema.table`, exactly as spelt. A part that has a dot in it goes between any of `quotes`.
pub(crate) fn name_parts(name: &str, quotes: &[char]) -> Vec<String> {
    let mut open = None;
    let parts = name.split(|letter| {
        match open {
            Some(quote) if quote == letter => open = None,
            None if quotes.contains(&letter) => open = Some(letter),
            _ => {}
        }
        letter == '.' && open.is_none()
    });
    let bare = |part: &str| {
        let unquoted = quotes.iter().find_map(|quote| {
            let inside = part.strip_prefix(*quote)?.strip_suffix(*quote)?;
            Some(inside.replace(&format!("{quote}{quote}"), &quote.to_string()))
        });
        unquoted.unwrap_or_else(|| part.into())
    };
    parts.map(bare).collect()
}

/// A name as standard SQL quotes it.
pub(crate) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// `table` or `schema.table` as standard SQL quotes it.
pub(crate) fn table_name(name: &str) -> String {
    let parts: Vec<String> = name_parts(name, &['"']).iter().map(|part| quoted(part)).collect();
    parts.join(".")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelt(url: &str) -> String {
        let settings = url_settings(url).unwrap();
        let pairs: Vec<String> = settings.iter().map(|(name, value)| format!("{name}={value}")).collect();
        pairs.join(" ")
    }

    #[test]
    fn a_url_is_split_into_its_settings() {
        assert_eq!(spelt("x://"), "");
        assert_eq!(spelt("x://a:1,[::1],b:3/d"), "host=a,::1,b port=1,,3 dbname=d");
        assert_eq!(spelt("x://u:p@s?s#@%2Ftmp"), "user=u password=p@s?s# host=/tmp");
        assert_eq!(spelt("x://h?user=a@b&password=1+1"), "host=h user=a@b password=1+1");
    }

    #[test]
    fn a_quoted_part_of_a_name_keeps_its_dots() {
        assert_eq!(name_parts("`a.b`.\"c\"\"`d\"", &['`', '"']), ["a.b", "c\"`d"]);
    }
}
