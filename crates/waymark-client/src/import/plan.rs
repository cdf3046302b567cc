//! Finds the roots among some shards, and the shards of each root.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    path::PathBuf,
};

use waymark_block::{Cid, Digest, Link};
use waymark_dag::can_link;

use super::{
    FileFault, FileNote, ImportOutcome, Imported, cover,
    loose::{self, Group},
    names::Hints,
    survey::{Found, Index, Shard},
};
use crate::{
    Result,
    capabilities::car_link,
    pile::{BlockId, Contents, Pile},
};

/// The distinct, sound shards. A shard's number is its place in both.
pub(super) struct Shards {
    pub(super) pile: Pile,
    pub(super) facts: Vec<Shard>,
}

/// An upload, and the numbers of its shards.
pub(super) struct Planned {
    pub(super) upload: Imported,
    pub(super) shards: BTreeSet<usize>,
}

struct Planner {
    shards: Shards,
    /// The shard that has each digest.
    numbers: HashMap<Digest, usize>,
    damaged: Vec<(Contents, String)>,
    /// What the files say of each root, before any link is followed.
    claims: HashMap<Link, Claim>,
    /// The roots in the names of each shard's files.
    names: BTreeMap<usize, BTreeSet<Cid>>,
    planned: Vec<Planned>,
    /// The shards that some upload has taken.
    taken: HashSet<usize>,
    /// The blocks that are under some root.
    reached: HashSet<BlockId>,
}

#[derive(Default)]
struct Claim {
    /// The shards whose header names the root.
    headed: BTreeSet<usize>,
    /// The shards whose file's name does.
    named: BTreeSet<usize>,
    /// What indexes of the root list, whether it is here or not.
    indexed: BTreeSet<Digest>,
}

/// Plans the uploads of `wanted`, or of every root if that is empty. The rest goes into `notes`.
pub(super) fn plan(
    found: Vec<Found>,
    wanted: &[Cid],
    notes: &mut Vec<FileNote>,
) -> Result<(Shards, Vec<Planned>)> {
    let (mut planner, indexes) = Planner::sort_out(found, notes);
    let declared = planner.gather_claims(indexes, notes);
    if wanted.is_empty() {
        planner.add_all(declared, false)?;
        planner.add_all(planner.roots_in_names(), false)?;
        planner.add_all(planner.infer_roots()?, true)?;
        planner.note_leftovers(notes)?;
    } else {
        planner.add_all(wanted.to_vec(), false)?;
    }
    planner.note_damage(!wanted.is_empty(), notes);
    Ok((planner.shards, planner.planned))
}

impl Planner {
    fn sort_out(found: Vec<Found>, notes: &mut Vec<FileNote>) -> (Self, Vec<(PathBuf, Index)>) {
        let mut cars: Vec<Contents> = Vec::new();
        let mut facts: Vec<Shard> = Vec::new();
        let mut numbers: HashMap<Digest, usize> = HashMap::new();
        let mut indexes = Vec::new();
        let mut damaged = Vec::new();
        let mut claims: HashMap<Link, Claim> = HashMap::new();
        let mut names: BTreeMap<usize, BTreeSet<Cid>> = BTreeMap::new();
        for file in found {
            match file {
                Found::Stray(note) => notes.push(note),
                Found::Index(path, index) => indexes.push((path, index)),
                Found::Damaged(contents, reason) => damaged.push((contents, reason)),
                Found::Shard(contents, shard) => {
                    let number = *numbers.entry(shard.whole.digest.clone()).or_insert(cars.len());
                    // An export has a shard that two uploads share under both their names.
                    if let Some(root) = &shard.hints.root {
                        claims.entry(root.into()).or_default().named.insert(number);
                        names.entry(number).or_default().insert(*root);
                    }
                    if let Some(first) = cars.get(number) {
                        let reason = format!("it is the same shard as {}", first.path.display());
                        notes.push(FileFault::Redundant.of(contents.path, reason));
                        continue;
                    }
                    if is_misnamed(&shard) {
                        let reason = "its name is the CID of other bytes, so it may be cut short";
                        notes.push(FileFault::Misnamed.of(&contents.path, reason));
                    }
                    cars.push(contents);
                    facts.push(shard);
                }
            }
        }
        let planner = Self {
            shards: Shards { pile: Pile::of(cars), facts },
            numbers,
            damaged,
            claims,
            names,
            planned: Vec::new(),
            taken: HashSet::new(),
            reached: HashSet::new(),
        };
        (planner, indexes)
    }

