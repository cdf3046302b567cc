//! Index verification against blobs in memory.
#![allow(clippy::unwrap_used, clippy::panic)]

use std::{
    cell::RefCell,
    collections::HashMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use ipld_core::{ipld, ipld::Ipld};
use proptest::{prelude::*, test_runner::RngSeed};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{
    Holdings, IndexBuilder, IndexError, Location, Policy, SharedBlob, Slice, VerifiedIndex, car,
    unixfs, verify,
};

#[derive(Default)]
struct Space {
    blobs: HashMap<Digest, Bytes>,
    published: HashMap<Digest, Location>,
    policy: Policy,
    bytes_read: Arc<AtomicU64>,
    shares: bool,
    proven: Vec<Slice>,
    prepared: RefCell<Vec<Vec<Digest>>>,
}

struct Shared(Bytes, Arc<AtomicU64>);

impl SharedBlob for Shared {
    fn fill(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.1.fetch_add(buffer.len() as u64, Relaxed);
        buffer.copy_from_slice(&self.0[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

impl Holdings for Space {
    fn prepare(&self, blobs: &mut dyn Iterator<Item = &Digest>) -> io::Result<()> {
        self.prepared.borrow_mut().push(blobs.cloned().collect());
        Ok(())
    }

    fn size(&self, blob: &Digest) -> io::Result<Option<u64>> {
        Ok(self.blobs.get(blob).map(|bytes| bytes.len() as u64))
    }

    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        self.bytes_read.fetch_add(length, Relaxed);
        Ok(self.blobs[blob].slice(offset as usize..(offset + length) as usize))
    }

    fn share(&self, shard: &Digest) -> io::Result<Option<Arc<dyn SharedBlob>>> {
        Ok(self
            .shares
            .then(|| Arc::new(Shared(self.blobs[shard].clone(), self.bytes_read.clone())) as _))
    }

    fn is_proven(&self, _: &Digest, slice: &Slice) -> io::Result<bool> {
        Ok(self.proven.contains(slice))
    }

    fn published(&self, block: &Digest) -> io::Result<Option<Location>> {
        Ok(self.published.get(block).cloned())
    }
}

impl Space {
    fn store(&mut self, bytes: impl Into<Bytes>) -> Digest {
        let bytes = bytes.into();
        let digest = Digest::sha256(&bytes);
        self.blobs.insert(digest.clone(), bytes);
        digest
    }

    /// Stores the blocks end to end, which is no CAR.
    fn pack(&mut self, blocks: &[&Block]) -> (Digest, Vec<Slice>) {
        let (mut blob, mut slices) = (Vec::new(), Vec::new());
        for block in blocks {
            let (offset, length) = (blob.len() as u64, block.bytes().len() as u64);
            slices.push(Slice { digest: Digest::of(block.cid()), offset, length });
            blob.extend_from_slice(block.bytes());
        }
        (self.store(blob), slices)
    }

    fn verify_car(&mut self, car: Vec<u8>) -> Result<VerifiedIndex, IndexError> {
        let index = self.store(car);
        verify(&index, None, self, &self.policy)
    }

    fn verify(
        &mut self,
        content: &Cid,
        (shard, slices): (Digest, Vec<Slice>),
    ) -> Result<VerifiedIndex, IndexError> {
        let mut index = IndexBuilder::default();
        index.add(shard, slices);
        self.verify_car(index.encode(*content).unwrap())
    }

    fn verify_blocks(&mut self, blocks: &[&Block]) -> Result<VerifiedIndex, IndexError> {
        let shard = self.pack(blocks);
        self.verify(blocks[0].cid(), shard)
    }

    fn publish(&mut self, blocks: &[&Block]) {
        let (blob, slices) = self.pack(blocks);
        for Slice { digest, offset, length } in slices {
            self.published.insert(digest, Location { blob: blob.clone(), offset, length });
        }
    }
}

fn raw(text: &str) -> Block {
    Block::new(codec::RAW, text.to_owned())
}

fn node(children: &[&Block]) -> Block {
    Block::dag_cbor(&children.iter().map(|child| *child.cid()).collect::<Vec<_>>()).unwrap()
}

fn index_car(content: &Cid, lists: &[&Block], bundled: &[&Block]) -> Vec<u8> {
    let lists: Vec<Ipld> = lists.iter().map(|list| list.cid().into()).collect();
    let root =
        Block::dag_cbor(&ipld!({"index/sharded/dag@0.1": {"content": *content, "shards": lists}}))
            .unwrap();
    car::encode(&[*root.cid()], bundled.iter().copied().chain([&root])).unwrap()
}

#[track_caller]
fn assert_missing(verdict: Result<VerifiedIndex, IndexError>, block: &Block) {
    match verdict {
        Err(IndexError::Incomplete { missing, .. }) => assert_eq!(missing, block.cid().into()),
        other => panic!("{other:?}"),
    }
}

#[track_caller]
fn assert_over(verdict: Result<VerifiedIndex, IndexError>, expected: &str) {
    assert!(
        matches!(verdict, Err(IndexError::OverLimit { limit, .. }) if limit == expected),
        "{verdict:?}"
    );
}

#[test]
fn names_the_linked_lists_together_and_then_the_shards() {
    let mut space = Space::default();
    let blocks = [raw("one"), raw("two"), raw("three")];
    let mut shards = Vec::new();
    let mut lists = Vec::new();
    for block in &blocks {
        let shard = space.store(block.bytes().clone());
        let name = Ipld::from(shard.as_bytes());
        let slice = ipld!([name.clone(), [0, block.bytes().len()]]);
        lists.push(Block::dag_cbor(&ipld!([name, [slice]])).unwrap());
        shards.push(shard);
    }
    let mut linked: Vec<_> =
        lists[1..].iter().map(|list| space.store(list.bytes().clone())).collect();
    let car = index_car(blocks[0].cid(), &lists.iter().collect::<Vec<_>>(), &[&lists[0]]);
    space.verify_car(car).unwrap();

    linked.sort();
    shards.sort();
    assert_eq!(space.prepared.take(), [linked, shards]);
}

#[test]
fn follows_links_through_all_three_codecs() {
    let mut blocks: Vec<Block> = Vec::new();
    let file = unixfs::write_file(&b"leaf"[..], &mut blocks).unwrap();
    let folder = unixfs::write_directory([("a".to_owned(), file)].into(), &mut blocks).unwrap();
    let json = Block::new(codec::DAG_JSON, format!(r#"{{"x":[{{"/":"{}"}}]}}"#, folder.cid));
    let all = [&node(&[&json]), &json, &blocks[1], &blocks[0]];
    assert_eq!(Space::default().verify_blocks(&all).unwrap().slices().len(), 4);
    for kept in 1..4 {
        assert_missing(Space::default().verify_blocks(&all[..kept]), all[kept]);
    }
}

#[test]
fn inline_blocks_count_and_their_links_are_followed() {
    let (left, right) = (raw("left"), raw("right"));
    let inner = node(&[&left, &right]);
    let length = inner.bytes().len() as u8;
    assert!(length > 64);
    let inline_link =
        [&[0xd8, 42, 0x58, length + 5, 0, 1, 0x71, 0, length][..], inner.bytes()].concat();
    let root = Block::new(codec::DAG_CBOR, inline_link);
    Space::default().verify_blocks(&[&root, &left, &right]).unwrap();
    assert_missing(Space::default().verify_blocks(&[&root, &left]), &right);
}

#[test]
fn inline_slices_are_proven_but_not_kept() {
    let (mut space, root) = (Space::default(), raw("abc"));
    let (shard, mut slices) = space.pack(&[&root]);
    slices.push(Slice { digest: Digest::new(&b"\x00\x02bc"[..]).unwrap(), offset: 1, length: 2 });
    assert_eq!(
        space.verify(root.cid(), (shard.clone(), slices.clone())).unwrap().slices().len(),
        1
    );
    slices[1].offset = 0;
    assert!(matches!(
        space.verify(root.cid(), (shard, slices)),
        Err(IndexError::SliceMismatch { .. })
    ));
}

#[test]
fn a_published_block_counts_but_does_not_vouch_for_its_children() {
    let leaf = raw("leaf");
    let middle = node(&[&leaf]);
    let root = node(&[&middle]);
    let mut space = Space::default();
    space.publish(&[&middle]);
    assert_missing(space.verify_blocks(&[&root]), &leaf);
    space.publish(&[&leaf]);
    assert_eq!(space.verify_blocks(&[&root]).unwrap().slices().len(), 1);
}

#[test]
fn one_digest_under_two_codecs_is_walked_as_both() {
    let leaf = raw("leaf");
    let linking = node(&[&leaf]);
    let opaque = Block::new(codec::RAW, linking.bytes().clone());
    assert_missing(Space::default().verify_blocks(&[&node(&[&opaque, &linking]), &linking]), &leaf);
}

#[test]
fn deep_and_much_shared_dags_are_walked_once_without_recursion() {
    let mut blocks = vec![raw("bottom")];
    for _ in 0..50_000 {
        let below = blocks.last().unwrap();
        blocks.push(node(&[below, below]));
    }
    let top_first: Vec<&Block> = blocks.iter().rev().collect();
    assert_eq!(Space::default().verify_blocks(&top_first).unwrap().slices().len(), 50_001);
}

#[test]
fn allowing_partial_dags_relaxes_nothing_else() {
    let root = node(&[&raw("absent")]);
    let mut space = Space::default();
    space.policy.allow_partial_dags = true;
    space.verify_blocks(&[&root]).unwrap();
    let (shard, mut slices) = space.pack(&[&root]);
    slices[0].length -= 1;
    assert!(matches!(
        space.verify(root.cid(), (shard.clone(), slices)),
        Err(IndexError::SliceMismatch { .. })
    ));
    assert!(matches!(space.verify(root.cid(), (shard, vec![])), Err(IndexError::Empty(_))));
}

#[test]
fn reads_both_slice_forms_bundled_or_stored() {
    let (mut space, leaf) = (Space::default(), raw("leaf"));
    let root = node(&[&leaf]);
    let (shard, slices) = space.pack(&[&root, &leaf]);
    let flat = Block::dag_cbor(&(&shard, [(&slices[0].digest, 0, slices[0].length)])).unwrap();
    let nested = Block::dag_cbor(&(&shard, [(&slices[1].digest, (slices[1].offset, 4))])).unwrap();
    let car = index_car(root.cid(), &[&flat, &nested, &flat], &[&flat]);
    assert!(matches!(space.verify_car(car.clone()), Err(IndexError::ShardListNotFound(_))));
    space.store(nested.bytes().clone());
    let verified = space.verify_car(car).unwrap();
    assert_eq!((verified.shards(), verified.slices().len()), (&[shard][..], 2));
}

#[test]
fn a_shard_is_read_once_and_its_own_name_is_no_excuse() {
    let blocks: Vec<Block> =
        (0..5).map(|fill| Block::new(codec::RAW, vec![fill; 700_001])).collect();
    for (shares, known) in [(false, 0), (true, 0), (true, 3)] {
        let mut space = Space { shares, ..Space::default() };
        let (shard, mut slices) = space.pack(&blocks.iter().collect::<Vec<_>>());
        space.proven = slices[..known].to_vec();
        slices.push(Slice { digest: shard.clone(), offset: 0, length: 3_500_005 });
        space.verify(blocks[0].cid(), (shard.clone(), slices.clone())).unwrap();
        let unproven = (5 - known as u64) * 700_001;
        assert!((unproven..unproven + 1000).contains(&space.bytes_read.load(Relaxed)));
        slices[5].length -= 1;
        assert!(matches!(
            space.verify(blocks[0].cid(), (shard, slices)),
            Err(IndexError::SliceMismatch { .. })
        ));
    }
}

#[test]
fn each_limit_refuses_by_name() {
    let leaf = raw("leaf");
    let root = Block::dag_cbor(&ipld!([[*leaf.cid()]])).unwrap();
    let with = |tighten: fn(&mut Policy)| {
        let mut space = Space::default();
        tighten(&mut space.policy);
        let (shard, mut slices) = space.pack(&[&root, &leaf]);
        slices.push(Slice { digest: shard.clone(), offset: 0, length: slices[0].length + 4 });
        space.verify(root.cid(), (shard, slices))
    };
    with(|_| {}).unwrap();
    assert_over(with(|policy| policy.limits.index_bytes = 100), "max-index-size");
    assert_over(with(|policy| policy.limits.slices = 2), "max-slices");
    assert_over(with(|policy| policy.limits.shards = 0), "max-shards");
    assert_over(with(|policy| policy.limits.coverage = 1), "max-coverage");
    assert_over(with(|policy| policy.limits.overlap = 1), "max-overlap");
    assert_over(with(|policy| policy.limits.node_bytes = 10), "max-node-size");
    assert_over(with(|policy| policy.limits.nesting = 1), "max-nesting");
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Edges cluster on multiples of 1 MiB, where the reads are cut.
    #[test]
    fn the_verdict_is_that_of_hashing_each_slice_alone(
        edges in prop::collection::vec((0..4u64, 0..3u64, 0..4u64, 0..3u64), 1..6),
        victim: prop::sample::Index,
        (shift, stretch) in (-1..=1i64, -1..=1i64),
        shares: bool,
    ) {
        let blob: Vec<u8> = (0..=250).collect::<Vec<u8>>().repeat(12_533)[..3 << 20].to_vec();
        let edge = |mebibytes: u64, nudge: u64| ((mebibytes << 20) + nudge).saturating_sub(1).min(3 << 20);
        let mut slices: Vec<Slice> = edges.iter().map(|&(a, b, c, d)| {
            let (start, end) = (edge(a, b).min(edge(c, d)), edge(a, b).max(edge(c, d)));
            Slice { digest: Digest::sha256(&blob[start as usize..end as usize]), offset: start, length: end - start }
        }).collect();
        let victim = victim.get_mut(&mut slices);
        victim.offset = victim.offset.wrapping_add_signed(shift);
        victim.length = victim.length.wrapping_add_signed(stretch);
        let bytes = blob.get(victim.offset as usize..).and_then(|rest| rest.get(..victim.length as usize));
        let (is_true, victim) = (bytes.is_some_and(|bytes| Digest::sha256(bytes) == victim.digest), victim.clone());

        let mut space = Space { shares, ..Space::default() };
        space.policy.allow_partial_dags = true;
        let shard = space.store(blob);
        match space.verify(raw("any").cid(), (shard, slices)) {
            Ok(_) => prop_assert!(is_true),
            Err(IndexError::SliceMismatch { slice, .. } | IndexError::SliceOutOfBounds { slice, .. }) => {
                prop_assert!(!is_true);
                prop_assert_eq!(slice, victim);
            }
            Err(other) => panic!("{other}"),
        }
    }

    #[test]
    fn a_damaged_shard_list_never_yields_a_false_slice(position: prop::sample::Index, flip in 1..=255u8) {
        let (mut space, leaf) = (Space::default(), raw("leaf"));
        let (shard, slices) = space.pack(&[&leaf]);
        let mut list = Block::dag_cbor(&(&shard, [(&slices[0].digest, (0, 4))])).unwrap().bytes().to_vec();
        *position.get_mut(&mut list) ^= flip;
        let list = Block::new(codec::DAG_CBOR, list);
        if let Ok(verified) = space.verify_car(index_car(leaf.cid(), &[&list], &[&list])) {
            prop_assert_eq!(&verified.slices()[0].0, &slices[0]);
        }
    }
}
