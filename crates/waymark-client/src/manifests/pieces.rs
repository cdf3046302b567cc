//! Publishes a dataset's pieces, once it is known that the service has room for them all.

use std::{
    cmp::Reverse,
    fs::File,
    io::Write,
    path::{Path, PathBuf},
};

use ipld_core::ipld;
use waymark_block::{Block, Cid};
use waymark_dag::{IndexBuilder, Slice, car, unixfs};

use super::VerifiedPiece;
use crate::{
    Agent, Client, Error, Published, Result,
    capabilities::{car_link, field},
    files::blocking,
    publish::survey_car,
};

/// A CAR that is to be one blob.
struct Surveyed {
    /// What to call it.
    path: PathBuf,
    root: Cid,
    whole: Slice,
    blocks: Vec<Slice>,
}

impl Client {
    /// Stores a piece exactly as it is, advertises its blocks, and has the service prove its commitment.
    pub async fn publish_piece(&self, agent: &Agent, piece: &VerifiedPiece) -> Result<Published> {
        self.send_piece(agent, Surveyed::of_piece(piece).await?, piece.piece_cid).await
    }

    /// As [`Client::publish_piece`] for each. It sends nothing unless all of them, and the file
    /// `manifest` that is to follow, are within `max-blob-size` and the space's quota.
    pub async fn publish_pieces(
        &self,
        agent: &Agent,
        pieces: &[VerifiedPiece],
        manifest: &Path,
    ) -> Result<Vec<Published>> {
        let mut cars = Vec::new();
        for piece in pieces {
            cars.push(Surveyed::of_piece(piece).await?);
        }
        let manifest = manifest.to_owned();
        let manifest = blocking(move || Surveyed::of_file(manifest)).await?;
        self.require_room(agent, cars.iter().chain([&manifest]).collect()).await?;
        let mut published = Vec::new();
        for (car, piece) in cars.into_iter().zip(pieces) {
            published.push(self.send_piece(agent, car, piece.piece_cid).await?);
        }
        Ok(published)
    }

    /// An allocation reserves nothing. It tells whether a blob would be taken, and whether it is needed.
    async fn require_room(&self, agent: &Agent, mut cars: Vec<&Surveyed>) -> Result<()> {
        cars.sort_by_key(|car| Reverse(car.whole.length));
        let mut bytes = 0;
        let mut slices = 0;
        for car in cars {
            let allocated = self.allocate(agent, &car.whole.digest, car.whole.length).await;
            if allocated.map_err(|error| car.explain(error))?.is_some() {
                bytes += car.whole.length + car.index().encode(car.root)?.len() as u64;
                slices += car.blocks.len() as u64 + 1;
            }
        }
        let usage = match self.usage(agent).await {
            Ok(usage) => usage,
            // An agent may have the right to publish, and none to ask this.
            Err(Error::Refused { .. } | Error::Usage(_)) => return Ok(()),
            Err(error) => return Err(error),
        };
        for (unit, needed, used, quota) in [
            ("bytes", bytes, usage.bytes, usage.quota.bytes),
            ("slices", slices, usage.slices, usage.quota.slices),
        ] {
            if let Some(quota) = quota
                && needed > quota.saturating_sub(used)
            {
                let message = format!(
                    "the dataset needs {needed} more {unit}, \
                     and the space has used {used} of its max-space-{unit} of {quota}; \
                     nothing was sent; remove something, or ask the operator for more"
                );
                return Err(Error::refused(ipld!({"name": "QuotaExceeded", "message": message})));
            }
        }
        Ok(())
    }

    async fn send_piece(&self, agent: &Agent, car: Surveyed, piece: Cid) -> Result<Published> {
        let Slice { digest, length, .. } = car.whole.clone();
        self.add_file(agent, &digest, length, &car.path).await?;
        let offer = agent.capability("filecoin/offer").with("content", car_link(&digest)?);
        self.invoke(agent, offer.with("piece", piece)).await?;
        let shards = [digest];
        let proven =
            self.prove(agent, car.root, car.index(), &shards, car.blocks.len(), Vec::new()).await?;
        self.list_upload(agent, proven, &shards, &drop).await
    }
}

impl Surveyed {
    async fn of_piece(piece: &VerifiedPiece) -> Result<Self> {
        let path = piece.path.clone();
        blocking(move || {
            let (root, whole, blocks) = survey_car(&path)?;
            Ok(Self { path, root, whole, blocks })
        })
        .await
    }

    /// The shard that publishing the plain file at `path` makes.
    fn of_file(path: PathBuf) -> Result<Self> {
        let mut blocks: Vec<Block> = Vec::new();
        let written = File::open(&path).and_then(|file| unixfs::write_file(file, &mut blocks));
        let root = written.map_err(|error| Error::file(&path, error))?.cid;
        let mut shard = tempfile::NamedTempFile::new()?;
        shard.write_all(&car::encode(&[root], &blocks)?)?;
        let (_, whole, blocks) = survey_car(shard.path())?;
        Ok(Self { path, root, whole, blocks })
    }

    fn index(&self) -> IndexBuilder {
        let mut index = IndexBuilder::default();
        index.add(self.whole.digest.clone(), self.blocks.iter().chain([&self.whole]).cloned());
        index
    }

    /// The service's refusal names a digest, and its cure for a large blob does not suit a piece.
    fn explain(&self, error: Error) -> Error {
        let Error::Refused { name, message, details } = error else { return error };
        let maximum = field(&details, "maximum").and_then(|most| u64::try_from(most.clone()).ok());
        let fault = match maximum {
            Some(maximum) if name == "BlobSizeOutsideOfSupportedRange" => format!(
                "its {} bytes exceed the limit max-blob-size of {maximum}; \
                 pack the dataset with a --piece-size within that, or ask the operator for more",
                self.whole.length
            ),
            _ => message,
        };
        let message = format!("{}: {fault}; nothing was sent", self.path.display());
        Error::Refused { name, message, details }
    }
}
