//! A certificate in two files, which something else renews.
//!
//! The files are read again and again, since no notification or time stamp survives every way of
//! replacing them: a rename, a new symbolic link, a mounted secret, or a copy that keeps its times.

use std::{
    convert::Infallible,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use url::Url;
use waymark_manifest::text;

use super::{
    Served, TlsError,
    certificate::{Certificate, Unusable},
};

const PAUSE: Duration = Duration::from_secs(2);
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub(super) struct Files {
    chain: PathBuf,
    key: PathBuf,
    public_url: Url,
}

impl Files {
    pub(super) fn new(chain: &Path, key: &Path, public_url: &Url) -> Self {
        Self { chain: chain.to_owned(), key: key.to_owned(), public_url: public_url.clone() }
    }

    pub(super) async fn watch(&self, served: &Served) -> Infallible {
        let mut last_refusal = None;
        let mut last_flaw = None;
        loop {
            let refusal = self.reload(served).await.err().map(|error| error.to_string());
            if let Some(error) = newly(refusal, &mut last_refusal) {
                tracing::warn!(error, "the old certificate stays in use");
            }
            let flaw = served.borrow().as_deref().and_then(|current| self.flaw_of(current));
            if let Some(flaw) = newly(flaw, &mut last_flaw) {
                let file = self.chain.display();
                tracing::warn!(%file, "clients will refuse the certificate: {flaw}");
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub(super) async fn reload(&self, served: &Served) -> Result<(), TlsError> {
        let files = self.clone();
        let served = served.clone();
        let loaded = tokio::task::spawn_blocking(move || files.load(&served)).await;
        loaded.map_err(|error| TlsError::file(&self.chain, error))?
    }

    /// Serves what the files hold now, unless it is worse than what is served.
    pub(super) fn load(&self, served: &Served) -> Result<(), TlsError> {
        let new = match Certificate::from_pem(&read(&self.chain)?, &read(&self.key)?) {
            Ok(new) => new,
            Err(Unusable::Chain(reason)) => return Err(TlsError::file(&self.chain, reason)),
            Err(Unusable::Key(reason)) => return Err(TlsError::file(&self.key, reason)),
        };
        let current = served.borrow().clone();
        if let Some(current) = current {
            if current.has_chain_of(&new) {
                return Ok(());
            }
            if let (None, Some(flaw)) = (self.flaw_of(&current), self.flaw_of(&new)) {
                return Err(TlsError::file(&self.chain, flaw));
            }
        }
        tracing::info!(file = %self.chain.display(), expires = new.expiry(), "certificate loaded");
        served.send_replace(Some(Arc::new(new)));
        Ok(())
    }

    fn flaw_of(&self, certificate: &Certificate) -> Option<String> {
        certificate.flaw(&self.public_url, SystemTime::now())
    }
}

/// `trouble`, unless the last look found the same.
fn newly(trouble: Option<String>, last: &mut Option<String>) -> Option<String> {
    if trouble == *last {
        return None;
    }
    last.clone_from(&trouble);
    trouble
}

fn read(path: &Path) -> Result<String, TlsError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| TlsError::file(path, error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(TlsError::file(path, "it is too large for a certificate or a key"));
    }
    let text = text::decode(&bytes).ok_or_else(|| {
        TlsError::file(path, "it is not PEM text; `openssl` converts DER and PKCS #12 files")
    })?;
    // Text that was pasted from a page or a YAML file is often indented.
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}
