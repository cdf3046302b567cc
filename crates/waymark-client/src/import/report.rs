//! What an import found, and what became of it.

use std::path::PathBuf;

use waymark_block::{Cid, Link};

use crate::{Error, Published};

/// What came, and what is missing.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ImportReport {
    /// Every upload that was found or asked for.
    pub uploads: Vec<Imported>,
    /// The files of which there is something to say.
    pub files: Vec<FileNote>,
}

/// One upload.
#[derive(Debug)]
#[non_exhaustive]
pub struct Imported {
    /// Its root.
    pub root: Cid,
    /// Whether nothing names the root, which is only the one block of its shards that nothing links.
    pub is_inferred: bool,
    /// What became of it.
    pub outcome: ImportOutcome,
    /// The files of its shards.
    pub files: Vec<PathBuf>,
    /// The bytes of shards that were sent, since the space lacked them.
    pub sent: u64,
    /// The blocks that are linked and were not found. There may be more under them.
    pub missing: Vec<Link>,
    /// If blocks are missing, the shards that an index of it lists and that were not found.
    pub missing_shards: Vec<Cid>,
}

/// What became of one upload.
#[derive(Debug)]
#[non_exhaustive]
pub enum ImportOutcome {
    /// It is published. If blocks are missing, that is because the space may have partial DAGs.
    Published(Box<Published>),
    /// The space has all of it already, so the gateway was not asked.
    Present,
    /// Blocks are missing, and nothing of it is kept.
    Incomplete,
    /// It was refused, or could not be read or sent.
    Failed(Error),
    /// The service went away before its turn.
    NotTried,
}

/// A file that is not simply a shard of an upload.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct FileNote {
    /// The file.
    pub path: PathBuf,
    /// What is the matter with it.
    pub fault: FileFault,
    /// The same for a person.
    pub reason: String,
}

/// What is the matter with a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileFault {
    /// It is cut short, changed or unreadable.
    Damaged,
    /// It is damaged, and the uploads are whole without it.
    Replaced,
    /// It is sound, and no root reaches it.
    Unclaimed,
    /// Other files have all that is wanted of it.
    Redundant,
    /// It is no shard.
    Stray,
    /// It is read as a shard, although its name is the CID of other bytes.
    Misnamed,
    /// It is a shard of an upload, and has blocks too that no root reaches.
    Surplus,
}

impl ImportReport {
    /// Whether nothing is missing.
    pub fn is_whole(&self) -> bool {
        self.uploads.iter().all(Imported::is_whole)
            && !self.files.iter().any(|file| file.fault.is_loss())
    }
}

impl Imported {
    /// Whether the space now has all of it.
    pub fn is_whole(&self) -> bool {
        matches!(self.outcome, ImportOutcome::Published(_) | ImportOutcome::Present)
            && self.missing.is_empty()
    }

    pub(super) fn new(root: Cid) -> Self {
        Self {
            root,
            is_inferred: false,
            outcome: ImportOutcome::NotTried,
            files: Vec::new(),
            sent: 0,
            missing: Vec::new(),
            missing_shards: Vec::new(),
        }
    }

    /// Whether it found the service away, so that the next upload would only wait in vain.
    pub(super) fn has_lost_the_service(&self) -> bool {
        match &self.outcome {
            ImportOutcome::Failed(Error::OutcomeUnknown { .. }) => true,
            ImportOutcome::Failed(error) => error.may_pass(),
            _ => false,
        }
    }

    /// Takes the service's verdict.
    pub(super) fn settle(&mut self, verdict: crate::Result<Published>, has_gaps: bool) {
        self.outcome = match verdict {
            Ok(published) => {
                if !has_gaps {
                    // The proof found them among what the space had published.
                    self.missing.clear();
                    self.missing_shards.clear();
                }
                ImportOutcome::Published(Box::new(published))
            }
            Err(Error::Refused { name, .. })
                if name == "IncompleteDAG" && !self.missing.is_empty() =>
            {
                ImportOutcome::Incomplete
            }
            Err(error) => ImportOutcome::Failed(error),
        };
    }
}

impl FileFault {
    /// Whether content may be missing because of it.
    pub fn is_loss(self) -> bool {
        matches!(self, Self::Damaged | Self::Unclaimed)
    }

    /// A stable name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Damaged => "damaged",
            Self::Replaced => "replaced",
            Self::Unclaimed => "unclaimed",
            Self::Redundant => "redundant",
            Self::Stray => "stray",
            Self::Misnamed => "misnamed",
            Self::Surplus => "surplus",
        }
    }

    pub(super) fn of(self, path: impl Into<PathBuf>, reason: impl ToString) -> FileNote {
        FileNote { path: path.into(), fault: self, reason: reason.to_string() }
    }
}
