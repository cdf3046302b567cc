//! CARs, links and digests.

use waymark_block::{Block, Cid, Digest, Hasher, Link, codec};
use waymark_dag::car::{self, CarReader};

use crate::Seed;

/// Returns whether the input was accepted.
pub fn check(kind: u8, bytes: &[u8]) -> bool {
    match kind % 3 {
        0 => archive(bytes),
        1 => link(Link::from_bytes(&bytes.to_vec().into()).ok().inspect(|link| {
            assert_eq!(
                link.digest.as_bytes(),
                &bytes[bytes.len() - link.digest.as_bytes().len()..]
            );
        })),
        _ => {
            let text = String::from_utf8_lossy(bytes);
            if let Ok(digest) = text.parse::<Digest>() {
                _ = Hasher::check(&digest, bytes);
            }
            link(text.parse().ok())
        }
    }
}

fn archive(bytes: &[u8]) -> bool {
    let Ok(mut reader) = CarReader::new(bytes, 1 << 20) else { return false };
    let mut blocks = Vec::new();
    while let Ok(Some(block)) = reader.next_block() {
        assert!(bytes[..reader.position() as usize].ends_with(block.bytes()));
        assert!(Hasher::check(&Digest::of(block.cid()), block.bytes()).unwrap());
        blocks.push(block);
    }
    let written = car::encode(reader.roots(), &blocks).unwrap();
    let mut again = CarReader::new(&written[..], 1 << 20).unwrap();
    assert_eq!(Vec::from_iter(std::iter::from_fn(|| again.next_block().unwrap())), blocks);
    !blocks.is_empty()
}

fn link(link: Option<Link>) -> bool {
    let Some(link) = link else { return false };
    assert_eq!(Link::from_bytes(&link.to_bytes().into()).unwrap(), link);
    if let Ok(cid) = link.to_cid() {
        assert_eq!(Link::from(&cid), link);
        assert_eq!(link.to_string().parse::<Link>().unwrap(), link);
    }
    true
}

pub fn seeds() -> Vec<Seed> {
    let inline = Block::checked("bafkqaalb".parse().unwrap(), "a").unwrap();
    let hashed = Block::new(codec::DAG_PB, "text");
    let v0 = Cid::new_v0(*hashed.cid().hash()).unwrap();
    let v1 = car::encode(&[*hashed.cid()], [&inline, &hashed]).unwrap();
    let fields = [0, 0, 53, v1.len() as u64, 0].map(u64::to_le_bytes).concat();
    let v2 = [b"\x0a\xa1\x67version\x02", &fields[..], &[0; 2], &v1].concat();
    let links = [*inline.cid(), *hashed.cid(), v0].into_iter();
    let links = links.flat_map(|cid| [(1, cid.to_bytes()), (2, cid.to_string().into())]);
    links.chain([(0, v1), (0, v2)]).collect()
}
