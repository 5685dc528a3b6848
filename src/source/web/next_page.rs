//! Where a page says that the next one is: in its `Link` header (RFC 8288), or at a path in its JSON.

use std::collections::BTreeMap;

use reqwest::header::{HeaderMap, LINK};
use serde_json::value::RawValue;

use crate::error::{Error, Result};

/// What a page says of the next.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum NextPage {
    /// A URL, which may be relative.
    At(String),
    /// It says that there is none.
    End,
    /// It has nothing at the path. A last page may do that, and so does any page if the path is wrong.
    Unsaid,
}

pub(super) fn in_headers(headers: &HeaderMap) -> NextPage {
    let mut values = headers.get_all(LINK).into_iter();
    let next = values.find_map(|value| next_link(&String::from_utf8_lossy(value.as_bytes())));
    next.map_or(NextPage::End, NextPage::At)
}

/// A comma or a semicolon may be within a link's angle brackets, and within a quoted parameter.
fn next_link(mut links: &str) -> Option<String> {
    loop {
        let (target, rest) = links.split_once('<')?.1.split_once('>')?;
        let mut parameters = vec![String::new()];
        let mut is_quoted = false;
        let mut letters = rest.chars();
        while let Some(letter) = letters.next() {
            match letter {
                '"' => is_quoted = !is_quoted,
                '\\' if is_quoted => parameters.last_mut()?.extend(letters.next()),
                ',' if !is_quoted => break,
                ';' if !is_quoted => parameters.push(String::new()),
                letter => parameters.last_mut()?.push(letter.to_ascii_lowercase()),
            }
        }
        let mut named = parameters.iter().filter_map(|parameter| parameter.split_once('='));
        let relations = named
            .find(|(name, _)| name.trim() == "rel")
            .map_or("", |(_, value)| value);
        if relations
            .split_whitespace()
            .any(|relation| relation.trim_matches('\'') == "next")
        {
            return Some(target.trim().into());
        }
        links = letters.as_str();
    }
}

pub(super) fn in_body(body: &[u8], path: &str) -> Result<NextPage> {
    let mut next = NextPage::Unsaid;
    for value in values_at(body, path)? {
        let found = match serde_json::from_str::<Option<String>>(value.get()) {
            Ok(Some(url)) if !url.trim().is_empty() => NextPage::At(url),
            Ok(_) => NextPage::End,
            Err(_) if value.get() == "false" => NextPage::End,
            Err(_) => {
                let error = Error::data(format!("what it has at the --next-page `{path}` is no URL"));
                return Err(error.with_hint("write the keys down to the URL of the next page, as in links.next.href"));
            }
        };
        if next != NextPage::Unsaid && next != found {
            return Err(Error::data(format!(
                "it has several values at the --next-page `{path}`"
            )));
        }
        next = found;
    }
    Ok(next)
}

/// The values at keys that are joined by dots. As for `--json-path`, a key may have dots, and an array adds nothing.
pub(super) fn values_at<'a>(body: &'a [u8], path: &str) -> Result<Vec<&'a RawValue>> {
    let malformed = |error: serde_json::Error| Error::data(format!("it is not valid JSON: {error}"));
    let mut pending = Vec::new();
    for value in serde_json::Deserializer::from_slice(body).into_iter::<&RawValue>() {
        pending.push((value.map_err(malformed)?, path));
    }
    let mut found = Vec::new();
    while let Some((value, path)) = pending.pop() {
        if value.get().starts_with('[') {
            let items: Vec<&RawValue> = serde_json::from_str(value.get()).map_err(malformed)?;
            pending.extend(items.into_iter().map(|item| (item, path)));
        } else if value.get().starts_with('{') {
            let members: BTreeMap<String, &RawValue> = serde_json::from_str(value.get()).map_err(malformed)?;
            for (key, member) in members {
                match path.strip_prefix(&key) {
                    Some("") => found.push(member),
                    Some(rest) => pending.extend(rest.strip_prefix('.').map(|rest| (member, rest))),
                    None => {}
                }
            }
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_link_is_found_among_others() {
        let links = r#"<a?x=1,2>; rel="prev"; title="not, <b>; rel=next \" ", <c;d>;REL = "last Next", <e>; rel=next"#;
        assert_eq!(next_link(links).as_deref(), Some("c;d"));
        assert_eq!(next_link("<a>; rel=next-archive, <b>"), None);
    }

    #[test]
    fn a_key_may_have_dots() {
        let body = br#"{"@odata.nextLink": "?p=2", "a": {"b": null}, "n": 3}"#;
        assert_eq!(in_body(body, "@odata.nextLink").unwrap(), NextPage::At("?p=2".into()));
        assert_eq!(in_body(body, "a.b").unwrap(), NextPage::End);
        assert_eq!(in_body(body, "a.c").unwrap(), NextPage::Unsaid);
        assert!(in_body(body, "n").is_err());
    }
}
