//! The password file, `~/.pgpass`: lines of `host:port:database:user:password`.

use std::path::Path;

use crate::error::{At, Error, Result};

/// What a line must match.
pub(super) struct PasswordKey<'a> {
    /// A socket in its usual folder is also `localhost`.
    pub hosts: &'a [&'a str],
    pub port: &'a str,
    pub database: &'a str,
    pub user: &'a str,
}

/// The password of the first line that matches. An error says why a file that is there was not read.
pub(super) fn password_in(file: &Path, key: &PasswordKey) -> Result<Option<Vec<u8>>> {
    let Ok(metadata) = file.metadata() else {
        return Ok(None);
    };
    if !metadata.is_file() {
        return Err(Error::usage(format!("{} is not a plain file", file.display())));
    }
    check_private(file, false)?;
    let content = std::fs::read(file).at(file.display())?;
    let password = content
        .split(|byte| *byte == b'\n')
        .find_map(|line| password_of_line(line, key));
    Ok(password.filter(|password| !password.is_empty()))
}

/// Refuses a file of secrets that others may use. With `root_may_share`, the group may read one that root owns.
#[cfg(unix)]
pub(super) fn check_private(file: &Path, root_may_share: bool) -> Result<()> {
    use std::os::unix::fs::MetadataExt;
    let metadata = file.metadata().at(file.display())?;
    let forbidden = if root_may_share && metadata.uid() == 0 {
        0o037
    } else {
        0o077
    };
    if metadata.mode() & forbidden == 0 {
        return Ok(());
    }
    let file = file.display();
    Err(Error::usage(format!(
        "{file} is not read while others have access to it (chmod 600 {file})"
    )))
}

#[cfg(not(unix))]
pub(super) fn check_private(_: &Path, _: bool) -> Result<()> {
    Ok(())
}

fn password_of_line(line: &[u8], key: &PasswordKey) -> Option<Vec<u8>> {
    if line.starts_with(b"#") {
        return None;
    }
    let mut rest = Some(line.strip_suffix(b"\r").unwrap_or(line));
    for wanted in [key.hosts, &[key.port], &[key.database], &[key.user]] {
        let is_wildcard = rest?.starts_with(b"*:");
        let (field, after) = first_field(rest?);
        if !is_wildcard && wanted.iter().all(|wanted| wanted.as_bytes() != field) {
            return None;
        }
        rest = after;
    }
    Some(first_field(rest?).0)
}

/// The field without its escapes, and what follows its colon, if it has one.
fn first_field(text: &[u8]) -> (Vec<u8>, Option<&[u8]>) {
    let mut field = Vec::new();
    let mut bytes = text.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b':' => return (field, Some(bytes.as_slice())),
            b'\\' => field.push(*bytes.next().unwrap_or(byte)),
            _ => field.push(*byte),
        }
    }
    (field, None)
}
