//! The two questions put to an indexer's find API. A cache may answer either.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;
use url::Url;
use waymark_block::{Cid, Digest};

use super::http::{Endpoint, Unanswered, cid_in, error_in};
use crate::Fault;

pub(super) struct FindApi {
    endpoint: Endpoint,
    peer_id: String,
}

/// What an indexer says of us. It is empty if the indexer does not know us.
pub(super) struct ProviderInfo {
    /// The last that it has begun, whose entries it may not have.
    pub(super) last_advertisement: Option<Cid>,
    pub(super) last_error: Option<String>,
    pub(super) is_frozen: bool,
    pub(super) age: Option<i64>,
}

/// What an indexer says of one multihash.
pub(super) struct Listing {
    pub(super) names_us: bool,
    pub(super) age: Option<i64>,
}

impl FindApi {
    pub(super) fn new(url: &Url, peer_id: String) -> Result<Self, Fault> {
        Ok(Self { endpoint: Endpoint::new(url)?, peer_id })
    }

    pub(super) async fn provider(&self) -> Result<ProviderInfo, Unanswered> {
        let answer = self.endpoint.get(&format!("/providers/{}", self.peer_id)).await?;
        let info = answer.json;
        Ok(ProviderInfo {
            last_advertisement: cid_in(&info["LastAdvertisement"]["/"]),
            last_error: error_in(&info["LastError"]),
            is_frozen: info["FrozenAtTime"].as_str().is_some_and(|time| !time.is_empty()),
            age: answer.age,
        })
    }

    /// Only our record under `context` counts. Any other would also make it answer 200.
    pub(super) async fn find(
        &self,
        digest: &Digest,
        context: &[u8],
    ) -> Result<Listing, Unanswered> {
        let base58 = digest.to_string().split_off(1);
        let answer = self.endpoint.get(&format!("/multihash/{base58}")).await?;
        let context = STANDARD.encode(context);
        let is_ours = |record: &Value| {
            record["Provider"]["ID"] == self.peer_id && record["ContextID"] == context
        };
        let records = answer.json["MultihashResults"][0]["ProviderResults"].as_array();
        let names_us = records.is_some_and(|records| records.iter().any(is_ours));
        Ok(Listing { names_us, age: answer.age })
    }
}
