//! The work that judging one message may take. All its invocations share it, since a few bytes can
//! name the same costly proofs again.

use ipld_core::ipld::Ipld;

use crate::{Finding, Limits, Reason};

const BYTES_PER_STEP: usize = 64;
const STEPS_PER_TEXT: usize = 16;

/// What has been spent, and the most that may be.
#[derive(Debug)]
pub(crate) struct Budget {
    limits: Limits,
    spent: Spent,
    passed: Option<OverBudget>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Spent {
    steps: usize,
    signatures: usize,
}

/// An error and not a verdict, so that a policy's `not` cannot turn it into a grant.
#[derive(Debug, Clone, Copy)]
pub(crate) struct OverBudget {
    pub(crate) limit: &'static str,
    pub(crate) maximum: usize,
}

impl Budget {
    pub(crate) fn new(limits: Limits, spent: Spent) -> Self {
        Self { limits, spent, passed: None }
    }

    pub(crate) fn spent(&self) -> Spent {
        self.spent
    }

    /// The limit that some work was refused for.
    pub(crate) fn passed(&self) -> Option<OverBudget> {
        self.passed
    }

    pub(crate) fn spend(&mut self, steps: usize) -> Result<(), OverBudget> {
        self.spent.steps = self.spent.steps.saturating_add(steps);
        self.check(self.spent.steps, "max-message-steps", self.limits.steps)
    }

    /// Pays for reading or copying all of `value`.
    pub(crate) fn spend_on(&mut self, value: &Ipld) -> Result<(), OverBudget> {
        self.spend_on_parts(value, 1)
    }

    /// Pays for writing all of `value` as text.
    pub(crate) fn spend_on_text_of(&mut self, value: &Ipld) -> Result<(), OverBudget> {
        self.spend_on_parts(value, STEPS_PER_TEXT)
    }

    fn spend_on_parts(&mut self, value: &Ipld, weight: usize) -> Result<(), OverBudget> {
        value.iter().try_for_each(|part| {
            let bytes = match part {
                Ipld::String(text) => text.len(),
                Ipld::Bytes(bytes) => bytes.len(),
                Ipld::Map(map) => map.keys().map(String::len).sum(),
                _ => 0,
            };
            self.spend(weight * (1 + bytes / BYTES_PER_STEP))
        })
    }

    pub(crate) fn spend_on_signature(&mut self) -> Result<(), OverBudget> {
        self.spent.signatures = self.spent.signatures.saturating_add(1);
        self.check(self.spent.signatures, "max-message-signatures", self.limits.signatures)
    }

    fn check(
        &mut self,
        spent: usize,
        limit: &'static str,
        maximum: usize,
    ) -> Result<(), OverBudget> {
        if spent <= maximum {
            return Ok(());
        }
        Err(*self.passed.insert(OverBudget { limit, maximum }))
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(Limits::default(), Spent::default())
    }
}

impl From<OverBudget> for Finding {
    fn from(over: OverBudget) -> Self {
        Reason::InvalidClaim.found(format!("is not judged, for the limit {}", over.limit))
    }
}
