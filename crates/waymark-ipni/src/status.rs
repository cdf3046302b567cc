//! The shape of what a Waymark service answers about its indexers' progress.

/// Declares `Status`, `IndexerStatus`, `Overview`, `Queued`, `Trouble` and `SourceTrouble`, for the
/// service and for the client.
///
/// They cannot share the types themselves. The service knows every stage and name that it can give,
/// while a client keeps both as text, so that it can read the answers of a later service.
#[doc(hidden)]
#[macro_export]
macro_rules! status_types {
    (stage: $stage:ty, name: $name:ty, derive: $($derive:path),+) => {
        /// Why something is not moving.
        #[derive(Debug, Clone, $($derive),+)]
        #[non_exhaustive]
        pub struct Trouble {
            /// A stable name.
            pub name: $name,
            /// What is wrong, and what to do.
            pub message: String,
            /// When it was last seen, in RFC 3339.
            pub time: String,
        }

        /// A blob that does not give its bytes.
        #[derive(Debug, Clone, $($derive),+)]
        #[non_exhaustive]
        pub struct SourceTrouble {
            /// Its multihash.
            pub blob: String,
            /// `BlobDamaged`, `BlobLost` or `OriginDead`.
            pub name: $name,
            /// What is wrong, and what to do.
            pub message: String,
            /// When it was first seen, in RFC 3339.
            pub since: String,
        }

        /// A wait behind other advertisements. It is no fault, and needs no cure.
        #[derive(Debug, Clone, $($derive),+)]
        #[non_exhaustive]
        pub struct Queued {
            /// How many advertisements the indexer has to read.
            pub advertisements: u64,
            /// An estimate of how long that takes.
            pub seconds: u64,
            /// The same in words: "Queued, about 3 minutes".
            pub message: String,
        }

        /// One index's progress. Times are RFC 3339.
        #[derive(Debug, Clone, $($derive),+)]
        #[non_exhaustive]
        pub struct Status {
            /// The stage reached at every indexer: `advertised`, `announced`, `fetched`,
            /// `confirmed`, or `removed`.
            pub state: $stage,
            /// The index's CID.
            pub index: String,
            /// The root of its DAG.
            pub content: String,
            /// Its latest advertisement, which is the removal if it is removed. Empty if it has none.
            pub advertisement: String,
            /// When it was last advertised. Empty if it never was.
            pub advertised: String,
            /// Its progress at each indexer.
            pub indexers: Vec<IndexerStatus>,
            /// Whether its advertisement, or its removal's, still waits for a pack.
            #[serde(default)]
            pub waiting: bool,
            /// If it is removed, the removal's progress at each indexer.
            #[serde(default)]
            pub removal: Vec<IndexerStatus>,
            /// Its blocks that IPFS clients will not take, if it is live and has any.
            #[serde(default)]
            pub oversized: Option<waymark_dag::Oversized>,
            /// Whether every block of its DAG is published. `None` if it is removed, or if the DAG
            /// was not required to be whole and cannot be walked now.
            #[serde(default)]
            pub complete: Option<bool>,
            /// Those of its blobs that do not give their bytes.
            #[serde(default)]
            pub sources: Vec<SourceTrouble>,
            /// Since when it is withdrawn because of them. It is then `removed`, until they return.
            #[serde(default)]
            pub suspended: Option<String>,
            /// Whether IPFS clients dial the address that it is advertised at. Older services do not say.
            #[serde(default)]
            pub retrieval: Option<waymark_fetch::Reach>,
        }

        /// One index's progress at one indexer.
        #[derive(Debug, Clone, $($derive),+)]
        #[non_exhaustive]
        #[allow(missing_docs, reason = "each time is that of the stage with its name")]
        pub struct IndexerStatus {
            /// Its find API.
            pub url: String,
            pub state: $stage,
            pub advertised: String,
            pub announced: Option<String>,
            pub fetched: Option<String>,
            pub confirmed: Option<String>,
            /// Why it is not confirmed, if there is more to say than that it takes time.
            pub error: Option<Trouble>,
            /// How long the indexer needs to get to it, if others come first.
            pub queued: Option<Queued>,
        }

        /// One indexer's standing on the whole chain.
        #[derive(Debug, Clone, $($derive),+)]
        #[non_exhaustive]
        pub struct Overview {
            /// Its find API.
            pub url: String,
            /// Where announcements go.
            pub announce: Option<String>,
            /// How many advertisements it has not reached.
            pub lag: u64,
            /// How many advertisements it has finished with no effect. A pack counts once.
            pub missing: usize,
            /// What is wrong.
            pub error: Option<Trouble>,
            /// How long it needs for its backlog, if it has one.
            pub queued: Option<Queued>,
            /// When anyone but Waymark's own commands last asked for a block of the chain, if ever.
            /// A request does not say which indexer makes it.
            pub chain_requested: Option<String>,
        }
    };
}
