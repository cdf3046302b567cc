//! Signed statements of where things are, in the form of Storacha's indexing service.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use ipld_core::{ipld, ipld::Ipld};
use quick_cache::{Weighter, sync::Cache};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{IndexBuilder, Location, Slice, car};
use waymark_store::{IndexRecord, Placement, Source};
use waymark_ucan::{Dialect, Did, v09};

use super::{BlockBytes, Reading};
use crate::{Fault, identity::Site};

/// Past so many bytes, an answer's indexes are read only as they are sent.
const GATHERED_INDEX_BYTES: u64 = 256 << 10;
/// These bound the claims that are signed for one multihash.
const MAX_INDEXES: usize = 8;
const MAX_HOLDERS: usize = 8;
/// Bytes of index CARs in one answer. Past it, an index is cut down to the slice asked for.
const MAX_INDEX_BYTES: u64 = 16 << 20;

/// The claims that stay at hand after a query. Anyone can ask for one for each block, so they are
/// not stored. Asking again gives the same CID.
const GIVEN_BYTES: u64 = 16 << 20;
const USUAL_CLAIM_BYTES: u64 = 512;

pub(super) type GivenClaims = Cache<Cid, Block, BySize>;

#[derive(Clone)]
pub(super) struct BySize;

impl Weighter<Cid, Block> for BySize {
    fn weight(&self, _: &Cid, claim: &Block) -> u64 {
        USUAL_CLAIM_BYTES.max(claim.bytes().len() as u64)
    }
}

pub(super) fn given_claims() -> GivenClaims {
    Cache::with_weighter((GIVEN_BYTES / USUAL_CLAIM_BYTES) as usize, GIVEN_BYTES, BySize)
}

/// What a query asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClaimQuery {
    /// Index claims, the indexes, and the locations of those and of the shards with the block.
    Standard,
    /// The locations of the multihash as a blob.
    Location,
    /// Those, and index claims, without following them.
    IndexOrLocation,
    /// One location for the block itself, with its range.
    Compressed,
}

#[derive(Default)]
struct Answer {
    claims: BTreeMap<Cid, Block>,
    indexes: BTreeMap<Cid, IndexCar>,
    index_bytes: u64,
}

enum IndexCar {
    Gathered(Bytes),
    /// A blob of this size.
    Stored(u64),
}

impl Reading {
    /// The CAR that `GET /claims` answers. `spaces`, unless empty, filters the location claims.
    pub(crate) async fn query_claims(
        self: &Arc<Self>,
        digests: &[Digest],
        query: ClaimQuery,
        spaces: &[Did],
    ) -> Result<BlockBytes, Fault> {
        let mut answer = Answer::default();
        for digest in digests {
            self.gather(&mut answer, digest, query, spaces).await?;
        }
        for (cid, claim) in &answer.claims {
            self.given_claims.insert(*cid, claim.clone());
        }
        let claims = Ipld::List(answer.claims.keys().map(Ipld::from).collect());
        let indexes =
            Ipld::Map(answer.indexes.keys().map(|cid| (cid.to_string(), cid.into())).collect());
        let root = Block::dag_cbor(
            &ipld!({"index/query/result@0.1": {"claims": claims, "indexes": indexes}}),
        )?;
        let start = car::encode(&[*root.cid()], [&root].into_iter().chain(answer.claims.values()))?;
        Ok(self.followed_by(start, answer.indexes))
    }

    /// The CAR that begins with `start`, and goes on with a section for each of `indexes`.
    fn followed_by(
        self: &Arc<Self>,
        start: Vec<u8>,
        indexes: BTreeMap<Cid, IndexCar>,
    ) -> BlockBytes {
        let ready = |bytes: Bytes| stream::iter([Ok(bytes)]).boxed();
        let mut length = start.len() as u64;
        let mut parts = vec![ready(start.into())];
        for (cid, index) in indexes {
            let (size, bytes) = match index {
                IndexCar::Gathered(bytes) => (bytes.len() as u64, ready(bytes)),
                IndexCar::Stored(size) => {
                    let reading = Arc::clone(self);
                    let open = async move { reading.serve_blob(&Digest::of(&cid), 0..size).await };
                    (size, stream::once(open).try_flatten().boxed())
                }
            };
            let prefix = car::section_prefix(&(&cid).into(), size as usize);
            length += prefix.len() as u64 + size;
            parts.extend([ready(prefix.into()), bytes]);
        }
        BlockBytes { length, stream: stream::iter(parts).flatten().boxed() }
    }

    /// The archive of a claim that was advertised or lately given out, for as long as what it is about is here.
    pub(crate) async fn claim(&self, cid: Cid) -> Result<Option<Vec<u8>>, Fault> {
        let block = match self.given_claims.get(&cid) {
            None => self.catalog.signed_claim(cid).await?,
            given => given,
        };
        let Some(block) = block else { return Ok(None) };
        let token = v09::Token::decode(&block).map_err(Fault::new)?;
        self.bar.check_claim(&token)?;
        if !self.still_holds(&token).await? {
            return Ok(None);
        }
        Ok(Some(v09::Delegation::new(token, Vec::new()).to_archive()?))
    }

