//! The parts of a URL, as `java.net.URI` finds them. Nothing is decoded or normalised.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use regex::Regex;

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::{Error, Result};
use crate::sql::spark::values::patterns::JavaRegex;
use crate::sql::spark::values::scalar::Scalar;
use crate::text::excerpt;

pub(super) static FUNCTIONS: &[SparkFunction] = &[strict("parse_url(string, string, string?) string", part_of)];

#[derive(Default)]
struct UrlParts<'a> {
    scheme: Option<&'a str>,
    authority: Option<&'a str>,
    path: Option<&'a str>,
    query: Option<&'a str>,
    fragment: Option<&'a str>,
}

fn part_of(row: &RowArguments) -> Result<Scalar> {
    let url = parse(row.text(0)).ok_or_else(|| {
        Error::data(format!("`{}` is not a URL", excerpt(row.text(0)))).with_hint("use try_parse_url() to get a null")
    })?;
    let server = || url.authority.and_then(user_and_host);
    ok(match (row.text(1), row.values.get(2)) {
        ("QUERY", Some(key)) => {
            let pattern = JavaRegex::of(&format!("(&|^){}=([^&]*)", key.text()))?;
            let found = pattern.matches(url.query.unwrap_or_default(), 1)?;
            found.first().map(|found| found.group(2)).transpose()?
        }
        ("PROTOCOL", None) => url.scheme,
        ("AUTHORITY", None) => url.authority,
        ("USERINFO", None) => server().and_then(|(user, _)| user),
        ("HOST", None) => server().map(|(_, host)| host),
        ("PATH", None) => url.path,
        ("QUERY", None) => url.query,
        ("REF", None) => url.fragment,
        ("FILE", None) => match url.path.zip(url.query) {
            Some((path, query)) => return ok(format!("{path}?{query}")),
            None => url.path,
        },
        _ => None,
    })
}

fn parse(text: &str) -> Option<UrlParts<'_>> {
    static PARTS: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"^(?:([A-Za-z][A-Za-z0-9+.-]*):)?(?://([^/?#]*))?([^?#]*)(?:\?([^#]*))?(?:#([^#]*))?$").ok()
    });
    let is_illegal = |letter: char| letter.is_control() || letter.is_whitespace() || "\"<>\\^`{|}".contains(letter);
    let starts_with_byte = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if text.contains(is_illegal) || !text.split('%').skip(1).all(starts_with_byte) {
        return None;
    }
    let parts = PARTS.as_ref()?.captures(text)?;
    let [scheme, authority, path, query, fragment] = [1, 2, 3, 4, 5].map(|index| Some(parts.get(index)?.as_str()));
    let first_segment = path?.split('/').next()?;
    if scheme.is_some() && authority.is_none() && !path?.starts_with('/') {
        // One such as `mailto:a@b.org` has no further parts.
        let is_empty = path?.is_empty() && query.is_none();
        return (!is_empty).then_some(UrlParts {
            scheme,
            fragment,
            ..UrlParts::default()
        });
    }
    let is_malformed = first_segment.contains(':')
        || path?.contains(['[', ']'])
        || (authority == Some("") && text.ends_with("//") && path?.is_empty())
        || authority.is_some_and(|authority| authority.contains(['[', ']']) && user_and_host(authority).is_none());
    let authority = authority.filter(|authority| !authority.is_empty());
    (!is_malformed).then_some(UrlParts {
        scheme,
        authority,
        path,
        query,
        fragment,
    })
}

/// None, unless the host is an address or a name in ASCII, and the port is a number.
fn user_and_host(authority: &str) -> Option<(Option<&str>, &str)> {
    let (user, server) = authority
        .split_once('@')
        .map_or((None, authority), |(user, server)| (Some(user), server));
    let (host, port) = server
        .rsplit_once(':')
        .filter(|_| !server.ends_with(']'))
        .unwrap_or((server, ""));
    let is_port = port.is_empty() || (!port.starts_with(['+', '-']) && port.parse::<i32>().is_ok());
    let is_label = |label: &str| {
        let is_spelt_well = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        is_spelt_well && !label.is_empty() && label.trim_matches('-') == label
    };
    let name = host.strip_suffix('.').unwrap_or(host);
    let ends_in_a_word = name
        .rsplit_once('.')
        .is_none_or(|(_, last)| last.starts_with(char::is_alphabetic));
    let is_host = match host.strip_prefix('[') {
        Some(address) => address.strip_suffix(']')?.parse::<Ipv6Addr>().is_ok(),
        None => host.parse::<Ipv4Addr>().is_ok() || (name.split('.').all(is_label) && ends_in_a_word),
    };
    (is_port && is_host).then_some((user, host))
}
