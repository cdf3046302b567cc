//! Keeps the system's authorities trusted beside those of `SSL_CERT_FILE`.

use std::{env, sync::LazyLock};

use rustls::{RootCertStore, pki_types::CertificateDer};

/// The system's roots, in DER, if `SSL_CERT_FILE` would otherwise displace them. Someone who names
/// one private authority still has to reach public hosts. To trust only that file, set
/// `SSL_CERT_DIR` too, to an empty folder.
pub fn displaced_roots() -> impl Iterator<Item = &'static [u8]> {
    static ROOTS: LazyLock<Vec<CertificateDer<'static>>> = LazyLock::new(|| {
        if env::var_os("SSL_CERT_FILE").is_none() || env::var_os("SSL_CERT_DIR").is_some() {
            return Vec::new();
        }
        let folders = openssl_probe::candidate_cert_dirs();
        let found =
            folders.map(|folder| rustls_native_certs::load_certs_from_paths(None, Some(folder)));
        let mut roots: Vec<_> = found.flat_map(|found| found.certs).collect();
        // A client refuses to be built with a root that it cannot read.
        roots.retain(|root| RootCertStore::empty().add(root.clone()).is_ok());
        roots
    });
    ROOTS.iter().map(|root| root.as_ref())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::process::Command;

    use super::*;

    /// The environment is read once, so each case runs this test again in a process of its own.
    #[test]
    fn one_private_authority_displaces_no_public_one() {
        if let Ok(expected) = env::var("TEST_HAS_ROOTS") {
            assert_eq!((displaced_roots().count() > 0).to_string(), expected);
            crate::client_for(&"https://peer.example".parse().unwrap()).build().unwrap();
            return;
        }
        for (variables, has_roots) in [(&[][..], false), (&["SSL_CERT_FILE"], true)] {
            let run = Command::new(env::current_exe().unwrap())
                .arg("one_private_authority")
                .env_clear()
                .envs(variables.iter().map(|name| (name, "/dev/null")))
                .env("TEST_HAS_ROOTS", has_roots.to_string())
                .output()
                .unwrap();
            assert!(String::from_utf8_lossy(&run.stdout).contains("ok. 1 passed"), "{run:?}");
        }
    }
}
