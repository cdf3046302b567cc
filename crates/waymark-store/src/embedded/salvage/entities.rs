//! Keeps of each entity the versions from its first up to any gap.

use std::collections::BTreeMap;

use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::Did;

use super::mender::Mender;
use crate::{
    Result, StoreError, VersionRecord,
    embedded::{
        kv::{Table, meta},
        rows::{KeyPart, key, record},
    },
};

impl Mender<'_> {
    pub(super) fn entities(&mut self) -> Result<()> {
        let mut histories: BTreeMap<Pi, Vec<Version>> = BTreeMap::new();
        self.each(Table::Tips, |_, tip: VersionRecord| {
            histories.entry(tip.pi).or_default();
            Ok(())
        })?;
        self.each(Table::Manifests, |_, block| {
            let version = Version::decode(block).map_err(StoreError::corrupt)?;
            histories.entry(version.manifest().pi.clone()).or_default().push(version);
            Ok(())
        })?;
        // Only an owner's hold is pinned, so a pin gives back a lost owner.
        self.each(Table::Pins, |row, pi: Pi| self.put(Table::Owners, pi.to_key(), &row.did()?))?;

        self.clear(Table::Parents, &[])?;
        let mut kept = Vec::new();
        for (pi, versions) in histories {
            if self.history(&pi, versions)? {
                kept.push(pi);
            }
        }
        self.each(Table::Pins, |row, pi: Pi| {
            if kept.binary_search(&pi).is_ok() {
                Ok(())
            } else {
                self.delete(Table::Pins, row.0.to_vec())
            }
        })?;
        self.put(Table::Meta, meta::ENTITIES.to_vec(), &(kept.len() as u64))
    }

    /// Returns whether any version stays.
    fn history(&mut self, pi: &Pi, mut versions: Vec<Version>) -> Result<bool> {
        versions.sort_by_key(|version| version.manifest().ver);
        let listed: Option<VersionRecord> = record(self.kv, Table::Tips, &pi.to_key())?;
        let newest = listed.map(|tip| tip.ver).max(versions.last().map(|last| last.manifest().ver));
        let has_owner = record::<Did>(self.kv, Table::Owners, &pi.to_key())?.is_some();
        let mut tip: Option<Version> = None;
        for version in versions {
            if has_owner && version.manifest().prev == tip.as_ref().map(Version::cid) {
                tip = Some(version);
            } else {
                self.delete(Table::Manifests, version.cid().to_key())?;
            }
        }
        let reached = tip.as_ref().map_or(0, |tip| tip.manifest().ver);
        if let Some(newest) = newest.filter(|newest| *newest > reached) {
            self.findings.lost.push(format!("versions {} to {newest} of entity {pi}", reached + 1));
        }
        for child in tip.iter().flat_map(|tip| tip.manifest().children()) {
            self.put(Table::Parents, key(&[child, pi]), pi)?;
        }
        Ok(tip.is_some())
    }
}
