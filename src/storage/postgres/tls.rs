//! TLS as `sslmode` and the other `ssl` parameters ask.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::certificate::CertificateFields;
use super::passfile::check_private;
use super::settings::ConnectionParameters;
use crate::error::{At, Error, Result};

/// The TLS of one attempt to connect.
pub(super) struct TlsSetup {
    pub connector: MakeRustlsConnect,
    verifier: Arc<SslModeVerifier>,
}

impl TlsSetup {
    /// No file is read unless the attempt `is_encrypted`.
    pub fn new(parameters: &ConnectionParameters, is_encrypted: bool) -> Result<Self> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let (roots, identity) = if is_encrypted {
            (
                TrustedRoots::load(parameters, &provider)?,
                client_identity(parameters, &provider)?,
            )
        } else {
            (None, None)
        };
        let verifier = Arc::new(SslModeVerifier {
            roots,
            checks_name: parameters.choice("sslmode") == "verify-full",
            provider: provider.clone(),
            has_seen_certificate: AtomicBool::new(false),
        });
        let only_newest = [&rustls::version::TLS13];
        let versions = match parameters.choice("ssl_min_protocol_version") {
            "TLSv1.3" => only_newest.as_slice(),
            _ => rustls::DEFAULT_VERSIONS,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(versions)
            .map_err(cannot_set_up)?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone());
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = parameters.choice("sslsni") == "1";
        if parameters.choice("sslnegotiation") == "direct" {
            config.alpn_protocols = vec![b"postgresql".to_vec()];
        }
        Ok(Self {
            connector: MakeRustlsConnect::new(config),
            verifier,
        })
    }

    /// Whether the server took up the offer of TLS.
    pub fn was_used(&self) -> bool {
        self.verifier.has_seen_certificate.load(Ordering::Relaxed)
    }
}

fn cannot_set_up(error: impl std::fmt::Display) -> Error {
    Error::usage(format!("cannot set up TLS: {error}"))
}

/// Every item of one kind in a PEM file, which must have some.
fn read_pem<T: PemObject>(parameter: &str, file: &Path) -> Result<Vec<T>> {
    let place = format!("{parameter} {}", file.display());
    let items = T::pem_file_iter(file).and_then(|items| items.collect::<Result<Vec<T>, _>>());
    let items = items.map_err(cannot_set_up).at(&place)?;
    if items.is_empty() {
        return Err(cannot_set_up("the file has nothing of that kind in PEM form").at(place));
    }
    Ok(items)
}

fn client_identity(parameters: &ConnectionParameters, provider: &CryptoProvider) -> Result<Option<CertifiedKey>> {
    let certificate = parameters.file("sslcert", ".postgresql/postgresql.crt");
    let certificate = certificate.filter(|file| file.exists() && parameters.choice("sslcertmode") != "disable");
    let (Some(certificate), Some(key_file)) = (certificate, parameters.file("sslkey", ".postgresql/postgresql.key"))
    else {
        return Ok(None);
    };
    check_private(&key_file, true).at("sslkey")?;
    let place = format!("sslkey {}", key_file.display());
    let content = std::fs::read(&key_file).at(&place)?;
    let key = PrivateKeyDer::from_pem_slice(&content).or_else(|_| PrivateKeyDer::try_from(content));
    let key = key
        .ok()
        .and_then(|key| provider.key_provider.load_private_key(key).ok());
    let key = key.ok_or_else(|| {
        cannot_set_up("the file has no private key that can be used")
            .at(place)
            .with_hint("a key must not be encrypted; `openssl pkey` decrypts one")
    })?;
    Ok(Some(CertifiedKey::new(read_pem("sslcert", &certificate)?, key)))
}

#[derive(Debug)]
struct TrustedRoots {
    chains: Arc<WebPkiServerVerifier>,
    /// Those of `sslrootcert`. The system's are not among them.
    own: Vec<CertificateDer<'static>>,
    has_revocations: bool,
}

