//! Whether indexers can use the public URL.

use serde_json::Value;
use waymark_fetch::is_private;

use super::{
    Finding, Verdict,
    chain::{HEAD, Head},
};
use crate::{
    Error, Result,
    peer::{Checked, Peer},
    reads::Summary,
};

const CHECK: &str = "address";
/// What indexers call themselves, over HTTP/1.1 and over HTTP/2. Filters against robots refuse both.
const GO_AGENTS: [&str; 2] = ["Go-http-client/1.1", "Go-http-client/2.0"];
const WELL_KNOWN: &str = "/.well-known/libp2p/protocols";

pub(super) async fn check(
    public: &Peer,
    service: &Summary,
    head: &Checked<Head>,
    has_public_indexer: bool,
) -> Result<Finding> {
    let base = &public.base;
    if let Err(cause) = head {
        let message = format!(
            "indexers cannot read the head at {base}: {cause}; \
             check --public-url, and any proxy or firewall in between"
        );
        return Ok(Finding::new(CHECK, Verdict::Problem, message));
    }
    if has_public_indexer && is_private(&service.url) {
        let message = format!(
            "{base} is a private address, which a public indexer cannot reach; \
             serve with --public-url"
        );
        return Ok(Finding::new(CHECK, Verdict::Problem, message));
    }
    match check_agents(public).await {
        Some(finding) => Ok(finding),
        None => check_well_known(public, service).await,
    }
}

/// Only the head is asked for, since the service takes a request for a block as an indexer's.
async fn check_agents(public: &Peer) -> Option<Finding> {
    for agent in GO_AGENTS {
        // A second try tells a rule from a passing fault.
        if refusal(public, agent).await.is_some()
            && let Some(cause) = refusal(public, agent).await
        {
            let message = format!(
                "{} answers this command, but not the user agent {agent}, which indexers send: \
                 {cause}; have the proxy or firewall let it through to /ipni/ and /ipfs/",
                public.base
            );
            return Some(Finding::new(CHECK, Verdict::Problem, message).named("UserAgentRefused"));
        }
    }
    None
}

async fn refusal(public: &Peer, agent: &str) -> Option<String> {
    match public.get_as(agent, HEAD).await {
        Ok(response) if response.status().is_success() => None,
        Ok(response) => Some(format!("it answers {}", response.status())),
        Err(cause) => Some(cause),
    }
}

/// Indexers ask at the host's root, which may be another server's if the public URL has a path.
async fn check_well_known(public: &Peer, service: &Summary) -> Result<Finding> {
    let root = Peer::at(&service.url.join("/").map_err(Error::protocol)?)?;
    let protocols: Option<Value> = root.json(WELL_KNOWN).await.ok().and_then(|answer| answer.value);
    let path = protocols.as_ref().and_then(|protocols| protocols["/ipni/v1/ad"]["path"].as_str());
    let prefix = service.url.path().trim_end_matches('/');
    let mut message = format!("{} leads to this service", public.base);
    match path {
        Some(path) if !format!("{prefix}{HEAD}").starts_with(path.trim_end_matches('/')) => {
            let message = format!(
                "{}{WELL_KNOWN} sends indexers to {path:.100}, where this chain is not; \
                 have the proxy forward that request to this service",
                root.base
            );
            return Ok(Finding::new(CHECK, Verdict::Problem, message).named("WrongWellKnown"));
        }
        // The service gives no answer at an IPv6 address, so no proxy is to blame there.
        None if !service.address.starts_with("/ip6/") => {
            let url = format!("{}{WELL_KNOWN}", root.base);
            message += &format!("; indexers would read faster if {url} did too");
        }
        _ => {}
    }
    Ok(Finding::new(CHECK, Verdict::Ok, message))
}
