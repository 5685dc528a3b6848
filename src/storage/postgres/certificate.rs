//! The fields of an X.509 certificate (RFC 5280, 4.1).
//!
//! rustls reads only version 3, and never the common name. PostgreSQL's manual makes certificates of version 1 that
//! have no other name, and libpq takes them.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use chrono::NaiveDateTime;
use rustls::pki_types::SignatureVerificationAlgorithm;

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OCTET_STRING: u8 = 0x04;
const OBJECT_ID: u8 = 0x06;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const VERSION: u8 = 0xA0;
const EXTENSIONS: u8 = 0xA3;
const DNS_NAME: u8 = 0x82;
const IP_ADDRESS: u8 = 0x87;

const COMMON_NAME: &[u8] = &[0x55, 0x04, 3];
const SUBJECT_KEY_ID: &[u8] = &[0x55, 0x1D, 14];
const ALTERNATIVE_NAMES: &[u8] = &[0x55, 0x1D, 17];
const BASIC_CONSTRAINTS: &[u8] = &[0x55, 0x1D, 19];
const NAME_CONSTRAINTS: &[u8] = &[0x55, 0x1D, 30];
const AUTHORITY_KEY_ID: &[u8] = &[0x55, 0x1D, 35];

/// The DER elements that are still to be read.
struct DerElements<'a>(&'a [u8]);

impl<'a> DerElements<'a> {
    /// The tag and the content of the next one.
    fn any(&mut self) -> Option<(u8, &'a [u8])> {
        let (&[tag, first], rest) = self.0.split_first_chunk::<2>()?;
        let (length, rest) = match first {
            0..=0x7F => (usize::from(first), rest),
            0x81..=0x83 => {
                let (bytes, rest) = rest.split_at_checked(usize::from(first - 0x80))?;
                (
                    bytes.iter().fold(0, |length, byte| (length << 8) | usize::from(*byte)),
                    rest,
                )
            }
            _ => return None,
        };
        let (content, rest) = rest.split_at_checked(length)?;
        self.0 = rest;
        Some((tag, content))
    }

    /// The content of the next one, which is left unread unless it has this tag.
    fn take(&mut self, tag: u8) -> Option<&'a [u8]> {
        (self.0.first() == Some(&tag)).then(|| Some(self.any()?.1))?
    }

    fn bits(&mut self) -> Option<&'a [u8]> {
        self.take(BIT_STRING)?.strip_prefix(&[0])
    }

    /// Seconds since 1970.
    fn time(&mut self) -> Option<i64> {
        let (tag, digits) = self.any()?;
        let century = match (tag, digits.first()?) {
            (GENERALIZED_TIME, _) => "",
            (UTC_TIME, b'5'..) => "19",
            (UTC_TIME, _) => "20",
            _ => return None,
        };
        let text = format!("{century}{}", std::str::from_utf8(digits).ok()?);
        let time = NaiveDateTime::parse_from_str(&text, "%Y%m%d%H%M%SZ").ok()?;
        Some(time.and_utc().timestamp())
    }
}

pub(super) struct CertificateFields<'a> {
    /// The bytes that the issuer signed.
    signed: &'a [u8],
    signature_algorithm: &'a [u8],
    signature: &'a [u8],
    issuer: &'a [u8],
    subject: &'a [u8],
    /// Seconds since 1970.
    pub validity: RangeInclusive<i64>,
    key_algorithm: &'a [u8],
    key: &'a [u8],
    /// The identifier and the value of each.
    extensions: Vec<(&'a [u8], &'a [u8])>,
}

