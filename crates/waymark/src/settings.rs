//! The settings of `waymark serve`. Each is a flag, a variable, and a key in the TOML file.

use std::{net::SocketAddr, num::NonZeroU32, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::{Args, ValueHint, builder::BoolishValueParser};
use url::Url;
use waymark_fetch::{AddressRule, FetchSettings, IpNet, Reach, is_private};
use waymark_ipni::Multiaddr;
use waymark_server::p2p;
use waymark_service::{Admission, Config, ContentHost, Indexer, Origin};
use waymark_ucan::Did;

use crate::{
    https::HttpsSettings,
    limits::LimitSettings,
    stores::Stores,
    values::{
        DEFAULT_LISTEN, address_range, http_url, key_did, p2p_listener, p2p_peer, percentage, rate,
        size, socket_address, web_did,
    },
};

#[derive(Args)]
pub(crate) struct Settings {
    /// A TOML file of settings, with these flags' names as keys
    #[arg(long, env = "WAYMARK_CONFIG", value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) stores: Stores,

    /// Where to listen. Port 0 picks a free one
    #[arg(long, env = "WAYMARK_LISTEN", value_name = "HOST:PORT")]
    #[arg(default_value = DEFAULT_LISTEN, value_parser = socket_address)]
    pub(crate) listen: SocketAddr,

    /// Serve /metrics, /backup and /check only here, over plain HTTP [default: at --listen]
    #[arg(long, env = "WAYMARK_ADMIN_LISTEN", value_name = "HOST:PORT", value_parser = socket_address)]
    pub(crate) admin_listen: Option<SocketAddr>,

    /// The URL at which others reach this service. With it, only allowed spaces may write
    #[arg(long, env = "WAYMARK_PUBLIC_URL", value_name = "URL", value_parser = http_url)]
    public_url: Option<Url>,

    /// Serve each CID as a site at CID.ipfs.NAME, as is always done under localhost. May be repeated
    #[arg(long, env = "WAYMARK_CONTENT_HOST", value_name = "NAME", value_delimiter = ',')]
    content_host: Vec<ContentHost>,

    /// A proxy's address or range, whose X-Forwarded-For header names the client. May be repeated
    #[arg(long, env = "WAYMARK_TRUST_PROXY", value_name = "CIDR", value_delimiter = ',', value_parser = address_range)]
    trust_proxy: Vec<IpNet>,

    /// An IPNI indexer to tell of new advertisements. May be repeated
    #[arg(long, env = "WAYMARK_ANNOUNCE", value_name = "URL", value_delimiter = ',', value_parser = http_url)]
    announce: Vec<Url>,

    /// An indexer to watch, where it learns by gossip or takes announcements at a second URL. May be repeated
    #[arg(
        long,
        env = "WAYMARK_INDEXER",
        value_name = "FIND_URL[=ANNOUNCE_URL]",
        value_delimiter = ','
    )]
    indexer: Vec<Indexer>,

    /// Seconds after which an indexer that has not fetched an advertisement counts as stalled
    #[arg(long, env = "WAYMARK_INDEXER_PATIENCE", value_name = "SECONDS", default_value = "300")]
    indexer_patience: NonZeroU32,

    /// Advertisements a second, after a burst of 30. Past it, small indexes share packs [default: no limit]
    #[arg(long, env = "WAYMARK_MAX_ADVERTISEMENT_RATE", value_name = "N", value_parser = rate)]
    max_advertisement_rate: Option<f64>,

    /// Seconds for which a pack may go on advertising a removed index
    #[arg(long, env = "WAYMARK_REPACK_AFTER", value_name = "SECONDS", default_value_t = 600)]
    repack_after: u32,

    /// Seconds for which content may have no good source before it is withdrawn from indexers
    #[arg(long, env = "WAYMARK_WITHDRAW_AFTER", value_name = "SECONDS", default_value_t = 3600)]
    withdraw_after: u32,

    /// Bytes a second at which stored blobs are hashed in the background; 0 turns that off
    #[arg(long, env = "WAYMARK_SCRUB_RATE", value_name = "SIZE", value_parser = size, default_value = "4MiB")]
    scrub_rate: u64,

    /// Seconds of rest between two passes of that scrub
    #[arg(long, env = "WAYMARK_SCRUB_INTERVAL", value_name = "SECONDS", default_value_t = 604_800)]
    scrub_interval: u32,

    /// Days for which a receipt is kept after its invocation has expired
    #[arg(long, env = "WAYMARK_KEEP_RECEIPTS", value_name = "DAYS", default_value_t = 30)]
    keep_receipts: u32,

    /// Days for which the sweep keeps a blob that the catalog does not know, before deleting it
    #[arg(long, env = "WAYMARK_QUARANTINE_DAYS", value_name = "DAYS", default_value_t = 7)]
    quarantine_days: u32,

    /// The sweep stops if more than this percentage of the blobs is unknown to the catalog
    #[arg(long, env = "WAYMARK_MAX_SWEEP_SHARE", value_name = "PERCENT")]
    #[arg(default_value_t = 10, value_parser = percentage)]
    max_sweep_share: u8,

    /// Also advertise a signed index claim for each new index, as Storacha does
    #[arg(long, env = "WAYMARK_ADVERTISE_CLAIMS", value_parser = BoolishValueParser::new())]
    advertise_claims: bool,

    /// Where libp2p listens, such as /ip4/0.0.0.0/tcp/7471. May be repeated [default: nowhere]
    #[arg(long, env = "WAYMARK_P2P_LISTEN", value_name = "MULTIADDR", value_delimiter = ',')]
    #[arg(value_parser = p2p_listener)]
    p2p_listen: Vec<Multiaddr>,

    /// A libp2p peer to stay connected to and gossip to, ending in /p2p/ID. May be repeated
    #[arg(long, env = "WAYMARK_PEER", value_name = "MULTIADDR", value_delimiter = ',', value_parser = p2p_peer)]
    peer: Vec<Multiaddr>,

    /// The gossipsub topic of announcements
    #[arg(long, env = "WAYMARK_TOPIC", default_value_t = p2p::Settings::default().topic)]
    topic: String,

    /// A file, folder or CAR to publish at start, in the service's own space. May be repeated
    #[arg(long, env = "WAYMARK_PUBLISH", value_name = "PATH", value_hint = ValueHint::AnyPath)]
    pub(crate) publish: Vec<PathBuf>,

    /// Let every space write, wherever the service listens
    #[arg(long, env = "WAYMARK_OPEN", value_parser = BoolishValueParser::new())]
    open: bool,

    /// An IPIP-383 list of content to neither serve nor take, read again when it changes. May be repeated
    #[arg(long, env = "WAYMARK_DENYLIST", value_name = "FILE", value_delimiter = ',', value_hint = ValueHint::AnyPath)]
    denylist: Vec<PathBuf>,

    /// Serve content only as blocks, CARs and blobs, which a client can verify
    #[arg(long, env = "WAYMARK_TRUSTLESS_ONLY", value_parser = BoolishValueParser::new())]
    trustless_only: bool,

    /// Let entities be written with no token, in the service's own space. Only on loopback
    #[arg(long, env = "WAYMARK_ANONYMOUS_ENTITIES", value_parser = BoolishValueParser::new())]
    anonymous_entities: bool,

    /// Accept indexes whose DAG has missing blocks. Every slice is still proven
    #[arg(long, env = "WAYMARK_ALLOW_PARTIAL_DAGS", value_parser = BoolishValueParser::new())]
    allow_partial_dags: bool,

    /// Refuse an index with a block of over 2 MiB, which IPFS clients would not take
    #[arg(long, env = "WAYMARK_REFUSE_OVERSIZED_BLOCKS", value_parser = BoolishValueParser::new())]
    refuse_oversized_blocks: bool,

    /// Answer as this did:web, whose document must be this service's /.well-known/did.json. Logins need one
    #[arg(long, env = "WAYMARK_DID", value_parser = web_did)]
    pub(crate) did: Option<Did>,

    /// Where blobs can be fetched: a URL with {blob}, {blobCID} or {rawCID}. May be repeated
    #[arg(long, env = "WAYMARK_ORIGIN", value_name = "[SPACE=]TEMPLATE", value_delimiter = ',')]
    origin: Vec<Origin>,

    /// A storage node's did:key, whose location claims count. May be repeated
    #[arg(long, env = "WAYMARK_TRUST_NODE", value_name = "DID", value_delimiter = ',', value_parser = key_did)]
    trust_node: Vec<Did>,

    /// A loopback or private address or range that blobs may be fetched from. May be repeated
    #[arg(long, env = "WAYMARK_FETCH_ALLOW", value_name = "CIDR", value_delimiter = ',', value_parser = address_range)]
    fetch_allow: Vec<IpNet>,

    /// The Arweave gateway from which a path manifest's files are fetched, unless they are held here
    #[arg(long, env = "WAYMARK_ARWEAVE_GATEWAY", value_name = "URL", value_parser = http_url)]
    arweave_gateway: Option<Url>,

    /// What to log: error, warn, info or debug
    #[arg(long, env = "WAYMARK_LOG", value_name = "LEVEL", default_value = "info")]
    pub(crate) log: tracing::Level,

    /// Log one JSON object to a line
    #[arg(long, env = "WAYMARK_LOG_JSON", value_parser = BoolishValueParser::new())]
    pub(crate) log_json: bool,

    /// Also log a line for every request, with its address, path, status, size and time
    #[arg(long, env = "WAYMARK_ACCESS_LOG", value_parser = BoolishValueParser::new())]
    pub(crate) access_log: bool,

    #[command(flatten)]
    pub(crate) https: HttpsSettings,

    #[command(flatten)]
    limits: LimitSettings,
}

