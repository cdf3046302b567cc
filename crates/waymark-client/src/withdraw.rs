//! Takes back what indexers still show of content that the service has no record of.

use std::collections::BTreeSet;

use base64::{Engine, engine::general_purpose::STANDARD};
use ipld_core::ipld::Ipld;
use serde_json::Value;
use url::Url;
use waymark_block::Link;

use crate::{
    Agent, Client, Error, Result,
    peer::{Answer, Peer},
};

/// IPNI's own limit.
const MAX_CONTEXT_BYTES: usize = 64;
/// Each withdrawal is an advertisement, so an indexer that lies must not cause any number of them.
const MAX_CONTEXTS: usize = 1000;

impl Client {
    /// The find APIs of the indexers that the service watches.
    pub async fn indexers(&self) -> Result<Vec<Url>> {
        let overviews = self.overviews().await?;
        overviews.iter().map(|indexer| indexer.url.parse().map_err(Error::protocol)).collect()
    }

    /// The context IDs under which the find API at `indexer` names this service for `block`.
    ///
    /// A public indexer caches the answer, also if it is a miss.
    pub async fn contexts_at(&self, indexer: &Url, block: &Link) -> Result<BTreeSet<Vec<u8>>> {
        let peer_id = self.summary().await?.peer_id;
        let indexer = Peer::at(indexer)?;
        let unusable =
            |cause: String| Error::Content(format!("the indexer at {}: {cause}", indexer.base));
        let found: Answer<Value> =
            indexer.json(&format!("/cid/{block}")).await.map_err(unusable)?;
        let contexts = contexts_of(&peer_id, &found.value.unwrap_or_default());
        if contexts.len() > MAX_CONTEXTS {
            return Err(unusable(format!("it gives over {MAX_CONTEXTS} contexts for {block}")));
        }
        Ok(contexts)
    }

    /// Puts a removal of `context` on the chain. Returns false, and changes nothing, if the context
    /// is in force. `operator` must act on the service's own DID.
    pub async fn withdraw(&self, operator: &Agent, context: &[u8]) -> Result<bool> {
        let context = Ipld::Bytes(context.to_vec());
        let capability = operator.capability("waymark/context/withdraw").with("context", context);
        match self.invoke(operator, capability).await {
            Ok(_) => Ok(true),
            Err(Error::Refused { name, .. }) if name == "ContextInForce" => Ok(false),
            Err(error) => Err(error),
        }
    }
}

fn contexts_of(peer_id: &str, found: &Value) -> BTreeSet<Vec<u8>> {
    let records = found["MultihashResults"][0]["ProviderResults"].as_array().into_iter().flatten();
    records
        .filter(|record| record["Provider"]["ID"] == peer_id)
        .filter_map(|record| STANDARD.decode(record["ContextID"].as_str()?).ok())
        .filter(|context| (1..=MAX_CONTEXT_BYTES).contains(&context.len()))
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_our_own_well_formed_contexts_count() {
        let record =
            |id: &str, context: &str| json!({"Provider": {"ID": id}, "ContextID": context});
        let records = [
            record("ours", "AQI="),
            record("ours", "AQI="),
            record("theirs", "AwQ="),
            record("ours", ""),
            record("ours", "not base64"),
            record("ours", &STANDARD.encode([0; 65])),
            json!(7),
        ];
        let found = json!({"MultihashResults": [{"ProviderResults": records}]});
        assert_eq!(contexts_of("ours", &found), BTreeSet::from([vec![1, 2]]));
        assert_eq!(contexts_of("ours", &json!([])), BTreeSet::new());
    }
}
