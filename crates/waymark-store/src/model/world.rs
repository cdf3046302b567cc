//! The few spaces, blobs, indexes and entities of one run. They are few so that writes collide.

use bytes::Bytes;
use fastrand::Rng;
use waymark_block::{Cid, Digest, codec};
use waymark_dag::{InMemory, IndexBuilder, Policy, Slice, VerifiedIndex, piece::Commitment};
use waymark_manifest::entity::{Edit, History, Pi, Version};
use waymark_ucan::{Capability, Dialect, Did, Signer, Task, TokenId, v09::Token};

use crate::{
    entries,
    fixtures::{block, digest, space},
};

/// Blocks that are numbered from here on are in no small shard.
pub(super) const SMALL_BLOCKS: u64 = 6;
/// Enough to be stored ahead of its commit.
const LARGE_SHARD_BLOCKS: u64 = 1100;
pub(super) const INDEXERS: [&str; 2] = ["http://127.0.0.1:1", "http://127.0.0.1:2"];
pub(super) const PIECES: [Commitment; 2] = [Commitment([1; 32]), Commitment([2; 32])];

pub(super) struct World {
    pub(super) spaces: Vec<Did>,
    pub(super) tokens: Vec<TokenId>,
    pub(super) pis: Vec<Pi>,
    /// Of content and uploads. Two are spellings of one CID.
    pub(super) roots: Vec<Cid>,
    pub(super) contents: Vec<Content>,
    /// One for each version, with the history that ends in it.
    pub(super) versions: Vec<(Content, History)>,
    /// Each shard and index of `contents`, with its size.
    pub(super) blobs: Vec<(Digest, u64)>,
}

/// An index, and all that proves it.
pub(super) struct Content {
    pub(super) index: Digest,
    pub(super) root: Cid,
    /// Its shards and itself, with their sizes.
    pub(super) blobs: Vec<(Digest, u64)>,
    pub(super) chunks: Vec<Cid>,
    held: InMemory,
}

impl World {
    pub(super) fn new(random: &mut Rng) -> Self {
        let folder = Cid::new_v1(codec::DAG_PB, *block(1).cid().hash());
        let roots = vec![*block(0).cid(), folder, Cid::new_v0(*folder.hash()).unwrap()];
        let shards = [0..2, 1..4, 3..SMALL_BLOCKS, 0..LARGE_SHARD_BLOCKS];
        let shards = shards.map(|numbers| numbers.map(|n| block(n).bytes().clone()).collect());
        let [first, second, third, large]: &[Vec<Bytes>; 4] = &shards;
        let contents = vec![
            Content::new(roots[0], &[first]),
            Content::new(roots[0], &[first, second]),
            Content::new(roots[0], &[first, third]),
            Content::new(roots[1], &[second, third]),
            Content::new(roots[2], &[second]),
            Content::new(roots[0], &[large]),
        ];
        let pis: Vec<Pi> = (0..3).map(|number| Pi::new(number, [0; 10])).collect();
        let versions = pis.iter().flat_map(|pi| histories(pi, &pis, random)).map(|history| {
            let newest = history.newest();
            (Content::new(newest.cid(), &[&vec![newest.block().bytes().clone()]]), history)
        });
        let mut blobs: Vec<_> = contents.iter().flat_map(|content| content.blobs.clone()).collect();
        blobs.sort();
        blobs.dedup();
        Self {
            spaces: (1..=3).map(space).collect(),
            tokens: (1..=3).map(token).collect(),
            versions: versions.collect(),
            pis,
            roots,
            contents,
            blobs,
        }
    }

    pub(super) fn all_contents(&self) -> impl Iterator<Item = &Content> {
        self.contents.iter().chain(self.versions.iter().map(|(content, _)| content))
    }

    /// Blocks that many, one and no indexes list.
    pub(super) fn blocks(&self) -> Vec<Digest> {
        (0..=SMALL_BLOCKS).chain([LARGE_SHARD_BLOCKS]).map(digest).collect()
    }
}

impl Content {
    fn new(root: Cid, shards: &[&Vec<Bytes>]) -> Self {
        let mut builder = IndexBuilder::default();
        let mut held = InMemory::default();
        let mut blobs = Vec::new();
        for blocks in shards {
            let mut slices = Vec::new();
            let mut offset = 0;
            for bytes in *blocks {
                let length = bytes.len() as u64;
                slices.push(Slice { digest: Digest::sha256(bytes), offset, length });
                offset += length;
            }
            let shard = held.add(blocks.concat());
            builder.add(shard.clone(), slices);
            blobs.push((shard, offset));
        }
        let archive = builder.encode(root).unwrap();
        let size = archive.len() as u64;
        let index = held.add(archive);
        blobs.push((index.clone(), size));
        let mut content = Self { index, root, blobs, chunks: Vec::new(), held };
        let proven = content.prove();
        content.chunks = entries::chunks(&proven).map(|chunk| *chunk.unwrap().cid()).collect();
        content
    }

    pub(super) fn prove(&self) -> VerifiedIndex {
        let mut policy = Policy::default();
        policy.allow_partial_dags = true;
        waymark_dag::verify(&self.index, None, &self.held, &policy).unwrap()
    }
}

/// A line of three versions with a rival to the first two. Children are drawn at random, so that
/// some would make cycles.
fn histories(pi: &Pi, all: &[Pi], random: &mut Rng) -> Vec<History> {
    let mut after = |earlier: Option<&Version>| {
        let mut edit = Edit::default();
        edit.components.insert("body".to_owned(), *block(random.u64(..)).cid());
        edit.label = random.bool().then(|| random.u8(..).to_string());
        let before = earlier.map_or(&[][..], |earlier| earlier.manifest().children());
        for other in all.iter().filter(|other| *other != pi) {
            match (before.contains(other), random.bool()) {
                (true, true) => edit.children_remove.push(other.clone()),
                (false, true) => edit.children_add.push(other.clone()),
                (_, false) => {}
            }
        }
        match earlier {
            Some(earlier) => earlier.next(edit, 0).unwrap(),
            None => Version::first(pi.clone(), edit, 0).unwrap(),
        }
    };
    let first = after(None);
    let second = after(Some(&first));
    let mut whole = History::new(after(Some(&second)));
    whole.extend_back(second.clone()).unwrap();
    whole.extend_back(first.clone()).unwrap();
    let alone = [after(None), after(Some(&first)), first, second];
    alone.into_iter().map(History::new).chain([whole]).collect()
}

fn token(number: u8) -> TokenId {
    let signer = Signer::from_seed([number; 32]);
    let task = Task::new(signer.did(), Capability::new("upload/list", signer.did()));
    Token::decode(&Dialect::V09.sign(task, &signer).unwrap().block).unwrap().id()
}
