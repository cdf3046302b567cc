//! Whom a connection to the database trusts, and how it names itself.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
    sign::{CertifiedKey, SingleCertAndKey},
};
use rustls_platform_verifier::BuilderVerifierExt;

use crate::{Result, StoreError};

#[derive(Debug, Default, PartialEq)]
pub(super) struct Tls {
    /// `sslrootcert`. These replace the system's roots, for the database alone.
    pub(super) roots: Option<PathBuf>,
    /// `sslcert`
    pub(super) certificate: Option<PathBuf>,
    /// `sslkey`. Without it, the key is looked for in the certificate's file.
    pub(super) key: Option<PathBuf>,
    /// `sslmode=verify-ca`. It counts only beside `roots`, since anyone can have a public authority
    /// sign for some name.
    pub(super) takes_any_name: bool,
}

impl Tls {
    /// Reads the files.
    pub(super) fn load(&self) -> Result<ClientConfig> {
        waymark_fetch::install_tls();
        let provider = CryptoProvider::get_default()
            .ok_or_else(|| StoreError::unavailable("there is no TLS provider"))?;
        let builder = ClientConfig::builder_with_provider(Arc::clone(provider))
            .with_safe_default_protocol_versions()
            .map_err(StoreError::unavailable)?;
        let builder = match &self.roots {
            Some(path) => {
                let authority = Authority::read(path, self.takes_any_name, provider)?;
                builder.dangerous().with_custom_certificate_verifier(Arc::new(authority))
            }
            None => builder.with_platform_verifier().map_err(StoreError::unavailable)?,
        };
        let Some(path) = &self.certificate else { return Ok(builder.with_no_client_auth()) };
        let chain = certificates("sslcert", path)?;
        let path = self.key.as_ref().unwrap_or(path);
        let key = PrivateKeyDer::from_pem_file(path).map_err(|error| {
            unreadable(
                "sslkey",
                path,
                format_args!(
                    "{error}; sslkey must name an unencrypted PEM key, unless sslcert's file has it"
                ),
            )
        })?;
        let key = provider.key_provider.load_private_key(key);
        let key = key.map_err(|error| unreadable("sslkey", path, error))?;
        // Only the server parses the certificate. It takes older forms than rustls would.
        let identity = SingleCertAndKey::from(CertifiedKey::new(chain, key));
        Ok(builder.with_client_cert_resolver(Arc::new(identity)))
    }
}

fn certificates(parameter: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read {
        Ok(found) if found.is_empty() => {
            Err(unreadable(parameter, path, "it has no PEM certificate"))
        }
        Ok(found) => Ok(found),
        Err(error) => Err(unreadable(parameter, path, error)),
    }
}

fn unreadable(parameter: &str, path: &Path, cause: impl Display) -> StoreError {
    StoreError::unavailable(format_args!("{parameter} {}: {cause}", path.display()))
}

/// Trusts the certificates of one file.
#[derive(Debug)]
struct Authority {
    listed: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    takes_any_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Authority {
    fn read(path: &Path, takes_any_name: bool, provider: &CryptoProvider) -> Result<Self> {
        let listed = certificates("sslrootcert", path)?;
        let mut roots = RootCertStore::empty();
        for certificate in &listed {
            roots
                .add(certificate.clone())
                .map_err(|error| unreadable("sslrootcert", path, error))?;
        }
        let algorithms = provider.signature_verification_algorithms;
        Ok(Self { listed, roots, takes_any_name, algorithms })
    }
}

impl ServerCertVerifier for Authority {
    fn verify_server_cert(
        &self,
        server: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _stapled: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let parsed = ParsedCertificate::try_from(server)?;
        // A self-signed certificate usually calls itself an authority, which rustls refuses of a
        // server. One that the operator has listed needs no signer.
        if !self.listed.contains(server) {
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                intermediates,
                now,
                algorithms,
            )?;
        }
        if !self.takes_any_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        server: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls12_signature(message, server, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        server: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, server, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