    async fn still_holds(&self, claim: &v09::Token) -> Result<bool, Fault> {
        let argument = |name: &str| claim.content().capabilities.first()?.arguments.get(name);
        if let Some(Ipld::Link(index)) = argument("index") {
            let indexes = self.catalog.indexes_of(&Digest::of(index), 1).await?;
            return Ok(indexes.iter().any(|index| index.removal.is_none()));
        }
        let digest = argument("content").and_then(|content| content.get("digest").ok()?);
        let Some(Ipld::Bytes(digest)) = digest else { return Ok(false) };
        let digest = Digest::new(digest.clone()).map_err(Fault::new)?;
        Ok(!self.locations(&digest, &[]).await?.is_empty()
            || self.oldest_place(&digest).await?.is_some())
    }

    async fn gather(
        &self,
        answer: &mut Answer,
        digest: &Digest,
        query: ClaimQuery,
        spaces: &[Did],
    ) -> Result<(), Fault> {
        let mut blobs = vec![digest.clone()];
        let places = match query {
            ClaimQuery::Location => Vec::new(),
            ClaimQuery::Compressed if spaces.is_empty() => {
                Vec::from_iter(self.best_place(digest).await?)
            }
            _ => self.catalog.locate(digest, None, MAX_INDEXES).await?,
        };
        for place in places {
            let Placement { index, location, .. } = &place;
            if query == ClaimQuery::Compressed {
                let Some((space, shard)) = self.one_location(&place, spaces).await? else {
                    continue;
                };
                let offset = shard.offset + location.offset;
                let site = Site { url: shard.url, offset, length: location.length };
                answer.add(self.identity.location_claim(Dialect::V09, &space, digest, site)?.block);
                return Ok(());
            }
            answer.add(self.identity.index_claim(&index.digest, claimed_root(index, digest)?)?);
            if query == ClaimQuery::Standard {
                self.add_index(answer, digest, &place).await?;
                blobs.extend([index.digest.clone(), location.blob.clone()]);
            }
        }
        for blob in blobs {
            for (space, place) in self.locations(&blob, spaces).await? {
                answer.add(self.identity.location_claim(Dialect::V09, &space, &blob, place)?.block);
            }
        }
        Ok(())
    }

    async fn add_index(
        &self,
        answer: &mut Answer,
        digest: &Digest,
        Placement { index, location, .. }: &Placement,
    ) -> Result<(), Fault> {
        if index.digest.to_cid(codec::CAR).is_ok_and(|cid| answer.indexes.contains_key(&cid)) {
            return Ok(());
        }
        let car = match self.catalog.blob_size(&index.digest).await? {
            Some(size)
                if index.is_portable
                    && self.bar.check(&index.digest).is_ok()
                    && answer.index_bytes + size <= MAX_INDEX_BYTES =>
            {
                if answer.index_bytes + size > GATHERED_INDEX_BYTES {
                    let cid = index.digest.to_cid(codec::CAR).map_err(Fault::new)?;
                    answer.index_bytes += size;
                    answer.indexes.insert(cid, IndexCar::Stored(size));
                    return Ok(());
                }
                self.blobs.open(&index.digest).await?.read(0, size).await?
            }
            _ => {
                let Location { blob, offset, length } = location.clone();
                let mut part = IndexBuilder::default();
                part.add(blob, [Slice { digest: digest.clone(), offset, length }]);
                part.encode(claimed_root(index, digest)?)?.into()
            }
        };
        answer.index_bytes += car.len() as u64;
        let block = Block::new(codec::CAR, car);
        answer.indexes.insert(*block.cid(), IndexCar::Gathered(block.bytes().clone()));
        Ok(())
    }

    /// Where one of `spaces` has the shard of `place`. With no spaces, it is here if it can be, and
    /// otherwise where the index's own space has it.
    async fn one_location(
        &self,
        Placement { index, location, .. }: &Placement,
        spaces: &[Did],
    ) -> Result<Option<(Did, Site)>, Fault> {
        let mut spaces = spaces.to_vec();
        if spaces.is_empty() {
            spaces = self.catalog.holders(&location.blob, 1).await?;
        }
        if spaces.is_empty() {
            spaces.extend(self.publisher_of(&index.digest).await?);
        }
        Ok(self.locations(&location.blob, &spaces).await?.pop())
    }

    /// For each of `spaces` that has `blob`, where it has it. With no spaces, a few that have it.
    async fn locations(&self, blob: &Digest, spaces: &[Did]) -> Result<Vec<(Did, Site)>, Fault> {
        let mut spaces = spaces.to_vec();
        if spaces.is_empty() {
            spaces = self.catalog.holders(blob, MAX_HOLDERS).await?;
            let elsewhere = self.catalog.remote_blobs(blob, MAX_HOLDERS).await?;
            spaces.extend(elsewhere.into_iter().map(|remote| remote.space));
        }
        let mut found = Vec::new();
        for space in spaces {
            if let Some(holding) = self.catalog.holding(&space, blob).await? {
                let url = self.identity.blob_url(blob);
                found.push((space, Site { url, offset: 0, length: holding.size }));
            } else if let Some(remote) = self.catalog.remote_blob(&space, blob).await?
                && let Some(Source { url, offset, .. }) = remote.sources.into_iter().next()
            {
                found.push((space, Site { url, offset, length: remote.size }));
            }
        }
        Ok(found)
    }
}

/// The root that an answer about `block` names for `index`. All that a rootless index is known to
/// hold whole is the block itself.
fn claimed_root(index: &IndexRecord, block: &Digest) -> Result<Cid, Fault> {
    if index.is_rootless() {
        block.to_cid(codec::RAW).map_err(Fault::new)
    } else {
        Ok(index.content)
    }
}

impl Answer {
    fn add(&mut self, claim: Block) {
        self.claims.insert(*claim.cid(), claim);
    }
}
