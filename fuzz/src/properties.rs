//! The targets' checks on seeded damage to their seeds, and round trips through what we encode.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    convert::Infallible,
};

use bytes::Bytes;
use futures_util::FutureExt;
use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed},
};
use waymark_block::{Block, Link};
use waymark_dag::{
    piece::PieceHasher,
    read::{self, BlockSource, FileReader, Node},
    unixfs::{self, FileWriter, Layout},
};

fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Any bytes, or those that mean something in JSON and YAML.
fn insertion() -> impl Strategy<Value = Vec<u8>> {
    let syntax =
        "{~}~[~]~\"~'~,~:~: ~\\~\\u~\n~  ~\t~-~- ~?~*a~&a~!~|~#~%~/~é~0~1e999~null~{url}~---\n";
    prop_oneof![vec(any::<u8>(), 0..3), select(Vec::from_iter(syntax.split('~').map(Vec::from)))]
}

macro_rules! damaged_seeds {
    ($($module:ident),*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn every_seed_is_accepted() {
                for (position, (kind, bytes)) in crate::$module::seeds().into_iter().enumerate() {
                    assert!(crate::$module::check(kind, &bytes), "seed {position}");
                }
            }

            proptest! {
                #![proptest_config(config(4000))]

                #[test]
                fn holds_after_damage(
                    (kind, mut bytes) in select(crate::$module::seeds()),
                    edits in vec((any::<Index>(), 0..3_usize, insertion()), 1..3),
                ) {
                    for (at, cut, inserted) in edits {
                        let start = at.index(bytes.len() + 1);
                        bytes.splice(start..bytes.len().min(start + cut), inserted);
                    }
                    crate::$module::check(kind, &bytes);
                }
            }
        }
    )*};
}

damaged_seeds!(car, dag, index, ipni, manifest, ucan);

/// The blocks, and the last one, which is the root.
struct Written(HashMap<Link, Bytes>, Block);

impl BlockSource for Written {
    type Error = Infallible;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>, Infallible> {
        Ok(self.0.get(link).cloned())
    }
}

impl Written {
    fn new(blocks: Vec<Block>) -> Self {
        let by_link = blocks.iter().map(|block| (block.cid().into(), block.bytes().clone()));
        Self(by_link.collect(), blocks.last().unwrap().clone())
    }

    fn root(&self) -> Node {
        let root = &self.1;
        Node::decode::<Infallible>(&root.cid().into(), root.bytes()).unwrap()
    }
}

proptest! {
    #![proptest_config(Config { max_shrink_iters: 50, ..config(24) })]

    #[test]
    fn any_range_of_a_file_reads_back(size in 0..800_000_usize, cut: Index, ends: [Index; 2]) {
        let bytes: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
        let mut file = FileWriter::new(Layout::KUBO);
        let mut blocks = Vec::new();
        let (first, second) = bytes.split_at(cut.index(size + 1));
        file.write(first, &mut blocks).and_then(|()| file.write(second, &mut blocks)).unwrap();
        file.finish(&mut blocks).unwrap();
        let written = Written::new(blocks);
        let mut ends = ends.map(|end| end.index(size + 1));
        ends.sort();

        let Node::File(root) = written.root() else { panic!("not a file") };
        let mut reader = FileReader::new(&root, ends[0] as u64..ends[1] as u64);
        let mut read = Vec::new();
        while let Some(chunk) = reader.next(&written).now_or_never().unwrap().unwrap() {
            read.extend_from_slice(&chunk);
        }
        prop_assert!(read == bytes[ends[0]..ends[1]]);
    }

    #[test]
    fn a_flat_or_sharded_folder_lists_what_was_put_in(stem in "[a-fé0-9]{0,3}", count in 990..1010) {
        let names = BTreeSet::from_iter((0..count).map(|number| format!("{stem}{number}")));
        let mut blocks = Vec::new();
        let file = unixfs::write_file(&b"text"[..], &mut blocks).unwrap();
        let entries = BTreeMap::from_iter(names.iter().map(|name| (name.clone(), file)));
        unixfs::write_directory(entries, &mut blocks).unwrap();
        let written = Written::new(blocks);

        let Node::Directory(root) = written.root() else { panic!("not a folder") };
        let (listed, _) = read::list(&written, &root, usize::MAX).now_or_never().unwrap().unwrap();
        prop_assert!(listed.iter().map(|entry| &entry.name).eq(&names));
        let find = |name: &str| read::child(&written, &root, name).now_or_never().unwrap().unwrap();
        prop_assert!(names.iter().step_by(97).all(|name| find(name).is_some()) && find("absent").is_none());
    }

    #[test]
    fn a_piece_does_not_depend_on_how_its_bytes_arrive(bytes in vec(any::<u8>(), 0..2000), step in 1..300_usize) {
        let mut whole = PieceHasher::default();
        let mut parts = PieceHasher::default();
        whole.update(&bytes);
        bytes.chunks(step).for_each(|part| parts.update(part));
        prop_assert_eq!(whole.finish(), parts.finish());
    }
}
