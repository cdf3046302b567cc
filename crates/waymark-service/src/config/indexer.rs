//! An indexer, as the operator names it.

use std::str::FromStr;

use url::Url;

/// An IPNI indexer. As text it is `FIND_URL`, or `FIND_URL=ANNOUNCE_URL`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Indexer {
    find: Url,
    announce: Option<Url>,
}

impl Indexer {
    /// The indexer that takes announcements at `url`, and answers finds at the same origin.
    pub fn announced_at(url: &Url) -> Self {
        let mut find = url.clone();
        find.set_path("/");
        find.set_query(None);
        Self { find, announce: Some(announce_url(url)) }
    }

    /// Its find API.
    pub fn find_url(&self) -> &Url {
        &self.find
    }

    /// Where it takes announcements. Without this, it learns of them by gossip or by polling.
    pub fn announce_url(&self) -> Option<&Url> {
        self.announce.as_ref()
    }
}

impl FromStr for Indexer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |text: &str| {
            let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.ok_or_else(|| {
                "expected FIND_URL or FIND_URL=ANNOUNCE_URL, each starting with http:// or https://"
                    .to_owned()
            })
        };
        Ok(match text.split_once('=') {
            Some((find, announce)) => {
                Self { find: parse(find)?, announce: Some(announce_url(&parse(announce)?)) }
            }
            None => Self { find: parse(text)?, announce: None },
        })
    }
}

fn announce_url(url: &Url) -> Url {
    match url.join("announce") {
        Ok(usual) if url.path() == "/" => usual,
        _ => url.clone(),
    }
}
