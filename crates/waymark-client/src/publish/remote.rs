//! Publishes a CAR that is already served elsewhere. Only its index is sent.

use std::path::Path;

use ipld_core::{ipld, ipld::Ipld};
use url::Url;
use waymark_block::{Cid, Digest};
use waymark_dag::{IndexBuilder, Slice};
use waymark_ucan::Arguments;

use super::{
    Car, Event, PublishOptions, Published, car,
    car_reading::{read_car, rootless},
    shards::whole_slice,
};
use crate::{Agent, Client, Error, Result, car_file::unpadded, files::blocking};

impl Client {
    /// Indexes the local `car`, and has the service prove and advertise the copy at `url`. It
    /// publishes the first root; [`Client::publish_root_at`] takes any.
    pub async fn publish_at(
        &self,
        agent: &Agent,
        car: &Path,
        url: &Url,
        options: PublishOptions,
    ) -> Result<Published> {
        let car = car::open(car).await?;
        self.publish_root_at(agent, &car, car.roots(None)?[0], url, options).await
    }

    /// As [`Client::publish_at`], for the blocks of `car` that are under `root`.
    pub async fn publish_root_at(
        &self,
        agent: &Agent,
        car: &Car,
        root: Cid,
        url: &Url,
        options: PublishOptions,
    ) -> Result<Published> {
        let car = car.clone();
        let (whole, slices) = blocking(move || car.slices(root)).await?;
        let location = agent
            .capability("assert/location")
            .with("content", ipld!({"digest": Ipld::from(whole.digest.as_bytes())}))
            .with("location", ipld!([url.as_str()]))
            .with("range", ipld!({"offset": 0, "length": whole.length}));
        let (claim, mut attached) = agent.sign(agent.space(), location, Arguments::new(), None)?;
        attached.push(claim.block);

        let (mut index, shard, blocks) =
            (IndexBuilder::default(), whole.digest.clone(), slices.len());
        index.add(shard.clone(), slices.into_iter().chain([whole]));
        (options.observer)(Event::Proving);
        let shards = [shard];
        let proven = self.prove(agent, root, index, &shards, blocks, attached).await?;
        self.list_upload(agent, proven, &shards, &*options.observer).await
    }
}

/// The root, the slice that spans the unpadded CAR, and a slice for each distinct block.
pub(crate) fn survey_car(path: &Path) -> Result<(Cid, Slice, Vec<Slice>)> {
    let (root, whole, slices) = survey_shard(path)?;
    Ok((root.ok_or_else(|| rootless(path))?, whole, slices))
}

/// As [`survey_car`], for a CAR that need not name a root.
pub(crate) fn survey_shard(path: &Path) -> Result<(Option<Cid>, Slice, Vec<Slice>)> {
    let mut slices = Vec::new();
    let root = read_car(path, |block, end| {
        let length = block.bytes().len() as u64;
        slices.push(Slice { digest: Digest::of(block.cid()), offset: end - length, length });
        Ok(())
    })?;
    slices.sort();
    slices.dedup_by(|a, b| a.digest == b.digest);
    let whole = unpadded(path).and_then(whole_slice).map_err(|error| Error::file(path, error))?;
    Ok((root, whole, slices))
}
