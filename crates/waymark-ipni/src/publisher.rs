//! A publisher's identity, and the advertisements, heads and announcements that it makes.

use cid::Cid;
use libp2p_identity::{Keypair, PeerId};
use multiaddr::{Multiaddr, Protocol};
use serde_bytes::ByteBuf;
use url::Url;
use waymark_block::{Block, EncodeError};

use crate::{
    ContextId, Error, address,
    advertisement::{self, Statement},
    head,
};

/// `transport-ipfs-gateway-http`. Go's decoder needs the zero length after the code.
pub const GATEWAY_METADATA: &[u8] = &[0xa0, 0x12, 0x00];

/// The varint of Storacha's index-claim protocol, 0x3E0000.
const INDEX_CLAIM_CODE: &[u8] = &[0x80, 0x80, 0xf8, 0x01];
const CLAIM_PATH: &str = "claim/{claim}";

/// One identity that both publishes a chain and provides its content, at one HTTP address.
#[derive(Debug, Clone)]
pub struct Publisher {
    key: Keypair,
    peer_id: PeerId,
    name: String,
    address: Multiaddr,
    /// The template from which Storacha's indexing service fetches claims.
    claim_address: Option<Multiaddr>,
}

/// The peer ID of a publisher with the Ed25519 key of `seed`.
pub fn peer_id(seed: [u8; 32]) -> Result<PeerId, Error> {
    Ok(Keypair::ed25519_from_bytes(seed).map_err(Error::malformed)?.public().to_peer_id())
}

impl Publisher {
    /// A publisher with the Ed25519 key of `seed`, reached at the base URL `url`.
    pub fn new(seed: [u8; 32], url: &Url) -> Result<Self, Error> {
        Self::with_address(seed, address::to_multiaddr(url)?)
    }

    /// A publisher whose [`addresses`](Self::addresses) are these.
    pub fn at(seed: [u8; 32], addresses: &[String]) -> Result<Self, Error> {
        let first = addresses.first().ok_or_else(|| Error::malformed("there is no address"))?;
        let publisher = Self::with_address(seed, first.parse().map_err(Error::malformed)?)?;
        Ok(if addresses.len() > 1 { publisher.serving_claims() } else { publisher })
    }

    fn with_address(seed: [u8; 32], address: Multiaddr) -> Result<Self, Error> {
        let key = Keypair::ed25519_from_bytes(seed).map_err(Error::malformed)?;
        let peer_id = key.public().to_peer_id();
        Ok(Self { peer_id, name: peer_id.to_string(), key, address, claim_address: None })
    }

    /// Also gives the address of its claims, without which advertising one breaks Storacha's queries.
    #[must_use]
    pub fn serving_claims(mut self) -> Self {
        let mut address: Multiaddr =
            self.address.iter().filter(|part| !matches!(part, Protocol::HttpPath(_))).collect();
        address.push(Protocol::HttpPath(
            format!("{}/{CLAIM_PATH}", self.path_prefix()).trim_start_matches('/').into(),
        ));
        self.claim_address = Some(address);
        self
    }

    /// The path of its base URL: empty, or starting with a slash.
    pub fn path_prefix(&self) -> String {
        self.address
            .iter()
            .filter_map(|part| {
                if let Protocol::HttpPath(path) = part { Some(format!("/{path}")) } else { None }
            })
            .collect()
    }

    /// Every address that its advertisements give, the gateway's first.
    pub fn addresses(&self) -> Vec<String> {
        [&self.address].into_iter().chain(&self.claim_address).map(Multiaddr::to_string).collect()
    }

    /// Its key, which a libp2p node must share for indexers to take its gossip.
    pub fn keypair(&self) -> &Keypair {
        &self.key
    }

    /// Who indexers know it as.
    pub fn peer_id(&self) -> PeerId {
        self.peer_id
    }

    /// Its peer ID as text, which is slow to make.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Where it is reached.
    pub fn address(&self) -> &Multiaddr {
        &self.address
    }

    /// An advertisement that the multihashes from the chunk `entries` on are at our gateway.
    pub fn advertise(
        &self,
        previous: Option<Cid>,
        context: ContextId,
        entries: Cid,
    ) -> Result<Block, Error> {
        self.sign(
            previous,
            Statement {
                context,
                entries: Some(entries),
                metadata: GATEWAY_METADATA,
                is_removal: false,
            },
        )
    }

    /// An advertisement that the signed `claim` names `index` for the same multihashes. Its context
    /// is the index's binary CID, apart from the gateway's, since generic clients cannot read it.
    pub fn advertise_claim(
        &self,
        previous: Option<Cid>,
        index: Cid,
        claim: Cid,
        entries: Cid,
    ) -> Result<Block, Error> {
        #[derive(serde::Serialize)]
        struct IndexClaim {
            c: Cid,
            e: u64,
            i: Cid,
        }
        let fields = serde_ipld_dagcbor::to_vec(&IndexClaim { c: claim, e: 0, i: index })
            .map_err(EncodeError::new)?;
        let context = ContextId::new(&index.to_bytes())?;
        let metadata = [INDEX_CLAIM_CODE, &fields].concat();
        self.sign(
            previous,
            Statement { context, entries: Some(entries), metadata: &metadata, is_removal: false },
        )
    }

    /// An advertisement that withdraws every multihash of `context`.
    pub fn advertise_removal(
        &self,
        previous: Option<Cid>,
        context: ContextId,
    ) -> Result<Block, Error> {
        self.sign(previous, Statement { context, entries: None, metadata: &[], is_removal: true })
    }

    /// An advertisement that only moves everything already advertised to the current address.
    pub fn advertise_address(&self, previous: Option<Cid>) -> Result<Block, Error> {
        self.sign(
            previous,
            Statement {
                context: ContextId::default(),
                entries: None,
                metadata: &[],
                is_removal: false,
            },
        )
    }

    /// The first advertisement of a new chain. It only gives the address, and `name` keeps it
    /// apart from the first of any other chain.
    pub fn begin_chain(&self, name: ContextId) -> Result<Block, Error> {
        self.sign(
            None,
            Statement { context: name, entries: None, metadata: &[], is_removal: false },
        )
    }

    /// The body of `/ipni/v1/ad/head`.
    pub fn sign_head(&self, head: Cid) -> Result<Vec<u8>, Error> {
        head::sign(&self.key, head)
    }

    /// The message that tells an indexer of `head`, in CBOR: the one form that every receiver takes.
    /// `also_at` are libp2p addresses where the chain is served too.
    pub fn announcement(&self, head: Cid, also_at: &[Multiaddr]) -> Result<Vec<u8>, Error> {
        let with_peer = |address: &Multiaddr| {
            ByteBuf::from(address.clone().with(Protocol::P2p(self.peer_id)).to_vec())
        };
        let message = (
            head,
            [&self.address].into_iter().chain(also_at).map(with_peer).collect::<Vec<_>>(),
            ByteBuf::new(),
        );
        Ok(serde_ipld_dagcbor::to_vec(&message).map_err(EncodeError::new)?)
    }

    fn sign(&self, previous: Option<Cid>, statement: Statement<'_>) -> Result<Block, Error> {
        advertisement::sign(&self.key, &self.name, self.addresses(), previous, statement)
    }
}
