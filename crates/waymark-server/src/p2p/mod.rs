//! The libp2p node: gossips the head, and serves the chain over streams.
//!
//! It dials only the peers that it is given, and does not subscribe to the topic, so it relays
//! nobody else's announcements.

mod http;
mod inbound;

use std::{collections::HashMap, time::Duration};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use futures_util::StreamExt;
use libp2p::{
    Multiaddr, PeerId, Swarm, SwarmBuilder, connection_limits,
    gossipsub::{self, IdentTopic, MessageAuthenticity, MessageId, PublishError},
    identify,
    identity::Keypair,
    multiaddr::Protocol,
    noise,
    swarm::{NetworkBehaviour, SwarmEvent, dial_opts::DialOpts},
    tcp, yamux,
};
use tokio::time::{Instant, MissedTickBehavior, interval};
use waymark_service::Service;

/// Announcements and redials wait for the next tick, which coalesces them.
const TICK: Duration = Duration::from_millis(250);
/// A peer that comes back hears no announcement until the next dial.
const MAX_REDIAL_PAUSE: Duration = Duration::from_secs(15);
/// A configured peer is never given up.
const REDIALS: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(500))
    .with_max_delay(MAX_REDIAL_PAUSE)
    .without_max_times();
/// Anyone can connect, and an idle connection keeps its socket for a day.
const MAX_INBOUND_CONNECTIONS: u32 = 256;

/// How the node joins the network.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// TCP addresses to listen on.
    pub listen: Vec<Multiaddr>,
    /// Peers to stay connected to, each ending in `/p2p/ID`.
    pub peers: Vec<Multiaddr>,
    /// The gossipsub topic of announcements.
    pub topic: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self { listen: Vec::new(), peers: Vec::new(), topic: "/indexer/ingest/mainnet".to_owned() }
    }
}

/// The node could not start.
#[derive(Debug, thiserror::Error)]
#[error("cannot start libp2p: {0}")]
pub struct StartError(String);

fn cannot(cause: impl std::fmt::Display) -> StartError {
    StartError(cause.to_string())
}

#[derive(NetworkBehaviour)]
struct Behaviour {
    limits: connection_limits::Behaviour,
    identify: identify::Behaviour,
    gossip: gossipsub::Behaviour,
    http: inbound::Streams,
}

/// A node that is listening, and ready to run.
pub struct Node {
    swarm: Swarm<Behaviour>,
    service: Service,
    topic: IdentTopic,
    peers: HashMap<PeerId, Peer>,
    has_news: bool,
}

struct Peer {
    addresses: Vec<Multiaddr>,
    next_dial: Instant,
    pauses: ExponentialBackoff,
}

impl Node {
    /// Starts listening, under the publisher's key.
    pub async fn bind(service: Service, settings: Settings) -> Result<Self, StartError> {
        let mut peers: HashMap<PeerId, Peer> = HashMap::new();
        for address in &settings.peers {
            let Some(Protocol::P2p(id)) = address.iter().last() else {
                return Err(cannot(format!("{address} must end in /p2p/ID")));
            };
            let new = || Peer {
                addresses: Vec::new(),
                next_dial: Instant::now(),
                pauses: REDIALS.build(),
            };
            peers.entry(id).or_insert_with(new).addresses.push(address.clone());
        }
        let needs_dns = settings
            .peers
            .iter()
            .any(|address| address.protocol_stack().any(|name| name.starts_with("dns")));
        let mut swarm = swarm(service.publisher().keypair(), needs_dns)?;
        for address in settings.listen {
            swarm.listen_on(address.clone()).map_err(|error| {
                cannot(format!("listening on {address}: {}", waymark_fetch::root_cause(&error)))
            })?;
            loop {
                match swarm.select_next_some().await {
                    SwarmEvent::NewListenAddr { .. } => break,
                    SwarmEvent::ListenerError { error, .. }
                    | SwarmEvent::ListenerClosed { reason: Err(error), .. } => {
                        return Err(cannot(error));
                    }
                    _ => {}
                }
            }
        }
        Ok(Self { swarm, service, topic: IdentTopic::new(settings.topic), peers, has_news: true })
    }

    /// The addresses that it listens on so far.
    pub fn addresses(&self) -> Vec<Multiaddr> {
        self.swarm.listeners().cloned().collect()
    }

