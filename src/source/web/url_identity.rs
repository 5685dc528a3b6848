//! What a URL names, in a form that holds no secret and so can be stored.

use std::fmt::Write;

use rustls::SupportedCipherSuite;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use url::Url;

use crate::storage::redact;

/// What comes before the digest of a value that only lets the caller in, and of one that may choose the data.
const CREDENTIAL_MARK: &str = "***.";
const SELECTOR_MARK: &str = "***-";

const SIGNATURES: &[&str] = &[
    "signature",
    "sig",
    "x-amz-signature",
    "x-goog-signature",
    "x-oss-signature",
];

/// The other parameters of the signed URLs of S3, CloudFront, GCS, Cloud CDN and Azure. Issuing one again changes them.
const SIGNING_PREFIXES: &[&str] = &["x-amz-", "x-goog-", "x-oss-"];
const SIGNING: &str = "expires expiry exp awsaccesskeyid googleaccessid ossaccesskeyid policy key-pair-id keyname";
const AZURE_SIGNING: &str = "sv ss srt sp se st spr sip sr si sdd ses skoid sktid skt ske sks skv saoid suoid scid";

/// The endings of the names of credentials, without their punctuation.
const CREDENTIALS: &str = "secret signature sig credential apikey accesskey appkey authkey secretkey privatekey \
    subscriptionkey servicekey clientkey licensekey accesstoken apitoken apptoken authtoken privatetoken sessiontoken \
    securitytoken idtoken";

pub(in crate::source) fn is_http(reference: &str) -> bool {
    reference.starts_with("http://") || reference.starts_with("https://")
}

/// A URL without its password and signature, and with a digest for each other value that messages hide.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::source) struct UrlIdentity(pub String);

impl UrlIdentity {
    /// An identity, or a URL as an earlier release stored it, may be given too.
    pub fn of(url: &str) -> Self {
        let url = url.split('#').next().unwrap_or_default();
        let (address, query) = url.split_once('?').unwrap_or((url, ""));
        let address = without_password(address);
        let pairs: Vec<&str> = query.split('&').filter(|pair| !pair.is_empty()).collect();
        let kept: Vec<String> = without_signing(pairs)
            .iter()
            .map(|pair| conceal(&address, pair))
            .collect();
        Self(if kept.is_empty() {
            address
        } else {
            format!("{address}?{}", kept.join("&"))
        })
    }

    /// Whether `stored` differs from it at most in spelling and credentials. It is then the same source after a key
    /// was rotated, or another account's view, and only the content can tell which.
    pub fn resembles(&self, stored: &str) -> bool {
        is_http(stored) && self.without_credentials() == Self::of(stored).without_credentials()
    }

    fn without_credentials(&self) -> String {
        let mask = |pair: &str| match pair.split_once(CREDENTIAL_MARK) {
            Some((name, _)) => format!("{name}***"),
            None => pair.into(),
        };
        let masked = self.0.split('&').map(mask).collect::<Vec<String>>().join("&");
        Url::parse(&masked).map_or(masked, String::from)
    }

    /// Short, and holds nothing of the URL.
    pub fn digest(&self) -> String {
        digest(&self.0)
    }
}

fn without_password(address: &str) -> String {
    let (scheme, rest) = address.split_once("://").unwrap_or(("", address));
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    format!("{}{path}", redact(&format!("{scheme}://{authority}")))
}

fn name_of(pair: &str) -> String {
    pair.split('=').next().unwrap_or_default().to_lowercase()
}

fn without_signing(mut pairs: Vec<&str>) -> Vec<&str> {
    let names: Vec<String> = pairs.iter().map(|pair| name_of(pair)).collect();
    let is_azure = ["sv", "sig"]
        .iter()
        .all(|wanted| names.iter().any(|name| name == wanted));
    let is_signature = |name: &String| SIGNATURES.contains(&name.as_str());
    let is_signing = |name: &String| {
        SIGNING.split(' ').any(|known| known == name)
            || SIGNING_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
            || (is_azure && AZURE_SIGNING.split(' ').any(|known| known == name))
    };
    if names.iter().any(is_signature) && names.iter().any(is_signing) {
        pairs.retain(|pair| !is_signature(&name_of(pair)) && !is_signing(&name_of(pair)));
    }
    pairs
}

fn conceal(address: &str, pair: &str) -> String {
    let probe = format!("x://x/?{pair}");
    let hidden = pair.split_once('=').filter(|_| redact(&probe) != probe);
    let Some((name, value)) = hidden.filter(|(_, value)| !value.starts_with("***")) else {
        return pair.into();
    };
    let plain_name = name.to_lowercase().replace(['-', '_', '.'], "");
    // A password can be guessed from its digest.
    if plain_name.ends_with("password") || plain_name.ends_with("pwd") {
        return format!("{name}=***");
    }
    let is_credential = plain_name == "token"
        || (plain_name == "key" && value.len() >= 20 && !value.contains(['/', '.', '%']))
        || CREDENTIALS.split(' ').any(|ending| plain_name.ends_with(ending));
    let mark = if is_credential { CREDENTIAL_MARK } else { SELECTOR_MARK };
    format!("{name}={mark}{}", digest(&format!("{address}?{pair}")))
}

/// The first 64 bits of the SHA-256, in hexadecimal.
fn digest(text: &str) -> String {
    let sha256 = match TLS13_AES_128_GCM_SHA256 {
        SupportedCipherSuite::Tls12(suite) => suite.common.hash_provider,
        SupportedCipherSuite::Tls13(suite) => suite.common.hash_provider,
    };
    let mut hex = String::new();
    for byte in sha256.hash(text.as_bytes()).as_ref().iter().take(8) {
        _ = write!(hex, "{byte:02x}");
    }
    hex
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_is_sha_256() {
        assert_eq!(digest("abc"), "ba7816bf8f01cfea");
    }

    #[test]
    fn a_signature_is_no_part_of_what_a_url_names() {
        for signing in [
            "Expires=1&Signature=a&AWSAccessKeyId=b",
            "sv=1&se=2&sp=r&sig=a",
            "X-Goog-Date=1&X-Goog-Signature=a",
        ] {
            let identity = UrlIdentity::of(&format!("https://ann:pw@host:1/a@b?versionId=3&{signing}#x"));
            assert_eq!(identity.0, "https://ann:***@host:1/a@b?versionId=3");
        }
        assert_eq!(
            UrlIdentity::of("https://host/a?st=TX&expires=1").0,
            "https://host/a?st=TX&expires=1"
        );
    }

    #[test]
    fn hidden_values_tell_urls_apart() {
        for (name, is_credential) in [
            ("region_key", false),
            ("page_token", false),
            ("key", false),
            ("api_key", true),
        ] {
            let [north, south] =
                ["north", "south"].map(|value| UrlIdentity::of(&format!("http://host/a?{name}={value}")));
            assert!(north != south && !north.0.contains("north"), "{name}");
            assert_eq!(north.resembles(&south.0), is_credential, "{name}");
            assert_eq!(UrlIdentity::of(&north.0), north);
        }
    }
}