    /// Returns the roots that headers and indexes declare.
    fn gather_claims(
        &mut self,
        indexes: Vec<(PathBuf, Index)>,
        notes: &mut Vec<FileNote>,
    ) -> Vec<Cid> {
        let mut declared = Vec::new();
        for (number, car) in self.shards.pile.cars().iter().enumerate() {
            for root in &car.roots {
                self.claims.entry(root.into()).or_default().headed.insert(number);
                declared.push(*root);
            }
        }
        declared.extend(self.damaged.iter().flat_map(|(contents, _)| &contents.roots));
        for (path, Index { root, shards }) in indexes {
            notes.push(FileFault::Stray.of(path, format!("it is an index of {root}")));
            if shards.iter().any(|shard| self.numbers.contains_key(shard)) {
                declared.push(root);
            }
            self.claims.entry(Link::from(&root)).or_default().indexed.extend(shards);
        }
        declared
    }

    /// The roots that only names give. A name may be wrong, so one whose block is absent does not
    /// count if it is the only name of a shard that another root has taken.
    fn roots_in_names(&self) -> Vec<Cid> {
        let mut roots = Vec::new();
        for (shard, named) in &self.names {
            let is_unexplained = named.len() > 1 || !self.taken.contains(shard);
            let is_here = |root: &Cid| self.shards.pile.find(&Digest::of(root)).is_some();
            roots.extend(named.iter().filter(|root| is_unexplained || is_here(root)));
        }
        let damaged = self.damaged.iter().map(|(contents, _)| Hints::of(&contents.path));
        roots.extend(damaged.filter_map(|hints| hints.root));
        roots
    }

    /// guppy names the root in no shard. Other clients do, so the top of their loose shards is
    /// likelier a part of an upload whose last shard is lost.
    fn infer_roots(&self) -> Result<Vec<Cid>> {
        let mut roots = Vec::new();
        for Group { shards, top } in self.loose_groups()? {
            if let Some(top) = top
                && can_link(top.codec)
                && shards.iter().all(|shard| self.shards.facts[*shard].has_null_roots)
            {
                roots.extend(top.to_cid());
            }
        }
        Ok(roots)
    }

    fn loose_groups(&self) -> Result<Vec<Group>> {
        let is_loose = |shard: &usize| !self.taken.contains(shard) && self.unreached(*shard) > 0;
        let loose = (0..self.shards.facts.len()).filter(is_loose).collect();
        loose::groups(&self.shards.pile, &loose)
    }

    /// How many blocks of `shard` are under no root.
    fn unreached(&self, shard: usize) -> usize {
        self.shards.pile.blocks_of(shard).filter(|(block, _)| !self.reached.contains(block)).count()
    }

    fn add_all(&mut self, roots: Vec<Cid>, are_inferred: bool) -> Result<()> {
        let mut known: HashSet<Link> =
            self.planned.iter().map(|planned| Link::from(&planned.upload.root)).collect();
        for root in roots.into_iter().filter(|root| known.insert(Link::from(root))) {
            let mut planned = self.plan_one(root)?;
            planned.upload.is_inferred = are_inferred;
            self.taken.extend(&planned.shards);
            self.planned.push(planned);
        }
        Ok(())
    }