    /// Runs until it is dropped.
    pub async fn run(mut self) {
        let server = http::StreamServer::new(&self.service);
        let mut due = self.service.announcements_due();
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.handle(event, &server),
                Ok(()) = due.changed() => self.has_news = true,
                _ = ticks.tick() => {
                    self.redial();
                    self.announce().await;
                }
            }
        }
    }

    fn handle(&mut self, event: SwarmEvent<BehaviourEvent>, server: &http::StreamServer) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Http(stream)) => server.serve(stream),
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Subscribed {
                topic,
                ..
            })) => self.has_news |= topic == self.topic.hash(),
            SwarmEvent::ConnectionEstablished { peer_id, .. } => {
                if let Some(peer) = self.peers.get_mut(&peer_id) {
                    tracing::info!(peer = %peer_id, "connected");
                    peer.pauses = REDIALS.build();
                }
            }
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), error, .. } => {
                tracing::warn!(%peer, %error, "cannot connect; will retry")
            }
            _ => {}
        }
    }

    fn redial(&mut self) {
        for (id, peer) in &mut self.peers {
            let options = || {
                DialOpts::peer_id(*id).addresses(peer.addresses.clone()).allocate_new_port().build()
            };
            // Dialling a peer that is connected or being dialled is refused.
            if peer.next_dial <= Instant::now() && self.swarm.dial(options()).is_ok() {
                peer.next_dial = Instant::now() + peer.pauses.next().unwrap_or(MAX_REDIAL_PAUSE);
            }
        }
    }

    async fn announce(&mut self) {
        if !self.has_news {
            return;
        }
        let Ok(head) = self.service.head().await else { return };
        let message = head.and_then(|head| {
            Some((
                self.service.publisher().announcement(head.cid, &self.addresses()).ok()?,
                head.length,
            ))
        });
        let Some((message, length)) = message else {
            self.has_news = false;
            return;
        };
        self.has_news = match self.swarm.behaviour_mut().gossip.publish(self.topic.clone(), message)
        {
            Ok(_) => {
                self.service.note_gossiped(length);
                false
            }
            // The first peer to subscribe is news enough.
            Err(PublishError::NoPeersSubscribedToTopic) => false,
            Err(_) => true,
        };
    }
}

fn swarm(key: &Keypair, needs_dns: bool) -> Result<Swarm<Behaviour>, StartError> {
    let gossip = gossipsub::ConfigBuilder::default()
        .message_id_fn(|message| {
            MessageId::new(
                blake2b_simd::Params::new().hash_length(32).hash(&message.data).as_bytes(),
            )
        })
        // Short, so that a peer that has just connected can be sent the same head.
        .duplicate_cache_time(Duration::from_secs(1))
        .flood_publish(true)
        .build()
        .map_err(cannot)?;
    let limits = connection_limits::ConnectionLimits::default()
        .with_max_established_incoming(Some(MAX_INBOUND_CONNECTIONS))
        .with_max_pending_incoming(Some(MAX_INBOUND_CONNECTIONS));
    let identify = identify::Config::new("ipfs/0.1.0".to_owned(), key.public())
        .with_agent_version(concat!("waymark/", env!("CARGO_PKG_VERSION")).to_owned());
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        identify: identify::Behaviour::new(identify),
        gossip: gossipsub::Behaviour::new(MessageAuthenticity::Signed(key.clone()), gossip)
            .map_err(cannot)?,
        http: inbound::Streams::default(),
    };
    // Nothing is sent between announcements, and an indexer syncs over the connection that it has.
    let stay_connected = |config: libp2p::swarm::Config| {
        config.with_idle_connection_timeout(Duration::from_secs(24 * 60 * 60))
    };
    let builder = SwarmBuilder::with_existing_identity(key.clone()).with_tokio();
    let builder = builder
        .with_tcp(tcp::Config::default().nodelay(true), noise::Config::new, yamux::Config::default)
        .map_err(cannot)?;
    let no_resolver = |error| {
        cannot(format!(
            "a peer is named by DNS, and /etc/resolv.conf gives no resolver ({error}); \
             mend that file, or give the peer's IP address"
        ))
    };
    // The resolver fails to start on a machine with no DNS configuration.
    Ok(if needs_dns {
        builder
            .with_dns()
            .map_err(no_resolver)?
            .with_behaviour(|_| behaviour)
            .map_err(cannot)?
            .with_swarm_config(stay_connected)
            .build()
    } else {
        builder
            .with_behaviour(|_| behaviour)
            .map_err(cannot)?
            .with_swarm_config(stay_connected)
            .build()
    })
}
