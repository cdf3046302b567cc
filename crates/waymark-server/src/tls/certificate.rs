//! A certificate chain and its key, which are known to belong together. No IO.

use std::{sync::Arc, time::SystemTime};

use rustls::{
    ServerConfig,
    client::verify_server_name,
    pki_types::{
        CertificateDer, PrivateKeyDer, ServerName,
        pem::{self, PemObject},
    },
    server::ParsedCertificate,
    sign::{CertifiedKey, SingleCertAndKey},
};
use url::{Host, Url};
use waymark_fetch::tls_provider;
use x509_cert::der::Decode;

use super::{HTTP1, HTTP2};

pub(super) struct Certificate {
    chain: Vec<CertificateDer<'static>>,
    config: Arc<ServerConfig>,
    not_before: SystemTime,
    not_after: SystemTime,
}

/// Which half is at fault, and why.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unusable {
    #[error("{0}")]
    Chain(String),
    #[error("{0}")]
    Key(String),
}

impl Certificate {
    /// Both may be the same text.
    pub(super) fn from_pem(chain: &str, key: &str) -> Result<Self, Unusable> {
        let chain = read_chain(chain).map_err(Unusable::Chain)?;
        let unreadable = |error: &dyn std::error::Error| {
            Unusable::Chain(format!("a certificate in it cannot be read ({error})"))
        };
        let parse = |der| x509_cert::Certificate::from_der(der).map_err(|error| unreadable(&error));
        let [leaf, ..] = &chain[..] else {
            return Err(Unusable::Chain("it contains no PEM certificate".to_owned()));
        };
        let validity = parse(leaf)?.tbs_certificate.validity;

        let pair = with_key(chain.clone(), read_key(key).map_err(Unusable::Key)?)?;
        match pair.keys_match() {
            Ok(()) => {}
            Err(rustls::Error::InconsistentKeys(_)) => {
                let reason = "it is not the key of the first certificate in the certificate file";
                return Err(Unusable::Key(reason.to_owned()));
            }
            Err(error) => return Err(unreadable(&error)),
        }
        Ok(Self {
            config: config_for(pair, &[HTTP2, HTTP1]).map_err(|error| unreadable(&error))?,
            not_before: validity.not_before.to_system_time(),
            not_after: validity.not_after.to_system_time(),
            chain,
        })
    }

    pub(super) fn config(&self) -> Arc<ServerConfig> {
        Arc::clone(&self.config)
    }

    pub(super) fn has_chain_of(&self, other: &Self) -> bool {
        self.chain == other.chain
    }

    pub(super) fn expiry(&self) -> String {
        shown(self.not_after)
    }

    /// When two thirds of its life are over, which leaves time to mend a failure.
    pub(super) fn renewal_time(&self) -> SystemTime {
        let life = self.not_after.duration_since(self.not_before).unwrap_or_default();
        self.not_after - life / 3
    }

    /// Why clients of `url` would refuse it, even if they trust its issuer.
    pub(super) fn flaw(&self, url: &Url, now: SystemTime) -> Option<String> {
        if now > self.not_after {
            Some(format!("it expired at {}", self.expiry()))
        } else if now < self.not_before {
            Some(format!("it is not valid until {}", shown(self.not_before)))
        } else if !self.names(url) {
            Some(format!("it does not name {}, the host of the public URL", url.host_str()?))
        } else {
            None
        }
    }

    pub(super) fn names(&self, url: &Url) -> bool {
        let host = match url.host() {
            Some(Host::Domain(name)) => ServerName::try_from(name).ok(),
            Some(Host::Ipv4(address)) => Some(address.into()),
            Some(Host::Ipv6(address)) => Some(address.into()),
            None => None,
        };
        let leaf = self.chain.first().and_then(|leaf| ParsedCertificate::try_from(leaf).ok());
        leaf.zip(host).is_some_and(|(leaf, host)| verify_server_name(&leaf, &host).is_ok())
    }
}

/// This does not check that the two belong together.
pub(super) fn with_key(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<CertifiedKey, Unusable> {
    let key = tls_provider().key_provider.load_private_key(key).map_err(|_| {
        Unusable::Key("its key is not RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519".to_owned())
    })?;
    Ok(CertifiedKey::new(chain, key))
}

pub(super) fn config_for(
    pair: CertifiedKey,
    protocols: &[&[u8]],
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let mut config = ServerConfig::builder_with_provider(tls_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
    config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
    Ok(Arc::new(config))
}

fn read_chain(text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().map_err(broken)
}

fn read_key(text: &str) -> Result<PrivateKeyDer<'static>, String> {
    if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("its key has a passphrase; `openssl pkey` writes a copy without one".to_owned());
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => "it contains no PEM private key".to_owned(),
        other => broken(other),
    })
}

/// The library's own message may quote a line, which could be a part of a key.
fn broken(error: pem::Error) -> String {
    match error {
        pem::Error::MissingSectionEnd { .. } => "its PEM is cut short".to_owned(),
        _ => "its PEM is damaged".to_owned(),
    }
}

fn shown(time: SystemTime) -> String {
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    waymark_service::timestamp(seconds as i64)
}
