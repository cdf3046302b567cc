//! What a catalog knows of entities, and the rule by which a tip moves.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use waymark_block::{Block, Cid};
use waymark_dag::VerifiedIndex;
use waymark_ipni::Publisher;
use waymark_manifest::entity::{History, Manifest, Pi, Version};
use waymark_ucan::Did;

use crate::{Conflict, StoreError};

/// One version, as lists show it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VersionRecord {
    /// Its entity.
    pub pi: Pi,
    /// Its number.
    pub ver: u64,
    /// Its manifest.
    pub cid: Cid,
    /// Its time, as it was written.
    pub ts: String,
    /// Its note.
    pub note: Option<String>,
    /// How many components it has.
    pub components: usize,
    /// How many children it has.
    pub children: usize,
    /// The entity's type, if it has the later schema.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entity_type: Option<String>,
    /// The entity's label.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
}

impl From<&Version> for VersionRecord {
    fn from(version: &Version) -> Self {
        let Manifest { pi, ver, ts, note, components, entity_type, label, .. } = version.manifest();
        Self {
            pi: pi.clone(),
            ver: *ver,
            cid: version.cid(),
            ts: ts.clone(),
            note: note.clone(),
            components: components.len(),
            children: version.manifest().children().len(),
            entity_type: entity_type.clone(),
            label: label.clone(),
        }
    }
}

/// A version that must be committed with another entity's, such as a parent's with its new child's.
/// Its fields are as in a [`Publication`](crate::Publication).
#[derive(Debug)]
pub struct Relative {
    /// Who adds it.
    pub space: Did,
    /// Its index, which must be small.
    pub index: VerifiedIndex,
    /// The version.
    pub history: History,
    /// A signed index claim to advertise beside it.
    pub claim: Option<Block>,
    /// Signs the advertisement.
    pub publisher: Arc<Publisher>,
    /// The time.
    pub now: i64,
}

/// Where a PI stands.
#[derive(Debug, Clone, Default)]
pub struct Standing {
    /// The space that created it. This outlives the entity, so that a PI never changes hands.
    pub owner: Option<Did>,
    /// Its newest version.
    pub tip: Option<VersionRecord>,
}

impl Standing {
    /// Whether `space` may remove the entity `pi`.
    pub(crate) fn yields_to(&self, space: &Did, pi: &Pi) -> Result<(), StoreError> {
        match (&self.tip, &self.owner) {
            (None, _) => Err(StoreError::entity(pi, Conflict::Absent)),
            (_, owner) if owner.as_ref() != Some(space) => {
                Err(StoreError::entity(pi, Conflict::NotOwner))
            }
            _ => Ok(()),
        }
    }

    /// Whether `space` may make `manifest` the next version.
    pub fn admits(&self, space: &Did, manifest: &Manifest) -> Result<(), StoreError> {
        let verdict = match (&self.tip, manifest.prev) {
            (Some(_), None) => Err(Conflict::Exists),
            _ if self.owner.as_ref().is_some_and(|owner| owner != space) => Err(Conflict::NotOwner),
            (None, None) => Ok(()),
            (None, Some(_)) => Err(Conflict::Absent),
            (Some(tip), Some(expected)) if tip.cid != expected => {
                Err(Conflict::StaleTip { actual: tip.cid, expected })
            }
            (Some(tip), _) if tip.ver + 1 != manifest.ver => {
                Err(Conflict::WrongNumber(tip.ver + 1))
            }
            _ => Ok(()),
        };
        verdict.map_err(|conflict| StoreError::entity(&manifest.pi, conflict))
    }
}
