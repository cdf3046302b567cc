//! An entity's versions, singly and in consecutive runs.

use jiff::Timestamp;
use minicbor::Decoder;
use waymark_block::{Block, Cid, codec};

use super::{
    Edit, Invalid, Manifest, Pi,
    manifest::{EIDOS, PLAIN},
};

/// A manifest is decoded whole, and must travel as one block.
pub const MAX_MANIFEST_BYTES: usize = 2 << 20;
/// Of the manifests in one index, which are all held in memory and written in one commit.
pub const MAX_HISTORY_BYTES: usize = 64 << 20;

/// A block that is a valid manifest.
#[derive(Debug, Clone)]
pub struct Version {
    block: Block,
    manifest: Manifest,
}

/// One or more consecutive versions of one entity.
#[derive(Debug, Clone)]
pub struct History {
    newest: Version,
    /// Newest first.
    earlier: Vec<Version>,
}

impl Version {
    /// Whether a block says that it is a manifest, valid or not. It builds no values.
    pub fn is_claimed_by(codec: u64, bytes: &[u8]) -> bool {
        codec == codec::DAG_CBOR && matches!(claimed_schema(bytes), Some(PLAIN | EIDOS))
    }

    /// Validates `block`.
    pub fn decode(block: Block) -> Result<Self, Invalid> {
        let size = block.bytes().len();
        if size > MAX_MANIFEST_BYTES {
            let message = format!("the manifest has {size} bytes, but must be at most 2 MiB");
            return Err(Invalid::at("", message));
        }
        if block.cid().codec() != codec::DAG_CBOR {
            return Err(Invalid::at("", format_args!("{} must be DAG-CBOR", block.cid())));
        }
        let malformed = |cause: &dyn std::fmt::Display| {
            Invalid::at("", format_args!("it is not DAG-CBOR: {cause}"))
        };
        waymark_block::cbor::scan(block.bytes(), 128, drop).map_err(|error| malformed(&error))?;
        let value =
            serde_ipld_dagcbor::from_slice(block.bytes()).map_err(|error| malformed(&error))?;
        Ok(Self { manifest: Manifest::from_value(value)?, block })
    }

    /// Encodes `manifest` with real links.
    pub fn encode(manifest: &Manifest) -> Result<Self, Invalid> {
        Self::decode(Block::dag_cbor(manifest).map_err(|error| Invalid::at("", error))?)
    }

    /// Version 1 of `pi`, made at a Unix time in milliseconds.
    pub fn first(pi: Pi, edit: Edit, milliseconds: i64) -> Result<Self, Invalid> {
        Self::after(Manifest::before_first(pi), None, edit, milliseconds)
    }

    /// The version after this one.
    pub fn next(&self, edit: Edit, milliseconds: i64) -> Result<Self, Invalid> {
        Self::after(self.manifest.clone(), Some(self.cid()), edit, milliseconds)
    }

    /// Whether the version that `edit` makes would say nothing that this one does not.
    pub fn is_unchanged_by(&self, edit: &Edit) -> bool {
        let mut before = self.manifest.clone();
        let mut after = before.clone();
        before.children_pi.take_if(|children| children.is_empty());
        if edit.clone().apply(&mut after).is_err() {
            return false;
        }
        if after.note.is_none() {
            before.note = None;
        }
        after == before
    }

    /// Whether `edit` must be told [`Edit::created_at`], which this version does not say.
    pub fn needs_created_at(&self, edit: &Edit) -> bool {
        edit.needs_eidos() && !self.manifest.is_eidos() && self.manifest.ver > 1
    }

    fn after(
        mut manifest: Manifest,
        prev: Option<Cid>,
        edit: Edit,
        milliseconds: i64,
    ) -> Result<Self, Invalid> {
        let ts = timestamp(milliseconds);
        if prev.is_none() {
            manifest.ts.clone_from(&ts);
        }
        edit.apply(&mut manifest)?;
        Self::encode(&Manifest { ver: manifest.ver + 1, ts, prev, ..manifest })
    }

    /// Its CID.
    pub fn cid(&self) -> Cid {
        *self.block.cid()
    }

    /// Its bytes.
    pub fn block(&self) -> &Block {
        &self.block
    }

    /// What it says.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }
}

impl History {
    /// The history of `newest` alone.
    pub fn new(newest: Version) -> Self {
        Self { newest, earlier: Vec::new() }
    }

    /// Adds the version before its oldest.
    pub fn extend_back(&mut self, earlier: Version) -> Result<(), Invalid> {
        let later = self.oldest().manifest();
        let Manifest { pi, ver, .. } = earlier.manifest();
        if later.prev != Some(earlier.cid()) || later.pi != *pi {
            let message = format!(
                "must be a version of the same entity, {}, but {} is of {pi}",
                later.pi,
                earlier.cid()
            );
            return Err(Invalid::at("prev", message));
        }
        if later.ver != ver + 1 {
            let message =
                format!("is {}, but must be {}, one more than that of `prev`", later.ver, ver + 1);
            return Err(Invalid::at("ver", message));
        }
        self.earlier.push(earlier);
        Ok(())
    }

    /// Its last version.
    pub fn newest(&self) -> &Version {
        &self.newest
    }

    /// Its first version.
    pub fn oldest(&self) -> &Version {
        self.earlier.last().unwrap_or(&self.newest)
    }

    /// Its versions, newest first.
    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        [&self.newest].into_iter().chain(&self.earlier)
    }
}

/// The `schema` of a map in DAG-CBOR. It builds no values.
pub(crate) fn claimed_schema(bytes: &[u8]) -> Option<&str> {
    let mut decoder = Decoder::new(bytes);
    for _ in 0..decoder.map().ok()?? {
        if decoder.str().ok()? == "schema" {
            return decoder.str().ok();
        }
        decoder.skip().ok()?;
    }
    None
}

/// A Unix time in milliseconds, as Arke writes it.
pub(super) fn timestamp(milliseconds: i64) -> String {
    format!("{:.3}", Timestamp::from_millisecond(milliseconds).unwrap_or_default())
}