impl TrustedRoots {
    /// Nothing if the server's certificate is not to be verified.
    fn load(parameters: &ConnectionParameters, provider: &Arc<CryptoProvider>) -> Result<Option<Self>> {
        let named = parameters.get("sslrootcert");
        let file = parameters.file("sslrootcert", ".postgresql/root.crt");
        let file = file.filter(|file| named.map_or(file.exists(), |name| name != "system"));
        let own: Vec<CertificateDer<'static>> = match (parameters.choice("sslmode"), file) {
            ("require" | "verify-ca" | "verify-full", Some(file)) => read_pem("sslrootcert", &file)?,
            ("verify-ca" | "verify-full", None) => Vec::new(),
            _ => return Ok(None),
        };
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(if own.is_empty() {
            rustls_native_certs::load_native_certs().certs
        } else {
            own.clone()
        });
        let revocations = match parameters.file("sslcrl", ".postgresql/root.crl") {
            Some(file) if file.exists() || parameters.get("sslcrl").is_some() => read_pem("sslcrl", &file)?,
            _ => Vec::new(),
        };
        let has_revocations = !revocations.is_empty();
        let chains = WebPkiServerVerifier::builder_with_provider(Arc::new(store), provider.clone());
        Ok(Some(Self {
            chains: chains.with_crls(revocations).build().map_err(cannot_set_up)?,
            own,
            has_revocations,
        }))
    }

    /// The rules of the web refuse a certificate of version 1, and one that is marked as an authority, as OpenSSL's
    /// self-signed ones are. Such a one is trusted if it is in `sslrootcert`, or was signed by one that is.
    fn trusts_directly(&self, der: &CertificateDer, now: UnixTime, provider: &CryptoProvider) -> bool {
        let now = now.as_secs() as i64;
        let Some(server) = CertificateFields::parse(der).filter(|server| server.validity.contains(&now)) else {
            return false;
        };
        let vouches = |root: CertificateFields| {
            root.validity.contains(&now)
                && !root.constrains_names()
                && server.is_unrestricted()
                && root.has_issued(&server, provider.signature_verification_algorithms.all)
        };
        let trusts = |root: &CertificateDer| **root == **der || CertificateFields::parse(root).is_some_and(vouches);
        !self.has_revocations && self.own.iter().any(trusts)
    }

    /// Constraints are checked against alternative names only, so the common name counts only where there are none.
    fn trusts_common_name(&self, intermediates: &[CertificateDer]) -> bool {
        let is_free = |der: &CertificateDer| CertificateFields::parse(der).is_some_and(|it| !it.constrains_names());
        !self.own.is_empty() && self.own.iter().all(is_free) && intermediates.iter().all(is_free)
    }
}

/// Checks as much as `sslmode` asks: `require` only encrypts, `verify-ca` checks the chain, `verify-full` the name too.
#[derive(Debug)]
struct SslModeVerifier {
    roots: Option<TrustedRoots>,
    checks_name: bool,
    provider: Arc<CryptoProvider>,
    has_seen_certificate: AtomicBool,
}

type SignatureCheck = Result<HandshakeSignatureValid, rustls::Error>;

impl SslModeVerifier {
    /// Checks the handshake's signature if rustls cannot read the certificate.
    fn check_if_unreadable(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Option<SignatureCheck> {
        ParsedCertificate::try_from(der).err()?;
        let server = CertificateFields::parse(der)?;
        let mut schemes = self.provider.signature_verification_algorithms.mapping.iter();
        let (_, algorithms) = schemes.find(|(scheme, _)| *scheme == signed.scheme)?;
        Some(if server.has_signed(message, signed.signature(), algorithms) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        })
    }
}

impl ServerCertVerifier for SslModeVerifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        self.has_seen_certificate.store(true, Ordering::Relaxed);
        let Some(roots) = &self.roots else {
            return Ok(ServerCertVerified::assertion());
        };
        match roots.chains.verify_server_cert(der, intermediates, name, ocsp, now) {
            Ok(verified) => return Ok(verified),
            // rustls checks the name last, so the chain is sound.
            Err(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {}
            Err(_) if roots.trusts_directly(der, now, &self.provider) => {}
            Err(error) => return Err(error),
        }
        let host = name.to_str();
        let is_for_host =
            |server: CertificateFields| server.is_for_host(&host, roots.trusts_common_name(intermediates));
        if self.checks_name && !CertificateFields::parse(der).is_some_and(is_for_host) {
            return Err(rustls::Error::General(format!(
                "the server's certificate is not for `{host}`"
            )));
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> SignatureCheck {
        self.check_if_unreadable(message, der, signed).unwrap_or_else(|| {
            verify_tls12_signature(message, der, signed, &self.provider.signature_verification_algorithms)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> SignatureCheck {
        self.check_if_unreadable(message, der, signed).unwrap_or_else(|| {
            verify_tls13_signature(message, der, signed, &self.provider.signature_verification_algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