impl<'a> CertificateFields<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let whole = DerElements(der).take(SEQUENCE)?;
        let mut outer = DerElements(whole);
        let mut body = DerElements(outer.take(SEQUENCE)?);
        let signed = &whole[..whole.len() - outer.0.len()];
        body.take(VERSION);
        body.take(INTEGER)?;
        let signature_algorithm = body.take(SEQUENCE)?;
        let issuer = body.take(SEQUENCE)?;
        let mut times = DerElements(body.take(SEQUENCE)?);
        let subject = body.take(SEQUENCE)?;
        let mut key_info = DerElements(body.take(SEQUENCE)?);
        let mut extensions = Vec::new();
        while !body.0.is_empty() {
            if let (EXTENSIONS, content) = body.any()? {
                extensions.extend(Self::extensions(content)?);
            }
        }
        outer
            .take(SEQUENCE)
            .filter(|repeated| *repeated == signature_algorithm)?;
        Some(Self {
            signed,
            signature_algorithm,
            signature: outer.bits()?,
            issuer,
            subject,
            validity: times.time()?..=times.time()?,
            key_algorithm: key_info.take(SEQUENCE)?,
            key: key_info.bits()?,
            extensions,
        })
    }

    fn extensions(content: &'a [u8]) -> Option<Vec<(&'a [u8], &'a [u8])>> {
        let mut list = DerElements(DerElements(content).take(SEQUENCE)?);
        let mut extensions = Vec::new();
        while !list.0.is_empty() {
            let mut extension = DerElements(list.take(SEQUENCE)?);
            let id = extension.take(OBJECT_ID)?;
            extension.take(BOOLEAN);
            extensions.push((id, extension.take(OCTET_STRING)?));
        }
        Some(extensions)
    }

    fn extension(&self, wanted: &[u8]) -> Option<&'a [u8]> {
        self.extensions
            .iter()
            .find(|(id, _)| *id == wanted)
            .map(|(_, value)| *value)
    }

    /// Whether it limits the names of the certificates that it issues.
    pub fn constrains_names(&self) -> bool {
        self.extension(NAME_CONSTRAINTS).is_some()
    }

    /// Whether no extension limits what it may be used for.
    pub fn is_unrestricted(&self) -> bool {
        let harmless = [SUBJECT_KEY_ID, AUTHORITY_KEY_ID, ALTERNATIVE_NAMES, BASIC_CONSTRAINTS];
        self.extensions.iter().all(|(id, _)| harmless.contains(id))
    }

    /// Whether its key made `signature`, by one of `algorithms`.
    pub fn has_signed(
        &self,
        message: &[u8],
        signature: &[u8],
        algorithms: &[&dyn SignatureVerificationAlgorithm],
    ) -> bool {
        algorithms.iter().any(|algorithm| {
            *algorithm.public_key_alg_id() == *self.key_algorithm
                && algorithm.verify_signature(self.key, message, signature).is_ok()
        })
    }

    pub fn has_issued(&self, other: &CertificateFields, algorithms: &[&dyn SignatureVerificationAlgorithm]) -> bool {
        let mut algorithms = algorithms.to_vec();
        algorithms.retain(|algorithm| *algorithm.signature_alg_id() == *other.signature_algorithm);
        self.subject == other.issuer && self.has_signed(other.signed, other.signature, &algorithms)
    }

    /// As in libpq, the common name counts only if there is no alternative name of the host's kind.
    pub fn is_for_host(&self, host: &str, common_name_counts: bool) -> bool {
        let address = host.parse::<IpAddr>().ok().map(|address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        });
        let list = self
            .extension(ALTERNATIVE_NAMES)
            .and_then(|names| DerElements(names).take(SEQUENCE));
        let mut list = DerElements(list.unwrap_or_default());
        let names: Vec<(u8, &[u8])> = std::iter::from_fn(|| list.any()).collect();
        let is_named = names.iter().any(|(kind, name)| match *kind {
            DNS_NAME => name_matches(name, host),
            IP_ADDRESS => address.as_deref() == Some(*name),
            _ => false,
        });
        let own_kind = if address.is_some() { IP_ADDRESS } else { DNS_NAME };
        let falls_back = common_name_counts && names.iter().all(|(kind, _)| *kind != own_kind);
        is_named || (falls_back && self.common_name().is_some_and(|name| name_matches(name, host)))
    }

    fn common_name(&self) -> Option<&'a [u8]> {
        let mut parts = DerElements(self.subject);
        std::iter::from_fn(|| parts.take(SET)).find_map(|part| {
            let mut attribute = DerElements(DerElements(part).take(SEQUENCE)?);
            attribute.take(OBJECT_ID).filter(|id| *id == COMMON_NAME)?;
            Some(attribute.any()?.1)
        })
    }
}

/// A leading `*` stands for one label.
fn name_matches(name: &[u8], host: &str) -> bool {
    match (name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) => !label.is_empty() && domain.eq_ignore_ascii_case(rest.as_bytes()),
        _ => name.eq_ignore_ascii_case(host.as_bytes()),
    }
}