    fn plan_one(&mut self, root: Cid) -> Result<Planned> {
        let Shards { pile, facts } = &self.shards;
        let reach = pile.reach(&root)?;
        let claim = self.claims.remove(&Link::from(&root)).unwrap_or_default();
        let indexed = claim.indexed.iter().filter_map(|shard| self.numbers.get(shard));
        let mut claimed = BTreeSet::from_iter(claim.headed.iter().chain(indexed).copied());
        let is_under_root =
            |shard: &usize| pile.blocks_of(*shard).any(|(block, _)| reach.covers(block));
        // Below a gap no link leads to a shard, so only its name can tell that it is of this upload.
        let is_astray = |shard: &usize| !reach.missing.is_empty() && !is_under_root(shard);
        let astray = BTreeSet::from_iter(claim.named.union(&claimed).copied().filter(is_astray));
        // A last shard may be only a header, which is there to name the root.
        claimed.retain(|shard| is_under_root(shard) || pile.cars()[*shard].entries.is_empty());
        claimed.retain(|shard| !is_misnamed(&facts[*shard]));
        let is_all_under_root =
            |shard: &usize| pile.blocks_of(*shard).all(|(block, _)| reach.covers(block));
        // Several shards name a root that was uploaded more than once, and its upload has them all.
        let takes_every_fit = claim.headed.intersection(&claimed).count() > 1;
        let is_anothers =
            |shard: usize| !pile.cars()[shard].roots.is_empty() && !claim.headed.contains(&shard);
        let named = claim.named.iter().copied().filter(|shard| !is_anothers(*shard));
        claimed.extend(named.filter(is_under_root).filter(is_all_under_root));
        let is_suspect = |shard: usize| {
            is_anothers(shard) || is_misnamed(&facts[shard]) || facts[shard].hints.root.is_some()
        };
        let shards = cover::choose(pile, &reach, &claimed, is_suspect, takes_every_fit);

        self.taken.extend(&astray);
        let held = shards.iter().flat_map(|shard| pile.blocks_of(*shard)).map(|(block, _)| block);
        self.reached.extend(held.filter(|block| reach.covers(*block)));
        let mut upload = Imported::new(root);
        let files = shards.union(&astray).map(|shard| pile.cars()[*shard].path.clone());
        upload.files = files.collect();
        if !reach.missing.is_empty() {
            let absent = claim.indexed.iter().filter(|shard| !self.numbers.contains_key(shard));
            upload.missing_shards = absent.filter_map(|shard| car_link(shard).ok()).collect();
            upload.missing = reach.missing;
        }
        if upload.missing.contains(&Link::from(&root)) {
            upload.outcome = ImportOutcome::Incomplete;
        }
        Ok(Planned { upload, shards })
    }

    fn note_leftovers(&self, notes: &mut Vec<FileNote>) -> Result<()> {
        let path = |shard: usize| &self.shards.pile.cars()[shard].path;
        for Group { shards, top } in self.loose_groups()? {
            let mut reason = "no root reaches it, so another shard may be missing".to_owned();
            if let Some(top) = top {
                reason += &format!("; if {top} is a root, give it as --root");
            }
            notes.extend(shards.iter().map(|shard| FileFault::Unclaimed.of(path(*shard), &reason)));
        }
        for shard in 0..self.shards.facts.len() {
            if !self.taken.contains(&shard) && self.unreached(shard) == 0 {
                let reason = "it has no block that other shards lack";
                notes.push(FileFault::Redundant.of(path(shard), reason));
            }
        }
        let whole = self.planned.iter().filter(|planned| planned.upload.missing.is_empty());
        for &shard in BTreeSet::from_iter(whole.flat_map(|planned| &planned.shards)) {
            if let count @ 1.. = self.unreached(shard) {
                let reason =
                    format!("no root reaches {count} of its blocks, which are not advertised");
                notes.push(FileFault::Surplus.of(path(shard), reason));
            }
        }
        Ok(())
    }

    /// With `has_chosen_roots`, only their uploads say whether anything is missing.
    fn note_damage(&self, has_chosen_roots: bool, notes: &mut Vec<FileNote>) {
        let whole = self.planned.iter().filter(|planned| planned.upload.missing.is_empty());
        let roots: HashSet<Link> =
            whole.clone().map(|planned| Link::from(&planned.upload.root)).collect();
        let shards: HashSet<usize> = whole.flat_map(|planned| &planned.shards).copied().collect();
        let pile = &self.shards.pile;
        let is_in_whole_upload = |digest: &Digest| {
            let copies = pile.find(digest).map_or(&[][..], |block| pile.copies(block));
            copies.iter().any(|place| shards.contains(&place.car))
        };
        for (contents, reason) in &self.damaged {
            let hints = Hints::of(&contents.path);
            let named = Vec::from_iter(contents.roots.iter().chain(&hints.root).map(Link::from));
            let is_replaced = match (hints.shard, &named[..]) {
                _ if has_chosen_roots => roots.len() == self.planned.len(),
                (Some(shard), _) if self.numbers.contains_key(&shard) => true,
                (_, []) => contents
                    .entries
                    .last()
                    .is_some_and(|last| is_in_whole_upload(&last.link.digest)),
                (_, named) => named.iter().all(|root| roots.contains(root)),
            };
            let fault = if is_replaced { FileFault::Replaced } else { FileFault::Damaged };
            notes.push(fault.of(&contents.path, reason));
        }
    }
}

fn is_misnamed(shard: &Shard) -> bool {
    shard.hints.shard.as_ref().is_some_and(|named| *named != shard.whole.digest)
}
