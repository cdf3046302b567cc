//! Looks at a service from outside, as indexers and IPFS clients do.
//!
//! The service goes on writing meanwhile. So no check takes two answers to be of the same moment.

mod address;
mod blocks;
mod chain;
mod finding;
mod indexer;
mod retrieval;
mod sources;

pub use self::finding::{Clients, Finding, Verdict};
use self::indexer::{Evidence, View};
use crate::{Client, Result, peer::Peer};

impl Client {
    /// Reads the whole chain through the public URL, and compares each indexer's view with it.
    pub async fn diagnose(&self) -> Result<Vec<Finding>> {
        self.diagnose_newest(usize::MAX).await
    }

    /// As [`Client::diagnose`], but reads only the newest `depth` advertisements, the first entry
    /// chunk of each, and `depth` chunks more.
    pub async fn diagnose_newest(&self, depth: usize) -> Result<Vec<Finding>> {
        let service = self.summary().await?;
        // Before the head is read, so that no indexer is seen to be past it.
        let mut views = Vec::new();
        for overview in self.overviews().await? {
            views.push(View::of(overview, &service).await?);
        }

        let public = Peer::at(&service.url)?;
        let head = chain::read_head(self, &public, &service).await?;
        let has_public_indexer = views.iter().any(View::is_public);
        let address = address::check(&public, &service, &head, has_public_indexer).await?;
        let is_reachable = address.verdict == Verdict::Ok;
        let mut findings = vec![address];

        let mut walked = None;
        if let Ok(head) = head {
            match chain::walk(&public, head, &service, depth).await {
                Ok(chain) => {
                    findings.push(chain.finding());
                    walked = Some(chain);
                }
                Err(cause) => findings.push(Finding::new("chain", Verdict::Problem, cause)),
            }
        }

        if let Some(undialled) = retrieval::check_address(&service.url)? {
            findings.push(undialled);
        } else if let Some(chain) = &walked {
            findings.push(retrieval::check(self, &service.url, chain.samples()).await?);
        }
        findings.extend(blocks::check(self).await?);
        findings.extend(sources::check(self).await?);

        if views.is_empty() {
            let message = "none is configured, so none is told of new content or watched; \
                serve with --announce URL";
            findings.push(Finding::new("indexer", Verdict::Warning, message));
        }
        let evidence =
            Evidence { client: self, service: &service, chain: walked.as_ref(), is_reachable };
        for view in views {
            findings.push(view.check(&evidence).await?);
        }
        Ok(findings)
    }
}
