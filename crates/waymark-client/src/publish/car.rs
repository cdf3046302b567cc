//! Publishes the DAGs inside a CAR. Each root is an upload of its own, of the blocks that it reaches.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use tempfile::NamedTempFile;
use waymark_block::{Cid, Digest};
use waymark_dag::{
    Slice,
    unixfs::{BlockSink, Profile},
};

use super::{
    Event, PublishOptions, Published, ShardWriter,
    car_reading::{rootless, unreadable},
    paths::refuse_private,
    whole_slice,
};
use crate::{
    Agent, Client, Error, Result,
    files::blocking,
    pile::{Contents, Pile},
};

/// A CAR whose every block has been checked against its CID.
#[derive(Debug, Clone)]
pub struct Car {
    name: PathBuf,
    pile: Arc<Pile>,
    /// A pipe can be read only once, so it is copied.
    _copy: Option<Arc<NamedTempFile>>,
}

/// The blocks of a CAR that are under none of the roots that are published.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Unreached {
    /// How many there are.
    pub count: usize,
    /// Their bytes.
    pub bytes: u64,
    /// The first [`Unreached::MAX_NAMED`] of them.
    pub first: Vec<Cid>,
}

impl Unreached {
    /// How many are named.
    pub const MAX_NAMED: usize = 100;
}

impl PublishOptions {
    /// Whether the file at `path` is read as a CAR, whose own DAG is published.
    pub fn reads_as_car(&self, path: &Path) -> bool {
        let is_named_car =
            path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("car"));
        self.car.unwrap_or(is_named_car && !self.wrap && !path.is_dir())
    }

    /// Refuses a layout for the CAR at `path`, on which it could have no effect.
    pub fn check_for_car(&self, path: &Path) -> Result<()> {
        if self.layout == Profile::default() {
            return Ok(());
        }
        Err(Error::file(path, "a CAR has its own CIDs; leave out --layout, or give --no-car"))
    }
}

impl Car {
    /// Reads all of the file, and so blocks.
    pub fn open(path: &Path) -> Result<Self> {
        refuse_private(path)?;
        let failed = |error| Error::file(path, error);
        let metadata = fs::metadata(path).map_err(failed)?;
        if metadata.is_dir() {
            return Err(Error::file(
                path,
                "it is a folder; `waymark import` takes folders of CARs",
            ));
        }
        let mut copy = None;
        if !metadata.is_file() {
            let copy = copy.insert(NamedTempFile::new()?);
            io::copy(&mut File::open(path).map_err(failed)?, copy).map_err(failed)?;
        }
        let mut contents = Contents::new(copy.as_ref().map_or(path, NamedTempFile::path));
        contents.read(drop).map_err(|error| unreadable(path, &error))?;
        let pile = Arc::new(Pile::of(vec![contents]));
        Ok(Self { name: path.to_owned(), pile, _copy: copy.map(Arc::new) })
    }

    /// The roots to publish: the `chosen` one, which may be any of its blocks, or else all that its
    /// header names. There is at least one.
    pub fn roots(&self, chosen: Option<Cid>) -> Result<Vec<Cid>> {
        let named = &self.contents().roots;
        match chosen {
            None if named.is_empty() => Err(rootless(&self.name)),
            None => Ok(named.clone()),
            Some(root) if named.contains(&root) || self.pile.find(&Digest::of(&root)).is_some() => {
                Ok(vec![root])
            }
            Some(root) => {
                let named = Vec::from_iter(named.iter().take(10).map(Cid::to_string)).join(", ");
                let reason =
                    format!("it has no block {root}; the roots that it names are [{named}]");
                Err(Error::file(&self.name, reason))
            }
        }
    }

    /// What publishing `roots` leaves out. It reads the file again, and so blocks.
    pub fn unreached(&self, roots: &[Cid]) -> Result<Unreached> {
        let mut unreached = Unreached::default();
        let mut reached = HashSet::new();
        for root in roots {
            let reach = self.pile.reach(root)?;
            if reach.is_opaque {
                return Ok(unreached);
            }
            reached.extend(reach.blocks);
        }
        for (_, entry) in self.pile.blocks_of(0).filter(|(block, _)| !reached.contains(block)) {
            unreached.count += 1;
            unreached.bytes += entry.length;
            if unreached.first.len() < Unreached::MAX_NAMED {
                unreached.first.extend(entry.link.to_cid());
            }
        }
        Ok(unreached)
    }

    /// Gives `sink` the blocks under the first root, and returns that root.
    pub(super) fn write_first(&self, sink: &mut impl BlockSink) -> Result<Cid> {
        let root = self.roots(None)?[0];
        self.write(root, sink, &drop)?;
        Ok(root)
    }

    /// The slice that spans the CAR, and those of the blocks under `root`.
    pub(super) fn slices(&self, root: Cid) -> Result<(Slice, Vec<Slice>)> {
        let Contents { path, padding, .. } = self.contents();
        let hash = || {
            let file = File::open(path)?;
            let length = file.metadata()?.len().saturating_sub(*padding);
            whole_slice(file.take(length))
        };
        let whole = hash().map_err(|error| Error::file(&self.name, error))?;
        Ok((whole, self.pile.slices(0, &self.pile.reach(&root)?)))
    }

    /// It keeps the order of the file, so a CAR of one DAG is stored as the same shard again.
    fn write(&self, root: Cid, sink: &mut impl BlockSink, observer: &dyn Fn(Event)) -> Result<()> {
        let reach = self.pile.reach(&root)?;
        let mut places = Vec::new();
        if reach.is_opaque {
            places.extend(self.pile.blocks_of(0).flat_map(|(block, _)| self.pile.copies(block)));
        } else {
            places.extend(reach.blocks.iter().flat_map(|block| self.pile.copies(*block)));
        }
        places.sort();
        observer(Event::Measured(places.iter().map(|place| self.pile.entry(*place).length).sum()));
        let mut reader = self.pile.reader();
        for place in places {
            sink.put(reader.read(place)?)?;
        }
        Ok(())
    }

    fn contents(&self) -> &Contents {
        &self.pile.cars()[0]
    }
}

impl Client {
    /// Publishes the blocks of `car` that are under `root`, as one upload.
    pub async fn publish_root(
        &self,
        agent: &Agent,
        car: &Car,
        root: Cid,
        options: PublishOptions,
    ) -> Result<Published> {
        let car = car.clone();
        let observer = Arc::clone(&options.observer);
        let encode = move |shards: &mut ShardWriter| {
            car.write(root, shards, &*observer)?;
            Ok(root)
        };
        self.publish_blocks(agent, options, encode).await
    }
}

/// [`Car::open`], off the async threads.
pub(super) async fn open(path: &Path) -> Result<Car> {
    let path = path.to_owned();
    blocking(move || Car::open(&path)).await
}
