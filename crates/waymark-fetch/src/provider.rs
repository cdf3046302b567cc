//! The one choice of cryptography for TLS.

/// Chooses the process's TLS provider, for libraries that make clients of their own.
pub fn install_tls() {
    _ = tls_provider().install_default();
}

/// The cryptography behind every TLS connection, in and out.
#[expect(deprecated, reason = "the other provider needs a long C build, for key exchange alone")]
pub fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
