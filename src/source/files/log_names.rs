//! The names that a log gets when it makes way for the next.

const SEPARATORS: [char; 3] = ['.', '-', '_'];

/// The last part of a path.
pub(super) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// A name without the ending of its compression.
pub(super) fn uncompressed(name: &str) -> &str {
    let endings = [".gz", ".gzip", ".zst", ".zstd", ".bz2"];
    endings
        .iter()
        .find_map(|ending| name.strip_suffix(ending))
        .unwrap_or(name)
}

/// `app.log` for a name that adds a number or a date to it, as `app.log.1` and `app.log-20240131.gz` do.
pub(super) fn unnumbered(path: &str) -> Option<&str> {
    let path = uncompressed(path);
    let letters = path.trim_end_matches(|letter: char| letter.is_ascii_digit() || SEPARATORS.contains(&letter));
    let end = letters.len() + path[letters.len()..].find(SEPARATORS)?;
    let has_number = path[end..].contains(|letter: char| letter.is_ascii_digit());
    (has_number && !file_name(&path[..end]).is_empty()).then(|| &path[..end])
}

/// A file's name without its last ending.
pub(super) fn stem(path: &str) -> &str {
    let name = file_name(path);
    name.rsplit_once('.').map_or(name, |(stem, _)| stem)
}

/// The stems of the files that this one could have been: `app` for `app-0131.log`, and also `app.log` for `app.log.2`.
pub(super) fn earlier_stems(path: &str) -> impl Iterator<Item = &str> {
    let name = file_name(path);
    name.match_indices(SEPARATORS).map(move |(end, _)| &name[..end])
}

/// Whether a file has gone from one path to the other to make way, rather than to be put away or compressed.
pub(super) fn is_rotation(from: &str, to: &str) -> bool {
    let is_renamed = uncompressed(file_name(from)) != uncompressed(file_name(to));
    is_renamed && earlier_stems(to).any(|earlier| earlier == stem(from))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_or_a_date_after_the_whole_name_is_taken_off() {
        for name in [
            "a/app1.log.1",
            "a/app1.log.12.gz",
            "a/app1.log-20240131",
            "a/app1.log.2024-01-31_09.zst",
        ] {
            assert_eq!(unnumbered(name), Some("a/app1.log"), "{name}");
        }
        for name in ["app.log", "app.log.gz", "app-1.log", "day1", "a/.1", "app.log."] {
            assert_eq!(unnumbered(name), None, "{name}");
        }
    }
}
