//! The two questions put to an indexer's find API.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Response, StatusCode};
use serde_json::Value;
use waymark_block::{Cid, Digest};
use waymark_fetch::root_cause;
use waymark_store::IndexRecord;

use super::{Tracked, Trouble};

/// A popular multihash has many providers.
const MAX_ANSWER_BYTES: usize = 16 << 20;

pub(super) struct FindApi {
    pub(super) client: reqwest::Client,
    pub(super) peer_id: String,
}

/// What an indexer says of us.
pub(super) struct ProviderInfo {
    pub(super) last_advertisement: Option<Cid>,
    pub(super) last_error: Option<String>,
}

impl FindApi {
    /// `None` if it does not know us.
    pub(super) async fn provider(
        &self,
        indexer: &Tracked,
    ) -> Result<Option<ProviderInfo>, Trouble> {
        Ok(self.get(indexer, &format!("/providers/{}", self.peer_id)).await?.map(|info| {
            ProviderInfo {
                last_advertisement: info["LastAdvertisement"]["/"]
                    .as_str()
                    .filter(|text| text.len() < 128)
                    .and_then(|text| text.parse().ok()),
                last_error: info["LastError"]
                    .as_str()
                    .filter(|text| !text.is_empty())
                    .map(|text| format!("{text:.500}")),
            }
        }))
    }

    /// Whether it names us, under the index's context ID, for every sample. Any other provider's
    /// record would also make it answer 200.
    pub(super) async fn has(
        &self,
        indexer: &Tracked,
        index: &IndexRecord,
    ) -> Result<bool, Trouble> {
        let context = STANDARD.encode(index.digest.as_bytes());
        let is_ours = |record: &Value| {
            record["Provider"]["ID"] == self.peer_id && record["ContextID"] == context
        };
        for sample in &index.samples {
            let answer = self
                .get(indexer, &format!("/multihash/{}", base58(sample)))
                .await?
                .unwrap_or_default();
            if !answer["MultihashResults"][0]["ProviderResults"]
                .as_array()
                .is_some_and(|records| records.iter().any(is_ours))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn get(&self, indexer: &Tracked, path: &str) -> Result<Option<Value>, Trouble> {
        let failed = |cause: &dyn std::fmt::Display| {
            Trouble::new("IndexerUnreachable", format!("its find API does not answer: {cause}"))
        };
        let broken = |error: reqwest::Error| failed(root_cause(&error.without_url()));
        let mut response = self
            .client
            .get(indexer.find_url(path))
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
