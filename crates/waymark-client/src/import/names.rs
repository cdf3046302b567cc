//! What a file's name suggests. It is only a hint: the links decide what belongs to what.

use std::path::Path;

use waymark_block::{Cid, Digest, codec};

#[derive(Debug, Default, PartialEq)]
pub(super) struct Hints {
    /// From `ROOT.shard-N.car`.
    pub(super) root: Option<Cid>,
    /// From `SHARD.car`, or the bare CID.
    pub(super) shard: Option<Digest>,
    has_car_ending: bool,
}

impl Hints {
    pub(super) fn of(path: &Path) -> Self {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let (first, rest) = name.split_once('.').unwrap_or((&name, ""));
        let has_car_ending = path.extension().is_some_and(|end| end.eq_ignore_ascii_case("car"));
        let mut hints = Self { has_car_ending, ..Self::default() };
        match first.parse::<Cid>() {
            Ok(cid) if cid.codec() == codec::CAR => {
                let is_of_this_file = rest.is_empty() || rest.eq_ignore_ascii_case("car");
                hints.shard = is_of_this_file.then(|| Digest::of(&cid));
            }
            Ok(cid) if rest.starts_with("shard-") => hints.root = Some(cid),
            _ => {}
        }
        hints
    }

    /// Whether the file is meant to be a CAR, so that it is damaged if it is none.
    pub(super) fn promise_a_car(&self) -> bool {
        self.has_car_ending || self.shard.is_some()
    }
}
