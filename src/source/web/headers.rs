//! `--http-header`. A header may be a secret, so no message repeats what was typed.

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

use crate::error::{Error, Result};

/// Headers that would make a server send less than the whole file.
const PARTIAL: &[&str] = &["range", "if-none-match", "if-modified-since"];

/// Reads `Name: value`, or the `Name=value` that a table in a pipeline file becomes.
pub(in crate::source) fn parse_headers(lines: &[String]) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (index, line) in lines.iter().enumerate() {
        let wrong = |problem: &str| {
            Error::usage(format!("--http-header number {} {problem}", index + 1)).with_hint("write it as 'Name: value'")
        };
        let (name, value) = line.split_once([':', '=']).ok_or_else(|| wrong("has no colon"))?;
        let name = HeaderName::from_bytes(name.trim().as_bytes()).map_err(|_| wrong("has no valid name"))?;
        let mut value = HeaderValue::from_str(value.trim()).map_err(|_| wrong("has a control character"))?;
        if PARTIAL.contains(&name.as_str()) {
            return Err(Error::usage(format!(
                "--http-header cannot set {name}, since a source is read whole"
            )));
        }
        value.set_sensitive(true);
        headers.try_append(name, value).map_err(|_| wrong("is one too many"))?;
    }
    Ok(headers)
}
