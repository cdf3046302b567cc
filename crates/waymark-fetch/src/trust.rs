//! Trusts the certificates in `SSL_CERT_FILE` as curl and Go do: as authorities, and as themselves.

use std::{
    env,
    error::Error,
    io,
    path::Path,
    sync::{Arc, LazyLock},
};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use rustls_platform_verifier::Verifier;

use crate::{displaced_roots, tls_provider};

/// The cure, if a request failed in its TLS handshake for a cause that has one.
pub fn tls_advice(error: &(dyn Error + 'static)) -> Option<String> {
    use CertificateError::{Expired, ExpiredContext, NotValidForName, NotValidForNameContext};
    Some(match tls_error(error)? {
        rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. }) => {
            "its certificate has expired, and must be renewed".to_owned()
        }
        rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "its certificate is for another name; use a URL with that name".to_owned()
        }
        rustls::Error::InvalidCertificate(_) => match env::var_os("SSL_CERT_FILE") {
            Some(file) if certificates_in(file.as_ref()).is_empty() => {
                format!("SSL_CERT_FILE names {file:?}, in which no certificate can be read")
            }
            _ => "its certificate is refused; name a private authority in SSL_CERT_FILE".to_owned(),
        },
        rustls::Error::InvalidMessage(_) => "it does not speak HTTPS; try http://".to_owned(),
        _ => return None,
    })
}

fn tls_error<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a rustls::Error> {
    // An IO error's `source` skips the error that it wraps.
    let inner = match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as &(dyn Error + 'static)),
        None => error.source(),
    };
    error.downcast_ref().or_else(|| tls_error(inner?))
}

fn certificates_in(file: &Path) -> Vec<CertificateDer<'static>> {
    let mut named = rustls_native_certs::load_certs_from_paths(Some(file), None).certs;
    named.retain(|root| RootCertStore::empty().add(root.clone()).is_ok());
    named
}

/// A client's TLS, if `SSL_CERT_FILE` is set.
pub(crate) fn with_named_file() -> Option<ClientConfig> {
    static TRUST: LazyLock<Option<Arc<Trust>>> =
        LazyLock::new(|| Trust::of(env::var_os("SSL_CERT_FILE")?.as_ref()).map(Arc::new));
    let mut config = ClientConfig::builder_with_provider(tls_provider().into())
        .with_safe_default_protocol_versions()
        .ok()?
        .dangerous()
        .with_custom_certificate_verifier(TRUST.clone()?)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Some(config)
}

#[derive(Debug)]
struct Trust {
    authorities: Verifier,
    named: Vec<CertificateDer<'static>>,
}

impl Trust {
    fn of(file: &Path) -> Option<Self> {
        let named = certificates_in(file);
        let roots = named.iter().cloned().chain(displaced_roots().map(CertificateDer::from));
        let provider = tls_provider().into();
        Some(Self { authorities: Verifier::new_with_extra_roots(roots, provider).ok()?, named })
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.authorities.verify_server_cert(leaf, intermediates, name, ocsp, now) {
            // `openssl req -x509` marks its certificate as an authority, which rustls refuses of a
            // server. The dates are checked before that, and have errors of their own.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(_)))
                if self.named.contains(leaf) =>
            {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.authorities.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.authorities.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authorities.supported_verify_schemes()
    }
}
