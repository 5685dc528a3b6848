//! The text of each record of a JSON document that is in memory, such as a page of a web API.

use std::io::{self, Read};

use super::path::{PathFilter, plain_path};
use super::records::{self, Framing};
use crate::error::{At, Result};
use crate::source::ReadOptions;

/// Where `--json-path` says that the records are, unless they are the outermost values.
pub(in crate::source) fn records_path(options: &ReadOptions) -> Option<String> {
    let path = options.json_path.as_deref().map(plain_path);
    path.filter(|path| !path.is_empty() && path != "$")
}

pub(in crate::source) fn each_record(
    document: &[u8],
    path: Option<&str>,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> Result<()> {
    let text: Box<dyn Read + '_> = match path {
        Some(path) => Box::new(PathFilter::new(document, path, 0)),
        None => Box::new(document),
    };
    let mut taken = Ok(());
    records::cut(text, Framing::Values, 256 << 10, |chunk| {
        taken = chunk
            .records
            .iter()
            .try_for_each(|(range, _)| take(&chunk.text[range.clone()]));
        taken.is_ok()
    })?;
    taken.at("a temporary file")
}
