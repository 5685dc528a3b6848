//! The `glue://` URLs of databases and tables.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

pub(super) const SCHEME: &str = "glue://";

/// Whether a reference names something in Glue.
pub(crate) fn is_glue(reference: &str) -> bool {
    let scheme = reference.get(..SCHEME.len());
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case(SCHEME))
}

/// What stands between the slashes of a `glue://` URL, in lower case as Glue keeps it. Nothing if Glue has no such names.
fn name_parts(url: &str) -> Option<Vec<String>> {
    let path = url.get(SCHEME.len()..).filter(|_| is_glue(url))?;
    let parts: Vec<String> = path.trim_end_matches('/').split('/').map(str::to_lowercase).collect();
    let is_barred = |letter: char| letter.is_control() || "@?#".contains(letter);
    let is_name = |part: &String| (1..=255).contains(&part.len()) && !part.contains(is_barred) && part != "..";
    parts.iter().all(is_name).then_some(parts)
}

/// The database that `glue://DATABASE` names.
pub(crate) fn glue_database(url: &str) -> Result<String> {
    match name_parts(url).as_deref() {
        Some([database]) => Ok(database.clone()),
        _ => Err(Error::usage(format!("`{url}` names no database of Glue")).with_hint("write glue://DATABASE")),
    }
}

/// `glue://DATABASE/TABLE`
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct GlueName {
    pub database: String,
    pub table: String,
}

impl GlueName {
    pub fn parse(url: &str) -> Result<Self> {
        match name_parts(url).as_deref() {
            Some([database, table]) => Ok(Self {
                database: database.clone(),
                table: table.clone(),
            }),
            _ => Err(Error::usage(format!("`{url}` names no table of Glue"))
                .with_hint("write glue://DATABASE/TABLE; `limno catalog list glue://DATABASE` lists them")),
        }
    }
}

impl fmt::Display for GlueName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}{}/{}", self.database, self.table)
    }
}
