//! Indexes: whatever is proven is true.

use ipld_core::ipld;
use waymark_block::{Block, Digest, Hasher, codec};
use waymark_dag::{Holdings, InMemory, Location, Policy, car, verify};

use crate::Seed;

const SHARD: &[u8] = b"one, two, three";

/// The input is the index's shard list, its root, or the list of a rootless index.
/// Returns whether it was accepted.
pub fn check(kind: u8, bytes: &[u8]) -> bool {
    let given = Block::new(codec::DAG_CBOR, bytes.to_vec());
    let (root, list) = match kind % 3 {
        0 => (root_of(&given), given),
        1 => (given, list()),
        _ => (rootless_of(&given), given),
    };
    let archive = car::encode(&[*root.cid()], [&root, &list]).unwrap();
    let mut held = InMemory::default();
    let [_, digest] = [SHARD.to_vec(), archive].map(|blob| held.add(blob));
    let Ok(index) = verify(&digest, None, &held, &Policy::default()) else { return false };
    assert!(index.slices().is_sorted_by(|a, b| a.0.digest < b.0.digest));
    for (slice, _) in index.slices() {
        let Location { blob, offset, length } = index.locate(&slice.digest).unwrap();
        assert!(Hasher::check(&slice.digest, &held.read(&blob, offset, length).unwrap()).unwrap());
    }
    let content = Digest::of(&index.content());
    let has_root = content.inline_content().is_some() || index.locate(&content).is_some();
    assert!(has_root != index.is_rootless());
    true
}

fn root_of(list: &Block) -> Block {
    let content = Block::new(codec::RAW, "one");
    Block::dag_cbor(
        &ipld!({"index/sharded/dag@0.1": {"content": content.cid(), "shards": [list.cid()]}}),
    )
    .unwrap()
}

fn rootless_of(list: &Block) -> Block {
    Block::dag_cbor(&ipld!({"index/sharded/dag@0.1": {"shards": [list.cid()]}})).unwrap()
}

fn inclusive_list() -> Block {
    let of = |text: &str| Digest::sha256(text.as_bytes());
    let slices = [(of("one"), (0, 2)), (of("two"), (5, 7)), (of(""), (0, -1))];
    Block::dag_cbor(&(Digest::sha256(SHARD), slices)).unwrap()
}

fn list() -> Block {
    let of = |text: &str| Digest::sha256(text.as_bytes());
    let inline = Digest::new(&b"\x00\x02ee"[..]).unwrap();
    let whole = (Digest::sha256(SHARD), 0, SHARD.len());
    let slices =
        ((of("one"), (0, 3)), (of("two"), 5, 3), (of(""), (15, 0)), (inline, 13, 2), whole);
    Block::dag_cbor(&(Digest::sha256(SHARD), slices)).unwrap()
}

pub fn seeds() -> Vec<Seed> {
    vec![
        (0, list().bytes().to_vec()),
        (1, root_of(&list()).bytes().to_vec()),
        (2, inclusive_list().bytes().to_vec()),
    ]
}
