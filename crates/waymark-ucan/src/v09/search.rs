//! Searches a token's proofs, breadth first, for the shortest chain back to a subject.
//!
//! Only revocations make a proof's verdict depend on the path that reached it, since each bars its
//! revoker from the rest of that path. Without them every proof is visited once.

use std::{collections::HashMap, iter, sync::Arc};

use cid::Cid;

use super::Token;
use crate::{Authority, Bundle, Did, Finding, Reason, Revocations, budget::Budget};

const MAX_FINDINGS: usize = 12;
/// For looking at one link, and putting its fault into words.
const STEPS_PER_PROOF: usize = 16;

pub(super) struct Search<'a> {
    pub(super) authority: &'a Authority,
    pub(super) bundle: &'a Bundle,
    pub(super) revoked: &'a Revocations,
    pub(super) subject: &'a Did,
    /// Someone who must be an issuer on the chain.
    pub(super) through: Option<&'a Did>,
}

/// A token that the search has reached, and the position of the one that it proves.
struct Step {
    token: Arc<Token>,
    proves: usize,
    depth: usize,
    path: Path,
}

/// What the tokens so far ask of those above them.
#[derive(Clone)]
struct Path {
    /// Who may not issue any of them, each with the proof that it revoked.
    barred: Vec<(Did, Cid)>,
    is_through: bool,
}

impl Search<'_> {
    /// The chain from the subject to `start`, with both ends, whose proofs all pass `check`. On
    /// failure, returns what each proof grants instead, or why it is void.
    pub(super) fn run(
        &self,
        start: &Arc<Token>,
        check: impl Fn(&Token, &mut Budget) -> Result<(), Finding>,
        budget: &mut Budget,
    ) -> Result<Vec<Arc<Token>>, Vec<Finding>> {
        let empty = Path { barred: Vec::new(), is_through: self.through.is_none() };
        let path = self.extend(&empty, start).map_err(|finding| vec![finding])?;
        let mut steps = vec![Step { token: Arc::clone(start), proves: 0, depth: 0, path }];
        let mut findings = Findings::default();
        let mut tried: HashMap<Cid, Vec<Path>> = HashMap::new();
        for position in 0.. {
            let Some(step) = steps.get(position) else { break };
            let token = Arc::clone(&step.token);
            let depth = step.depth;
            let path = step.path.clone();
            let holder = token.issuer();
            let proofs = &token.content().proofs;
            if holder == self.subject && path.is_through {
                let towards_start = iter::successors(Some(position), |&at| Some(steps[at].proves));
                let chain = towards_start.take(depth + 1).map(|at| Arc::clone(&steps[at].token));
                return Ok(chain.collect());
            }
            if proofs.is_empty() {
                let text = format!("{holder} does not own it and shows no delegation");
                findings.add(Reason::InvalidClaim.found(text));
                continue;
            }
            if depth == self.authority.limits.proof_depth {
                findings.add(self.authority.too_deep());
                continue;
            }
            for cid in proofs {
                let earlier = tried.get(cid).map_or(&[][..], Vec::as_slice);
                let revokers = 1 + path.barred.len();
                let comparisons = revokers + earlier.len() * revokers.pow(2);
                budget.spend(STEPS_PER_PROOF + comparisons).map_err(|over| vec![over.into()])?;
                let proof = match self.read(cid, holder) {
                    Ok(_) if earlier.iter().any(|earlier| earlier.is_as_good_as(&path)) => continue,
                    Ok(proof) => proof,
                    Err(finding) => {
                        findings.add(finding);
                        continue;
                    }
                };
                tried.entry(*cid).or_default().push(path.clone());
                let checked = check(&proof, budget)
                    .map_err(|finding| finding.of(format_args!("delegation {cid}")));
                match checked.and_then(|()| self.extend(&path, &proof)) {
                    Ok(path) => {
                        steps.push(Step { token: proof, proves: position, depth: depth + 1, path });
                    }
                    Err(finding) => findings.add(finding),
                }
            }
        }
        Err(findings.0)
    }

    fn read(&self, cid: &Cid, holder: &Did) -> Result<Arc<Token>, Finding> {
        let proof = self.bundle.v09_token(cid).map_err(|error| {
            Reason::UnavailableProof.found(format!("delegation {cid} cannot be read: {error}"))
        })?;
        let audience = &proof.content().audience;
        if audience != holder {
            let text = format!("delegation {cid} is delegated to {audience}, not to {holder}");
            return Err(Reason::InvalidAudience.found(text));
        }
        Ok(proof)
    }

    /// `path` with `token` above it, unless a revocation binds every chain that goes on from there.
    fn extend(&self, path: &Path, token: &Token) -> Result<Path, Finding> {
        let is_revoked = |revoker: &Did, proof: Cid| {
            Err(Reason::Revoked.found(format!("delegation {proof} is revoked by {revoker}")))
        };
        let mut path = path.clone();
        for revoker in self.revoked.revokers(&token.id()) {
            if *revoker == token.content().audience {
                return is_revoked(revoker, token.cid());
            }
            path.barred.push((revoker.clone(), token.cid()));
        }
        for (revoker, proof) in &path.barred {
            if revoker == token.issuer() || revoker == self.subject {
                return is_revoked(revoker, *proof);
            }
        }
        path.is_through |= self.through == Some(token.issuer());
        Ok(path)
    }
}

impl Path {
    /// Whether every chain that could complete `other` would complete this too.
    fn is_as_good_as(&self, other: &Self) -> bool {
        let other_bars = |did: &Did| other.barred.iter().any(|(barred, _)| barred == did);
        (self.is_through || !other.is_through) && self.barred.iter().all(|(did, _)| other_bars(did))
    }
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    /// Once there are enough, a finding is kept only if it is the most telling so far.
    fn add(&mut self, finding: Finding) {
        if self.0.len() < MAX_FINDINGS || self.0.iter().all(|kept| finding.reason < kept.reason) {
            self.0.push(finding);
        }
    }
}
