use cid::Cid;
use libp2p_identity::{Keypair, PeerId};
use multiaddr::{Multiaddr, Protocol};
use serde_bytes::Bytes;
use url::Url;
use waymark_block::{Block, EncodeError};

use crate::{
    ContextId, Error, address,
    advertisement::{self, Statement},
    head,
};

/// `transport-ipfs-gateway-http`. Go's decoder needs the zero length after the code.
pub const GATEWAY_METADATA: &[u8] = &[0xa0, 0x12, 0x00];

/// One identity that both publishes a chain and provides its content, at one HTTP address.
#[derive(Debug, Clone)]
pub struct Publisher {
    key: Keypair,
    peer_id: PeerId,
    address: Multiaddr,
}

impl Publisher {
    /// A publisher with the Ed25519 key of `seed`, reached at the base URL `url`.
    pub fn new(seed: [u8; 32], url: &Url) -> Result<Self, Error> {
        let key = Keypair::ed25519_from_bytes(seed).map_err(Error::malformed)?;
        Ok(Self { peer_id: key.public().to_peer_id(), key, address: address::to_multiaddr(url)? })
    }

    /// Who indexers know it as.
    pub fn peer_id(&self) -> PeerId {
        self.peer_id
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
            Statement { context, entries: Some(entries), metadata: GATEWAY_METADATA },
        )
    }

    /// An advertisement that only moves everything already advertised to the current address.
    pub fn advertise_address(&self, previous: Option<Cid>) -> Result<Block, Error> {
        self.sign(
            previous,
            Statement { context: ContextId::default(), entries: None, metadata: &[] },
        )
    }

    /// The body of `/ipni/v1/ad/head`.
    pub fn sign_head(&self, head: Cid) -> Result<Vec<u8>, Error> {
        head::sign(&self.key, head)
    }

    /// The message that tells an indexer of `head`, in CBOR: the one form that every receiver takes.
    pub fn announcement(&self, head: Cid) -> Result<Vec<u8>, Error> {
        let address = self.address.clone().with(Protocol::P2p(self.peer_id));
        let message = (head, [Bytes::new(address.as_ref())], Bytes::new(&[]));
        Ok(serde_ipld_dagcbor::to_vec(&message).map_err(EncodeError::new)?)
    }

    fn sign(&self, previous: Option<Cid>, statement: Statement<'_>) -> Result<Block, Error> {
        advertisement::sign(&self.key, previous, self.address.to_string(), statement)
    }
}
