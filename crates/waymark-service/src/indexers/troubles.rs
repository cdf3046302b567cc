//! What is wrong, in words. Each trouble names its cure, or says that none is needed.

use waymark_store::{Head, Progress};

use super::{
    Indexers,
    knowledge::{Condition, Knowledge, Resent},
    prods::HUSH_SECONDS,
    subject::Subject,
};
use crate::{Queued, Trouble, timestamp};

/// The first misses may only mean that the indexer is still storing the entries.
pub(super) const MISSES_BEFORE_BLAME: u32 = 3;

impl Indexers {
    /// What follows from the indexer's own answers, or from their absence.
    pub(super) fn own_trouble(&self, known: &Knowledge) -> Option<Trouble> {
        if let Some(cause) = &known.memo.unreachable {
            return self.trouble("IndexerUnreachable", format!("it does not answer: {cause}"));
        }
        match known.memo.condition.as_ref()? {
            Condition::Diverged(advertisement) => self.trouble(
                "Diverged",
                format!(
                    "it has read advertisement {advertisement}, which is not on this chain, \
                    so this store is older than what it saw; run `waymark advertise --all`"
                ),
            ),
            Condition::Frozen => self.trouble(
                "Frozen",
                "it is frozen, as when its disk is full, and stores no new entries; only its \
                operator can unfreeze it, and Waymark then sends what it lacks"
                    .to_owned(),
            ),
            Condition::StreamClient(error) => self.trouble(
                "StreamClient",
                format!(
                    "it keeps to a libp2p connection that is gone, until it has heard nothing for \
                    an hour, so Waymark announces only every {} minutes; to end it at once, serve \
                    with --peer as before; it reports: {error}",
                    HUSH_SECONDS / 60
                ),
            ),
            Condition::Error(error) => self.trouble(
                "IndexerError",
                format!(
                    "it reports: {error}; {}, and Waymark keeps prompting it to try again",
                    self.last_request_in_words()
                ),
            ),
        }
    }

    /// Why `subject` is not confirmed, if that takes more than time.
    pub(super) fn diagnose(
        &self,
        known: &Knowledge,
        subject: &Subject,
        progress: &Progress,
        head: &Head,
    ) -> Option<Trouble> {
        if progress.fetched.is_some() {
            return self.lack(known, subject, progress);
        }
        let has_forgotten = known.state.forgot.is_some_and(|forgot| forgot >= subject.time());
        if has_forgotten && known.state.position == 0 {
            let message = "it has lost this provider; Waymark prompts it to read the chain, \
                and advertises again what it then lacks";
            return self.trouble("Forgotten", message.to_owned());
        }
        // A compaction keeps the time of a removal, so that alone does not say how long it has waited.
        let due = subject.time().max(known.memo.behind_since.unwrap_or(head.time));
        let still_since = known.memo.moved.max(known.memo.resumed).max(self.started);
        let waited = self.clock.now() - due.max(still_since);
        if waited < self.patience {
            return None;
        }
        let url = self.identity.url("/ipni/v1/ad/");
        let has_had_contact = known.memo.moved > 0 || known.state.position > 0;
        if self.fetches.last_request().is_none() && !has_had_contact {
            return self.trouble(
                "NeverFetched",
                format!(
                    "it has not fetched the entries in {waited} s, and no request for the chain \
                    has ever arrived; let {url} through any firewall or proxy, for every user \
                    agent, Go-http-client too"
                ),
            );
        }
        self.trouble(
            "Stalled",
            format!(
                "it has not fetched the entries, and has not moved in {waited} s; {}; Waymark \
                keeps prompting it, so see that no firewall or proxy keeps it from {url}",
                self.last_request_in_words()
            ),
        )
    }

    /// Whether the chain grows faster than the indexer, which has `lag` to read, can follow.
    pub(super) fn outrun(&self, known: &Knowledge, lag: u64) -> Option<Trouble> {
        let rates = known.memo.pace.outrun()?;
        let ration = (rates.read / 2.0).min(self.ration.map_or(1.0, |ration| ration / 2.0));
        let ration = ((ration * 100.0).floor() / 100.0).max(0.01);
        self.trouble(
            "FallingBehind",
            format!(
                "it reads about {:.1} advertisements a second while {:.1} are written, and needs \
                {} for the {lag} that wait; serve with --max-advertisement-rate {ration}, so that \
                small indexes share advertisements",
                rates.read,
                rates.written,
                about(known.memo.pace.seconds_for(lag)),
            ),
        )
    }

    fn lack(&self, known: &Knowledge, subject: &Subject, progress: &Progress) -> Option<Trouble> {
        if progress.misses < MISSES_BEFORE_BLAME && !progress.was_forgotten {
            return None;
        }
        let Subject::Index(index) = subject else {
            let message = "it has read a removal, and still names us for the content; the \
                operator can send it again with `waymark advertise CID`, for the removed root";
            return self.trouble("NotRemoved", message.to_owned());
        };
        let command = format!("`waymark advertise {}`", index.content);
        let digest = index.digest.to_string();
        let is_second = |resent: &Resent| resent.index == digest && resent.from != index.sequence;
        let cure = if !progress.was_forgotten && known.memo.resent.iter().any(is_second) {
            format!("that was its second advertisement, so the operator must run {command}")
        } else {
            format!(
                "Waymark advertises it again once by itself, and after that the operator can run \
                {command}"
            )
        };
        if progress.was_forgotten {
            return self.trouble("Forgotten", format!("it had this, and no longer does; {cure}"));
        }
        let cure = match known.state.position {
            0 => "if its find API is at another address, give both with --indexer",
            _ => &cure,
        };
        let message = format!("the entries were fetched, but it does not name us for them; {cure}");
        self.trouble("NotIndexed", message)
    }

    fn last_request_in_words(&self) -> String {
        match self.fetches.last_request() {
            Some(time) => format!("the chain was last asked for at {}", timestamp(time)),
            None => "no request for the chain is known to have arrived".to_owned(),
        }
    }

    fn trouble(&self, name: &'static str, message: String) -> Option<Trouble> {
        Some(Trouble::new(name, message, &self.clock))
    }
}

impl Knowledge {
    /// The wait while it reads `advertisements`. A single one is no queue.
    pub(super) fn queue_of(&self, advertisements: u64) -> Option<Queued> {
        if advertisements < 2 {
            return None;
        }
        let seconds = self.memo.pace.seconds_for(advertisements);
        Some(Queued { advertisements, seconds, message: format!("Queued, {}", about(seconds)) })
    }
}

fn about(seconds: u64) -> String {
    match seconds.saturating_add(30) / 60 {
        0 | 1 => "about 1 minute".to_owned(),
        minutes @ 2..180 => format!("about {minutes} minutes"),
        minutes => format!("about {} hours", (minutes + 30) / 60),
    }
}
