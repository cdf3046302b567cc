//! How an indexer stands. The service has watched it over time, so its account comes first.
//!
//! No multihash is looked up, since a miss would be cached.

use serde_json::Value;
use url::Url;
use waymark_block::Cid;
use waymark_fetch::is_private;

use super::{Finding, Verdict, chain::Chain};
use crate::{
    Client, Error, Overview, Result, Trouble,
    peer::{Answer, Checked, Peer},
    reads::Summary,
};

const CHECK: &str = "indexer";
/// The troubles whose own messages say when the chain was last asked for.
const TELL_OF_REQUESTS: [&str; 3] = ["IndexerError", "NeverFetched", "Stalled"];
const WITHDRAW: &str =
    "`waymark admin withdraw CID` takes back what it still shows of lost content";

/// What the service says of an indexer, and what the indexer says of the service.
pub(super) struct View {
    url: Url,
    overview: Overview,
    provider: Checked<Answer<Value>>,
}

/// What the other checks found.
pub(super) struct Evidence<'a> {
    pub(super) client: &'a Client,
    pub(super) service: &'a Summary,
    pub(super) chain: Option<&'a Chain>,
    pub(super) is_reachable: bool,
}

impl View {
    pub(super) async fn of(overview: Overview, service: &Summary) -> Result<Self> {
        let url = overview.url.parse().map_err(Error::protocol)?;
        let provider = Peer::at(&url)?.json(&format!("/providers/{}", service.peer_id)).await;
        Ok(Self { url, overview, provider })
    }

    pub(super) fn is_public(&self) -> bool {
        !is_private(&self.url)
    }

    pub(super) async fn check(&self, evidence: &Evidence<'_>) -> Result<Finding> {
        let mut finding = match (&self.overview.error, &self.provider) {
            (Some(trouble), _) => explain(trouble, evidence),
            (None, Ok(Answer { value: Some(provider), age })) => {
                self.compare(provider, *age, evidence).await?
            }
            (None, Ok(Answer { value: None, age })) => self.unknown(*age, evidence.service),
            (None, Err(cause)) => {
                let message = format!("its find API does not answer: {cause}");
                Finding::new(CHECK, Verdict::Problem, message).named("IndexerUnreachable")
            }
        };
        let has_told = TELL_OF_REQUESTS.iter().any(|name| finding.name.as_deref() == Some(name));
        if finding.verdict != Verdict::Ok && !has_told {
            finding.message += &match &self.overview.chain_requested {
                Some(time) => format!("; the chain was last asked for at {time}"),
                None => "; no request for the chain is known to have arrived".to_owned(),
            };
        }
        finding.message =
            format!("{}: {}", self.url.as_str().trim_end_matches('/'), finding.message);
        Ok(finding)
    }

    /// The indexer has no record of this provider.
    fn unknown(&self, age: Option<u64>, service: &Summary) -> Finding {
        if service.head.is_none() {
            return Finding::new(CHECK, Verdict::Ok, "it answers, and nothing is published yet");
        }
        // A cache keeps the miss from before the first sync. And an indexer makes its record only
        // once it has scanned the whole chain.
        if age.is_some() || self.overview.queued.is_some() {
            return self.progress(self.overview.lag);
        }
        Finding::new(CHECK, Verdict::Warning, "it does not know this provider yet")
    }

    async fn compare(
        &self,
        provider: &Value,
        age: Option<u64>,
        evidence: &Evidence<'_>,
    ) -> Result<Finding> {
        let Some(chain) = evidence.chain else {
            let message =
                "it knows this provider, and cannot be compared until the chain can be read";
            return Ok(Finding::new(CHECK, Verdict::Warning, message));
        };
        // Base58 takes quadratic time, so the text is bounded before it is parsed.
        let last = provider["LastAdvertisement"]["/"].as_str().filter(|text| text.len() < 128);
        let Some(last) = last.and_then(|text| text.parse::<Cid>().ok()) else {
            let message = "it has read nothing of the chain yet";
            return Ok(Finding::new(CHECK, Verdict::Warning, message));
        };
        let addresses = &provider["AddrInfo"]["Addrs"];
        let ours = &evidence.service.address;
        let has_address =
            addresses.as_array().is_some_and(|all| all.iter().any(|address| address == ours));
        Ok(match chain.behind(&last) {
            Some(0) if !has_address => {
                let message = format!(
                    "it sends clients to {:.500}, not to {ours}; it may drop private addresses",
                    addresses.to_string()
                );
                Finding::new(CHECK, Verdict::Problem, message)
            }
            // Either account may be the older one.
            Some(lag) => self.progress(lag.min(self.overview.lag)),
            // It is older than the walk went, or on the chain from before a compaction.
            None if evidence.client.has_chain_block(&last).await? => {
                self.progress(self.overview.lag)
            }
            None => diverged(&last, age),
        })
    }

    /// A backlog is no fault. The service names an indexer that stops, or that keeps falling behind.
    fn progress(&self, lag: u64) -> Finding {
        let missing = self.overview.missing;
        let reading = match &self.overview.queued {
            Some(queued) => {
                format!(
                    "it has {} advertisements to read. {}",
                    queued.advertisements, queued.message
                )
            }
            None if lag > 0 => format!("it has {lag} advertisements to read"),
            None if missing > 0 => {
                let message =
                    format!("it has read the whole chain, and lacks {missing} indexes so far");
                return Finding::new(CHECK, Verdict::Warning, message);
            }
            None => "it has read the whole chain".to_owned(),
        };
        Finding::new(CHECK, Verdict::Ok, reading)
    }
}

/// The service's own words, with what only this side can add.
fn explain(trouble: &Trouble, evidence: &Evidence<'_>) -> Finding {
    // The service's message is for readers of `status`, whom it may send here.
    let mut clauses: Vec<&str> =
        trouble.message.split("; ").filter(|clause| !clause.contains("waymark doctor")).collect();
    let mut verdict = Verdict::Problem;
    match trouble.name.as_str() {
        "FallingBehind" => verdict = Verdict::Warning,
        "Diverged" if !trouble.message.contains("admin withdraw") => clauses.push(WITHDRAW),
        "NeverFetched" | "Stalled" if !evidence.is_reachable || evidence.chain.is_none() => {
            clauses.push("mend the problem above first");
        }
        "NeverFetched" | "Stalled" => clauses.push(
            "the public URL works from here, so look for a firewall or a name that differs \
             for the indexer, and at the indexer's own log",
        ),
        _ => {}
    }
    Finding::new(CHECK, verdict, clauses.join("; ")).named(&trouble.name)
}

fn diverged(last: &Cid, age: Option<u64>) -> Finding {
    let seen = format!("it has read advertisement {last}, which is not on this chain");
    let finding = match age {
        Some(age) => {
            let message = format!(
                "{seen}; a cache has kept that answer for {age} s, so it may have moved on"
            );
            Finding::new(CHECK, Verdict::Warning, message)
        }
        None => {
            let message = format!("{seen}; run `waymark advertise --all`; {WITHDRAW}");
            Finding::new(CHECK, Verdict::Problem, message)
        }
    };
    finding.named("Diverged")
}
