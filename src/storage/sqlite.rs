//! Opening a SQLite file. Every call blocks, so async code makes them on a blocking thread.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::error::{At, Error, Result};

pub(crate) fn is_sqlite(reference: &str) -> bool {
    reference.starts_with("sqlite:")
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let said = Self::storage(format!("SQLite says: {error}"));
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
                said.with_hint("another program holds the file's lock; --timeout waits longer for it")
            }
            _ => said,
        }
    }
}

/// The absolute path in `sqlite:PATH` or `sqlite:///PATH`. It is literal: nothing in it is decoded.
pub(crate) fn file_path(reference: &str) -> Result<PathBuf> {
    let rest = reference.strip_prefix("sqlite:").unwrap_or(reference);
    let path = rest.strip_prefix("//").unwrap_or(rest);
    if path.is_empty() || path == ":memory:" {
        return Err(Error::usage(format!("{reference} names no file")).with_hint("write sqlite:PATH"));
    }
    if let Some((_, parameters)) = path.split_once('?')
        && !Path::new(path).exists()
    {
        return Err(Error::usage(format!(
            "sqlite:PATH takes no parameters, such as `{parameters}`"
        )));
    }
    // SQLite would read a relative path that starts with `file:` as a URI.
    Ok(std::path::absolute(path)?)
}

/// Opens a file that exists, and never changes it. `timeout` is how long to wait for another program's lock.
pub(crate) fn open_to_read(reference: &str, timeout: Duration) -> Result<Connection> {
    let path = file_path(reference)?;
    if !path.try_exists().at(path.display())? {
        return Err(Error::not_found(format!("{} does not exist", path.display())));
    }
    open(&path, OpenFlags::SQLITE_OPEN_READ_ONLY, timeout)
}

/// Opens a file, or creates it.
pub(crate) fn open_to_write(reference: &str, timeout: Duration) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
    open(&file_path(reference)?, flags, timeout)
}

fn open(path: &Path, flags: OpenFlags, timeout: Duration) -> Result<Connection> {
    const LONGEST_WAIT: Duration = Duration::from_millis(i32::MAX as u64);
    let opening = || -> rusqlite::Result<Connection> {
        let connection = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        connection.busy_timeout(timeout.min(LONGEST_WAIT))?;
        // The file is first read here, so this is where one that is no database is refused.
        connection.query_row("PRAGMA schema_version", [], |_| Ok(()))?;
        Ok(connection)
    };
    opening().at(format_args!("cannot open {}", path.display()))
}
