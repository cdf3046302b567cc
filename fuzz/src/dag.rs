//! The links in a block, and reading UnixFS. Inline blocks give the input its depth.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::FutureExt;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Digest, Link, cbor, codec, put_varint};
use waymark_dag::read::{self, BlockSource, FileReader, Node, Scope, Walk};

use crate::Seed;

struct Nothing;

impl BlockSource for Nothing {
    type Error = Infallible;

    async fn get(&self, _: &Link) -> Result<Option<Bytes>, Infallible> {
        Ok(None)
    }
}

/// Returns whether the whole DAG could be walked.
pub fn check(kind: u8, bytes: &[u8]) -> bool {
    let root =
        inline([codec::DAG_PB, codec::DAG_CBOR, codec::DAG_JSON][usize::from(kind) % 3], bytes);
    if root.codec == codec::DAG_CBOR {
        scan_agrees_with_another_decoder(bytes);
    }
    let explore = async {
        _ = read::resolve(&Nothing, root.clone(), &["a".to_owned(), "0".to_owned()]).await;
        match Node::decode::<Infallible>(&root, &bytes.to_vec().into()) {
            Ok(Node::File(file)) => {
                let whole = collect(FileReader::new(&file, 0..u64::MAX)).await;
                if let Some(whole) = whole {
                    assert_eq!(whole.len() as u64, file.size());
                    let part = collect(FileReader::new(&file, 1..4)).await.unwrap();
                    assert_eq!(part, whole[whole.len().min(1)..whole.len().min(4)]);
                }
            }
            Ok(Node::Directory(folder)) => {
                for entry in read::list(&Nothing, &folder, 100).await.unwrap_or_default().0 {
                    _ = read::child(&Nothing, &folder, &entry.name).await;
                }
            }
            _ => {}
        }
        _ = Walk::new(root.clone(), Scope::Entity(1..4), false).next(&Nothing).await;
        Walk::new(root, Scope::All, true).next(&Nothing).await.is_ok()
    };
    explore.now_or_never().unwrap()
}

async fn collect(mut reader: FileReader) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some(chunk) = reader.next(&Nothing).await.ok()? {
        bytes.extend(chunk);
    }
    Some(bytes)
}

/// A link that the scan missed would be a gap in a DAG that is called complete.
fn scan_agrees_with_another_decoder(bytes: &[u8]) {
    let mut links = 0;
    let scanned = cbor::scan(bytes, 64, |item| links += usize::from(item != cbor::Item::Other));
    if let (Ok(()), Ok(value)) = (scanned, serde_ipld_dagcbor::from_slice::<Ipld>(bytes)) {
        assert_eq!(links, value.iter().filter(|item| matches!(item, Ipld::Link(_))).count());
    }
}

fn inline(codec: u64, bytes: &[u8]) -> Link {
    Link::new(codec, Digest::new(field(0, bytes)).unwrap())
}

fn field(key: u8, bytes: &[u8]) -> Vec<u8> {
    let mut field = vec![key];
    put_varint(&mut field, bytes.len() as u64);
    [&field, bytes].concat()
}

fn pb(links: &[(&str, &Link)], unixfs: &[u8]) -> Vec<u8> {
    let link = |(name, link): &(&str, &Link)| {
        field(0x12, &[field(0x0a, &link.to_bytes()), field(0x12, name.as_bytes())].concat())
    };
    links.iter().flat_map(link).chain(field(0x0a, unixfs)).collect()
}

pub fn seeds() -> Vec<Seed> {
    let leaf = inline(codec::RAW, b"abc");
    let file = pb(&[("", &leaf), ("", &leaf)], b"\x08\x02\x12\x01x\x20\x03\x20\x03");
    let long_file = pb(&[("", &inline(codec::DAG_PB, &file))], b"\x08\x02\x20\x07");
    let folder = pb(&[("a", &inline(codec::DAG_PB, &file))], b"\x08\x01");
    let sharded = b"\x08\x05\x28\x22\x30\x80\x02";
    let shard = pb(
        &[("85", &inline(codec::DAG_PB, &pb(&[("55a", &leaf)], sharded))), ("00b", &leaf)],
        sharded,
    );
    let cid = leaf.digest.to_cid(codec::RAW).unwrap();
    let cbor = Block::dag_cbor(&ipld!({"a": [cid, 1, -1.5, null, Ipld::Bytes(vec![1])]})).unwrap();
    let json = format!(r#"{{"a":[{{"/":"{cid}"}},1,{{"/":{{"bytes":"AQ"}}}}]}}"#);
    vec![(0, long_file), (0, folder), (0, shard), (1, cbor.bytes().to_vec()), (2, json.into())]
}
