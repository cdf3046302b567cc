//! Advertisements: their fields, and how they are signed and verified.

use cid::{Cid, multihash::Multihash};
use libp2p_identity::{Keypair, PeerId};
use serde::{Deserialize, Serialize};
use waymark_block::{Block, Digest, EncodeError, codec};

use crate::{Error, envelope};

/// Indexers refuse an advertisement with a longer context ID.
const MAX_CONTEXT_BYTES: usize = 64;
/// Indexers refuse an advertisement with longer metadata.
const MAX_METADATA_BYTES: usize = 1024;

/// Names one set of multihashes, for ever: an indexer revives the old set if an ID is reused.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct ContextId(Vec<u8>);

impl ContextId {
    /// Accepts up to 64 bytes.
    pub fn new(bytes: &[u8]) -> Result<Self, Error> {
        check_length("ContextID", bytes, MAX_CONTEXT_BYTES)?;
        Ok(Self(bytes.to_vec()))
    }
}

/// A signed advertisement that an indexer would accept.
#[derive(Debug, Clone)]
pub struct Advertisement {
    fields: Fields,
    signer: PeerId,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub(crate) struct Fields {
    #[serde(rename = "PreviousID", default, skip_serializing_if = "Option::is_none")]
    previous: Option<Cid>,
    provider: String,
    addresses: Vec<String>,
    #[serde(with = "serde_bytes")]
    signature: Vec<u8>,
    entries: Cid,
    #[serde(rename = "ContextID", with = "serde_bytes")]
    context: Vec<u8>,
    #[serde(with = "serde_bytes")]
    metadata: Vec<u8>,
    is_rm: bool,
}

/// What an advertisement tells indexers.
pub(crate) struct Statement<'a> {
    pub(crate) context: ContextId,
    pub(crate) entries: Option<Cid>,
    pub(crate) metadata: &'a [u8],
    pub(crate) is_removal: bool,
}

impl Advertisement {
    /// Decodes `block` and checks its limits and signature.
    pub fn verify(block: &Block) -> Result<Self, Error> {
        let fields: Fields = crate::decode(block)?;
        check_length("ContextID", &fields.context, MAX_CONTEXT_BYTES)?;
        check_length("Metadata", &fields.metadata, MAX_METADATA_BYTES)?;
        let signer = envelope::open(&fields.signature, fields.signed_digest().as_bytes())?;
        Ok(Self { fields, signer })
    }

    /// The advertisement before this one.
    pub fn previous(&self) -> Option<Cid> {
        self.fields.previous
    }

    /// Who signed it.
    pub fn signer(&self) -> PeerId {
        self.signer
    }

    /// Where the content can be fetched, as multiaddr text.
    pub fn addresses(&self) -> &[String] {
        &self.fields.addresses
    }

    /// The first entry chunk, or the marker for none.
    pub fn entries(&self) -> Cid {
        self.fields.entries
    }

    /// Whether there are entry chunks to fetch.
    pub fn has_entries(&self) -> bool {
        self.fields.entries != no_entries()
    }

    /// The name of its set of multihashes.
    pub fn context(&self) -> &[u8] {
        &self.fields.context
    }

    /// Whether it withdraws its context.
    pub fn is_removal(&self) -> bool {
        self.fields.is_rm
    }
}

/// Signs `statement` as DAG-JSON, like Go publishers, so that a chain can be read with curl.
pub(crate) fn sign(
    key: &Keypair,
    provider: &str,
    addresses: Vec<String>,
    previous: Option<Cid>,
    statement: Statement<'_>,
) -> Result<Block, Error> {
    let mut fields = Fields {
        previous,
        provider: provider.to_owned(),
        addresses,
        signature: Vec::new(),
        entries: statement.entries.unwrap_or_else(no_entries),
        context: statement.context.0,
        metadata: statement.metadata.to_vec(),
        is_rm: statement.is_removal,
    };
    fields.signature = envelope::seal(key, fields.signed_digest().as_bytes())?;
    let block =
        Block::new(codec::DAG_JSON, serde_ipld_dagjson::to_vec(&fields).map_err(EncodeError::new)?);
    // One bad link would end the chain for every indexer, so read it back before anyone else can.
    Advertisement::verify(&block)?;
    Ok(block)
}

impl Fields {
    /// The context ID is not covered: only the CID in the next advertisement or the head binds it.
    fn signed_digest(&self) -> Digest {
        let mut covered = self.previous.map(|previous| previous.to_bytes()).unwrap_or_default();
        covered.extend(self.entries.to_bytes());
        covered.extend(self.provider.bytes());
        covered.extend(self.addresses.concat().bytes());
        covered.extend(&self.metadata);
        covered.push(self.is_rm.into());
        Digest::sha256(&covered)
    }
}

/// The CID that indexers take to mean "no entries": the hash of nothing, cut to 16 bytes.
fn no_entries() -> Cid {
    let nothing = Digest::sha256(&[]);
    Cid::new_v1(
        codec::RAW,
        Multihash::wrap(nothing.code(), &nothing.hash()[..16]).unwrap_or_default(),
    )
}

fn check_length(field: &str, bytes: &[u8], maximum: usize) -> Result<(), Error> {
    if bytes.len() <= maximum {
        Ok(())
    } else {
        Err(Error::Malformed(format!("{field} is over {maximum} bytes")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Publisher;

    #[test]
    fn no_entries_is_the_indexers_constant() {
        assert_eq!(no_entries().to_string(), "bafkreehdwdcefgh4dqkjv67uzcmw7oje");
    }

    #[test]
    fn a_context_id_cannot_be_oversized() {
        assert!(ContextId::new(&[0; 64]).is_ok());
        assert!(ContextId::new(&[0; 65]).is_err());
    }

    #[test]
    fn the_signature_covers_every_field_but_the_context() {
        let publisher = Publisher::new([7; 32], &"http://127.0.0.1:1".parse().unwrap()).unwrap();
        let chunk = *Block::new(codec::RAW, "chunk").cid();
        let signed = publisher.advertise(None, ContextId::default(), chunk).unwrap();
        let survives = |change: fn(&mut Fields)| {
            let mut fields: Fields = crate::decode(&signed).unwrap();
            change(&mut fields);
            Advertisement::verify(&Block::dag_cbor(&fields).unwrap()).is_ok()
        };
        assert!(survives(|fields| fields.context.push(1)));
        assert!(!survives(|fields| fields.previous = Some(no_entries())));
        assert!(!survives(|fields| fields.entries = no_entries()));
        assert!(!survives(|fields| fields.provider.push('x')));
        assert!(!survives(|fields| fields.addresses[0].push('x')));
        assert!(!survives(|fields| fields.metadata.push(1)));
        assert!(!survives(|fields| fields.is_rm = true));
    }
}
