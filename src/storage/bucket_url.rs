//! The URLs of objects in buckets. What follows the bucket is the key as it is, as for the clouds' own tools.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::Url;

/// The schemes of the URLs that name a folder or an object store.
pub(crate) const STORE_SCHEMES: &[&str] = &["file", "s3", "s3a", "gs", "az", "azure", "abfs", "abfss", "adl"];

/// What a URL would not keep as it is in a path.
const SPECIAL: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'#').add(b'?').add(b'\\');

/// An object or a prefix in a bucket.
pub(super) struct BucketUrl<'a> {
    /// The scheme and the bucket, in the one spelling that all their spellings share.
    pub bucket: String,
    /// Empty, or a slash and the key.
    pub path: &'a str,
}

impl<'a> BucketUrl<'a> {
    /// Nothing if `text` is not the URL of an object store.
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (user, host) = match authority.rsplit_once('@') {
            Some((login, host)) => (login.split(':').next(), host),
            None => (None, authority),
        };
        let bucket = match (scheme.to_lowercase().as_str(), user) {
            ("s3" | "s3a", _) => format!("s3://{host}"),
            ("gs", _) => format!("gs://{host}"),
            ("az" | "azure" | "abfs" | "abfss" | "adl", None) => format!("az://{host}"),
            ("az" | "azure" | "abfs" | "abfss" | "adl", Some(container)) => {
                format!("abfss://{container}@{}", host.replacen(".blob.", ".dfs.", 1))
            }
            _ => return None,
        };
        Some(Self { bucket, path })
    }

    /// With the key escaped. The error is the reason why there is no such URL.
    pub fn to_url(&self) -> Result<Url, String> {
        if self.bucket.ends_with("://") || self.bucket.contains(['?', '#']) {
            return Err("it needs the name of a bucket".into());
        }
        if self.path.split('/').any(|part| part == "." || part == "..") {
            return Err("a key cannot have `.` or `..` between its slashes".into());
        }
        let escaped = format!("{}{}", self.bucket, utf8_percent_encode(self.path, SPECIAL));
        Url::parse(&escaped).map_err(|error| error.to_string())
    }
}

/// A stored location as it is spelt today: `s3a://lake/t` is `s3://lake/t`. Any other text stays as it is.
pub(crate) fn respell_bucket(location: &str) -> Cow<'_, str> {
    match BucketUrl::parse(location) {
        Some(url) => format!("{}{}", url.bucket, url.path).into(),
        None => location.into(),
    }
}

#[cfg(test)]
mod tests {
    use object_store::path::Path;

    use super::*;

    #[test]
    fn a_key_survives_the_url() {
        for key in ["at=10%3A30/a b.csv", "a#1?b+c", "%2e%2e/é\\ ", "100%"] {
            let url = BucketUrl::parse(&format!("s3://lake/{key}")).unwrap().to_url().unwrap();
            assert_eq!(Path::from_url_path(url.path()).unwrap().as_ref(), key);
        }
    }

    #[test]
    fn the_spellings_of_a_bucket_are_one() {
        assert_eq!(respell_bucket("S3A://ann:secret@lake/a@b"), "s3://lake/a@b");
        assert_eq!(respell_bucket("abfs://lake"), "az://lake");
        assert_eq!(
            respell_bucket("az://lake@ann.blob.core.windows.net/t"),
            "abfss://lake@ann.dfs.core.windows.net/t"
        );
        assert_eq!(respell_bucket("../s3://t"), "../s3://t");
    }
}
