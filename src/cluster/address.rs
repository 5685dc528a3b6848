//! The addresses of a cluster's machines, and asking a scheduler how it is.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use crate::error::{At, Error, ErrorKind, Result};
use crate::storage::redact;

#[derive(Debug, Clone)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn of_scheduler(url: &str) -> Result<Self> {
        let parsed = url::Url::parse(url).ok().filter(|url| url.scheme() == "df");
        let address = parsed.and_then(|url| {
            Some(Self {
                host: url.host_str()?.into(),
                port: url.port()?,
            })
        });
        address.ok_or_else(|| {
            Error::usage(format!("`{}` is no cluster", redact(url))).with_hint("write it as df://HOST:PORT")
        })
    }

    pub async fn resolve(bind: &str) -> Result<SocketAddr> {
        let found = tokio::net::lookup_host(bind)
            .await
            .ok()
            .and_then(|mut found| found.next());
        let address = found.filter(|address| address.port() > 0);
        let address =
            address.ok_or_else(|| Error::usage(format!("--bind takes HOST:PORT of this machine, not `{bind}`")))?;
        Self::check_free(address)
    }

    pub fn check_free(address: SocketAddr) -> Result<SocketAddr> {
        std::net::TcpListener::bind(address)
            .at(format_args!("cannot listen on {address}"))
            .map(|_| address)
    }

    /// How the other machines reach one that listens here.
    pub fn advertised(bound: SocketAddr, name: Option<&str>) -> Result<Self> {
        let host = match name {
            Some(name) => name.into(),
            None if bound.ip().is_unspecified() => {
                return Err(Error::usage(format!("the other machines cannot call {bound}"))
                    .with_hint("name this one with --advertise HOST"));
            }
            None => host_of(bound),
        };
        Ok(Self {
            host,
            port: bound.port(),
        })
    }

    /// Asks a scheduler how many executors it has.
    pub async fn count_executors(&self) -> Result<usize> {
        let ask = async {
            let client = reqwest::Client::builder()
                .no_proxy()
                .timeout(Duration::from_secs(5))
                .build()?;
            client.get(format!("http://{self}/readyz")).send().await?.text().await
        };
        let unreachable = |error: Error| {
            error
                .at(format_args!("cannot reach the cluster at df://{self}"))
                .with_hint("start one with `limno cluster scheduler`")
        };
        let answer = ask
            .await
            .map_err(|error| unreachable(Error::wrap(ErrorKind::Storage, error.without_url())))?;
        let count = answer
            .split_once("ready: ")
            .and_then(|(_, rest)| rest.split([' ', '/']).next()?.parse().ok());
        count.ok_or_else(|| unreachable(Error::storage("what answers there is no scheduler")))
    }

    /// A job would wait for ever where there is no executor.
    pub async fn ready_executors(&self) -> Result<usize> {
        match self.count_executors().await? {
            0 => Err(
                Error::storage(format!("the cluster at df://{self} has no executors")).with_hint(format!(
                    "start one with `limno cluster executor --scheduler df://{self}`"
                )),
            ),
            count => Ok(count),
        }
    }

    /// Ends once the cluster has been down, or without executors, for a while.
    pub async fn wait_for_outage(&self) -> Error {
        let mut failures = 0;
        loop {
            tokio::time::sleep(Duration::from_secs(2)).await;
            match self.ready_executors().await {
                Ok(_) => failures = 0,
                Err(error) if failures == 2 => return error,
                Err(_) => failures += 1,
            }
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

pub(super) fn host_of(address: SocketAddr) -> String {
    if address.is_ipv6() {
        format!("[{}]", address.ip())
    } else {
        address.ip().to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scheduler_is_a_df_url_with_a_port() {
        assert_eq!(
            Address::of_scheduler("df://main:50050").unwrap().to_string(),
            "main:50050"
        );
        for url in ["df://main", "http://main:50050", "main:50050"] {
            assert!(Address::of_scheduler(url).is_err(), "{url}");
        }
    }

    #[test]
    fn a_server_that_listens_everywhere_needs_a_name() {
        let everywhere = "0.0.0.0:7".parse().unwrap();
        assert!(Address::advertised(everywhere, None).is_err());
        assert_eq!(Address::advertised(everywhere, Some("a")).unwrap().to_string(), "a:7");
    }
}
