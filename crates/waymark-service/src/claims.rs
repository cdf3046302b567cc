//! Signed statements of where things are, in the form of Storacha's indexing service.

use std::collections::BTreeMap;

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{IndexBuilder, Slice, car};
use waymark_store::{Change, Placement};
use waymark_ucan::{Dialect, Did, v09};

use crate::{Fault, Service, identity::Site};

const MAX_INDEXES: usize = 8;
const MAX_HOLDERS: usize = 8;
/// Bytes of index CARs in one answer. Past it, an index is cut down to the slice asked for.
const MAX_INDEX_BYTES: u64 = 16 << 20;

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
    indexes: BTreeMap<Cid, Block>,
    index_bytes: u64,
}

impl Service {
    /// The CAR that `GET /claims` answers. `spaces`, unless empty, filters the location claims.
    pub async fn query_claims(
        &self,
        digests: &[Digest],
        query: ClaimQuery,
        spaces: &[Did],
    ) -> Result<Vec<u8>, Fault> {
        let mut answer = Answer::default();
        for digest in digests {
            self.gather(&mut answer, digest, query, spaces).await?;
        }
        let mut unkept = Vec::new();
        for claim in answer.claims.values() {
            if self.0.catalog.signed_claim(*claim.cid()).await?.is_none() {
                unkept.push(Change::SignedClaim(claim.clone()));
            }
        }
        // Reads go on while the disk is full, and the answer has the claims themselves.
        if !unkept.is_empty()
            && let Err(error) = self.0.catalog.note(unkept).await
        {
            tracing::warn!(%error, "new claims cannot be fetched by their CIDs");
        }
        let claims = Ipld::List(answer.claims.keys().map(Ipld::from).collect());
        let indexes =
            Ipld::Map(answer.indexes.keys().map(|cid| (cid.to_string(), cid.into())).collect());
        let root = Block::dag_cbor(
            &ipld!({"index/query/result@0.1": {"claims": claims, "indexes": indexes}}),
        )?;
        Ok(car::encode(
            &[*root.cid()],
            [&root].into_iter().chain(answer.claims.values()).chain(answer.indexes.values()),
        )?)
    }

    /// The archive of a claim that the service has given out, for as long as what it is about is here.
    pub async fn claim(&self, cid: Cid) -> Result<Option<Vec<u8>>, Fault> {
        let catalog = &self.0.catalog;
        let Some(block) = catalog.signed_claim(cid).await? else { return Ok(None) };
        let token = v09::Token::decode(&block).map_err(Fault::new)?;
        let argument = |name: &str| token.content().capabilities.first()?.arguments.get(name);
        let still_holds = match (
            argument("index"),
            argument("content").and_then(|content| content.get("digest").ok()?),
        ) {
            (Some(Ipld::Link(index)), _) => catalog
                .indexes_of(&Digest::of(index), 1)
                .await?
                .iter()
                .any(|index| index.removal.is_none()),
            (_, Some(Ipld::Bytes(bytes))) => {
                let digest = Digest::new(bytes.clone()).map_err(Fault::new)?;
                !self.locations(&digest, &[]).await?.is_empty()
                    || !catalog.locate(&digest, None, 1).await?.is_empty()
            }
            _ => false,
        };
        Ok(still_holds.then(|| v09::Delegation::new(token, Vec::new()).to_archive()).transpose()?)
    }

    async fn gather(
        &self,
        answer: &mut Answer,
        digest: &Digest,
        query: ClaimQuery,
        spaces: &[Did],
    ) -> Result<(), Fault> {
        let mut blobs = vec![digest.clone()];
        let places = if query == ClaimQuery::Location {
            Vec::new()
        } else {
            self.0.catalog.locate(digest, None, MAX_INDEXES).await?
        };
        for place in places {
            let Placement { index, location, .. } = &place;
            if query == ClaimQuery::Compressed {
                if let Some((space, site)) = self.locations(&location.blob, spaces).await?.pop() {
                    answer.add(
                        self.0
                            .identity
                            .location_claim(
                                Dialect::V09,
                                &space,
                                digest,
                                Site {
                                    url: site.url,
                                    offset: site.offset + location.offset,
                                    length: location.length,
                                },
                            )?
                            .block,
                    );
                    return Ok(());
                }
                continue;
            }
            answer.add(self.0.identity.index_claim(&index.digest, index.content)?);
            if query == ClaimQuery::Standard {
                self.add_index(answer, digest, &place).await?;
                blobs.extend([index.digest.clone(), location.blob.clone()]);
            }
        }
        for blob in blobs {
            for (space, place) in self.locations(&blob, spaces).await? {
                answer
                    .add(self.0.identity.location_claim(Dialect::V09, &space, &blob, place)?.block);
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
        let size = self
            .blob_size(&index.digest)
            .await?
            .filter(|size| index.is_portable && answer.index_bytes + size <= MAX_INDEX_BYTES);
        let car = match size {
            Some(size) => self.0.blobs.open(&index.digest).await?.read(0, size).await?,
            None => {
                let mut part = IndexBuilder::default();
                part.add(
                    location.blob.clone(),
                    [Slice {
                        digest: digest.clone(),
                        offset: location.offset,
                        length: location.length,
                    }],
                );
                part.encode(index.content)?.into()
            }
        };
        answer.index_bytes += car.len() as u64;
        let block = Block::new(codec::CAR, car);
        answer.indexes.insert(*block.cid(), block);
        Ok(())
    }

    /// For each space that has `blob`, its URL, its offset there and its size.
    async fn locations(&self, blob: &Digest, spaces: &[Did]) -> Result<Vec<(Did, Site)>, Fault> {
        let (catalog, mut spaces, mut found) = (&self.0.catalog, spaces.to_vec(), Vec::new());
        if spaces.is_empty() {
            spaces = catalog.holders(blob, MAX_HOLDERS).await?;
            spaces.extend(
                catalog
                    .remote_blobs(blob, MAX_HOLDERS)
                    .await?
                    .into_iter()
                    .map(|remote| remote.space),
            );
        }
        for space in spaces {
            let place = match catalog.holding(&space, blob).await? {
                Some(holding) => {
                    Some(Site { url: self.blob_url(blob), offset: 0, length: holding.size })
                }
                None => catalog.remote_blob(&space, blob).await?.and_then(|remote| {
                    remote.sources.into_iter().next().map(|source| Site {
                        url: source.url,
                        offset: source.offset,
                        length: remote.size,
                    })
                }),
            };
            found.extend(place.map(|place| (space, place)));
        }
        Ok(found)
    }
}

impl Answer {
    fn add(&mut self, claim: Block) {
        self.claims.insert(*claim.cid(), claim);
    }
}
