//! The two questions put to an indexer's find API.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Response, StatusCode};
use serde_json::Value;
use url::Url;
use waymark_block::{Cid, Digest};
use waymark_fetch::root_cause;
use waymark_store::IndexRecord;

use super::{Indexers, Trouble, tracked::client};
use crate::{Fault, clock::Clock, identity::join};

/// A popular multihash has many providers.
const MAX_ANSWER_BYTES: usize = 16 << 20;

pub(super) struct FindApi {
    url: Url,
    client: reqwest::Client,
    peer_id: String,
    clock: Clock,
}

/// What an indexer says of us.
#[derive(Default)]
pub(super) struct ProviderInfo {
    pub(super) last_advertisement: Option<Cid>,
    pub(super) last_error: Option<String>,
}

impl FindApi {
    pub(super) fn new(indexers: &Indexers, url: &Url) -> Result<Self, Fault> {
        Ok(Self {
            url: url.clone(),
            client: client(url)?,
            peer_id: indexers.identity.publisher().peer_id().to_string(),
            clock: indexers.clock.clone(),
        })
    }

    /// It is empty if the indexer does not know us.
    pub(super) async fn provider(&self) -> Result<ProviderInfo, Trouble> {
        let Some(info) = self.get(&format!("/providers/{}", self.peer_id)).await? else {
            return Ok(ProviderInfo::default());
        };
        // Base58 takes quadratic time, so the text is bounded before it is parsed.
        let last = info["LastAdvertisement"]["/"].as_str().filter(|text| text.len() < 128);
        let error = info["LastError"].as_str().filter(|text| !text.is_empty());
        Ok(ProviderInfo {
            last_advertisement: last.and_then(|text| text.parse().ok()),
            last_error: error.map(|text| format!("{text:.500}")),
        })
    }

    /// Whether it names us, under the index's context ID, for every sample. Any other provider's
    /// record would also make it answer 200.
    pub(super) async fn has(&self, index: &IndexRecord) -> Result<bool, Trouble> {
        let context = STANDARD.encode(index.digest.as_bytes());
        let is_ours = |record: &Value| {
            record["Provider"]["ID"] == self.peer_id && record["ContextID"] == context
        };
        for sample in &index.samples {
            let answer =
                self.get(&format!("/multihash/{}", base58(sample))).await?.unwrap_or_default();
            if !answer["MultihashResults"][0]["ProviderResults"]
                .as_array()
                .is_some_and(|records| records.iter().any(is_ours))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn get(&self, path: &str) -> Result<Option<Value>, Trouble> {
        let failed = |cause: &dyn std::fmt::Display| {
            let message = format!("its find API does not answer: {cause}");
            Trouble::new("IndexerUnreachable", message, &self.clock)
        };
        let broken = |error: reqwest::Error| failed(root_cause(&error.without_url()));
        let mut response = self
            .client
            .get(join(&self.url, path))
            .header("accept", "application/json")
            .send()
            .await
            .map_err(broken)?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND => return Ok(None),
            _ => return Err(failed(&excerpt(response).await)),
        }
        let mut body = Vec::new();
        while body.len() <= MAX_ANSWER_BYTES
            && let Some(chunk) = response.chunk().await.map_err(broken)?
        {
            body.extend_from_slice(&chunk);
        }
        serde_json::from_slice(&body).map(Some).map_err(|_| failed(&"its answer is not JSON"))
    }
}

/// The status of an error answer, and how its body starts.
pub(super) async fn excerpt(mut response: Response) -> String {
    let start = response.chunk().await.ok().flatten().unwrap_or_default();
    format!(
        "{} {:?}",
        response.status(),
        String::from_utf8_lossy(&start[..start.len().min(200)]).trim()
    )
}

fn base58(digest: &Digest) -> String {
    digest.to_string().split_off(1)
}
