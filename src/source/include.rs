//! Which of the files in a folder or an archive are data.

use globset::{GlobBuilder, GlobMatcher};

use crate::error::{Error, Result};

const UNFINISHED_ENDINGS: [&str; 5] = [".tmp", ".part", ".partial", ".crdownload", ".swp"];

pub(super) fn glob(pattern: &str) -> Result<GlobMatcher> {
    let glob = GlobBuilder::new(pattern).literal_separator(true).build();
    Ok(glob.map_err(|error| Error::usage(error.to_string()))?.compile_matcher())
}

/// Admits the files that `--include` names, or with no pattern all, unless they are hidden or still being written.
#[derive(Default)]
pub(super) struct FileFilter(Vec<GlobMatcher>);

impl FileFilter {
    pub fn new(patterns: &[String]) -> Result<Self> {
        let matchers = patterns.iter().map(|pattern| glob(pattern));
        matchers.collect::<Result<_>>().map(Self)
    }

    pub fn admits(&self, path: &str) -> bool {
        let name = path.rsplit('/').next().unwrap_or(path);
        let unfinished = UNFINISHED_ENDINGS.iter().any(|ending| name.ends_with(ending));
        let matches = |pattern: &GlobMatcher| pattern.is_match(name) || pattern.is_match(path);
        let included = self.0.is_empty() || self.0.iter().any(matches);
        included && !unfinished && !path.split('/').any(is_hidden)
    }
}

fn is_hidden(name: &str) -> bool {
    let is_marked = name.starts_with(['.', '_']) && !name.contains('=') && name != ".." && name != ".";
    is_marked || name.starts_with("~$")
}