impl Settings {
    pub(crate) fn config(&self, local_url: &Url) -> Result<Config> {
        let ip = self.listen.ip();
        if ip.is_unspecified() && self.public_url.is_none() {
            ensure!(
                self.announce.is_empty() && self.indexer.is_empty() && self.p2p().is_none(),
                "{ip} is an unspecified address, which indexers cannot dial; give --public-url"
            );
            tracing::warn!(
                "without --public-url the advertised address is {local_url}, which only this machine can reach"
            );
        }
        let mut config = Config::new(self.public_url.as_ref().unwrap_or(local_url).clone());
        let is_local = ip.is_loopback() && self.public_url.is_none();
        ensure!(
            is_local || !self.anonymous_entities,
            "--anonymous-entities needs a loopback --listen and no --public-url; elsewhere, \
             writers use `waymark space token`"
        );
        config.anonymous_entities = self.anonymous_entities;
        config.admission = match (self.open, is_local) {
            (true, _) => Admission::Open,
            (false, true) => Admission::Local,
            (false, false) => Admission::Allowed,
        };
        // Checked here as well, so that a bad address is refused before any store is created.
        waymark_ipni::to_multiaddr(&config.public_url)?;
        let reach = Reach::of(&config.public_url);
        if let Some(name) = reach.name {
            tracing::warn!(name, "{}", reach.message);
        }
        for name in self.content_host.iter().map(ContentHost::name) {
            let host = config.public_url.host_str().unwrap_or_default();
            ensure!(
                !["ipfs", "ipns"].iter().any(|kind| host.ends_with(&format!(".{kind}.{name}"))),
                "with --content-host {name}, the public URL's host {host} would be a site's, \
                 where nothing of the API answers; choose another name for one of them"
            );
        }
        config.content_hosts = self.content_host.clone();
        config.indexers = self
            .announce
            .iter()
            .map(Indexer::announced_at)
            .chain(self.indexer.iter().cloned())
            .collect();
        for indexer in config
            .indexers
            .iter()
            .map(|indexer| indexer.announce_url().unwrap_or(indexer.find_url()))
        {
            if is_private(&config.public_url) && !is_private(indexer) {
                tracing::warn!(
                    "{} probably cannot reach {}, which is a private address, \
                     and may block this publisher for it; give --public-url",
                    indexer.origin().ascii_serialization(),
                    config.public_url
                );
            }
        }
        config.patience = Duration::from_secs(self.indexer_patience.get().into());
        config.receipt_retention =
            Duration::from_secs(u64::from(self.keep_receipts) * 24 * 60 * 60);
        config.quarantine = Duration::from_secs(u64::from(self.quarantine_days) * 24 * 60 * 60);
        config.max_sweep_percent = self.max_sweep_share;
        config.advertisement_rate = self.max_advertisement_rate;
        config.repack_after = Duration::from_secs(self.repack_after.into());
        config.withdraw_after = Duration::from_secs(self.withdraw_after.into());
        config.scrub_rate = self.scrub_rate;
        config.scrub_interval = Duration::from_secs(self.scrub_interval.into());
        config.advertise_claims = self.advertise_claims;
        config.arweave_gateway = self.arweave_gateway.clone();
        config.origins = self.origin.clone();
        config.trusted_nodes = self.trust_node.clone();
        config.trusted_proxies = self.trust_proxy.clone();
        config.fetch = self.fetch();
        config.denylists = self.denylist.clone();
        config.trustless_only = self.trustless_only;
        config.allow_partial_dags = self.allow_partial_dags;
        config.refuse_oversized_blocks = self.refuse_oversized_blocks;
        config.limits = self.limits.limits();
        Ok(config)
    }

    /// `None` unless libp2p is asked for.
    pub(crate) fn p2p(&self) -> Option<p2p::Settings> {
        let mut p2p = p2p::Settings::default();
        p2p.listen = self.p2p_listen.clone();
        p2p.peers = self.peer.clone();
        p2p.topic = self.topic.clone();
        (!p2p.listen.is_empty() || !p2p.peers.is_empty()).then_some(p2p)
    }

    fn fetch(&self) -> FetchSettings {
        let mut fetch = FetchSettings::default();
        fetch.addresses = AddressRule(self.fetch_allow.clone());
        fetch.timeout = Duration::from_secs(self.limits.fetch_timeout.into());
        fetch.concurrency = self.limits.max_concurrent_fetches;
        fetch
    }
}
