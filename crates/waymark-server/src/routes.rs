//! Every route, and what `/openapi.json` says of it.

use axum::{
    Json,
    extract::{DefaultBodyLimit, State},
    handler::Handler,
    routing::any,
};
use serde_json::Value;
use waymark_service::Service;

use crate::{
    about,
    api::{ANY, Api, BYTES, CAR, CBOR, DAG_CBOR, DAG_JSON, HTML, JSON, RAW, TAR, does},
    blobs, chain, check, claims,
    entities::{self, dag, reads, root, writes},
    find, gateway, locate, manifests, metrics,
    reply::NDJSON,
    routing, rpc,
};

/// The routes that move to `--admin-listen`, if there is one.
pub(crate) const MOVED: [&str; 3] = ["/metrics", "/backup", "/check"];
const ELSEWHERE: &str = "It is served only at --admin-listen";

pub(crate) fn all() -> Api {
    service()
        .merge(invocations())
        .merge(chain())
        .merge(well_known())
        .merge(finding())
        .merge(content())
        .merge(entities())
}

fn service() -> Api {
    Api::new("Service")
        .get(
            "/",
            about::root,
            does("The web page for a browser, and otherwise the service's identity and head")
                .gives_json("Summary")
                .gives(&[HTML]),
        )
        .get(
            "/.well-known/did.json",
            about::did_document,
            does("The DID document, whose id is the audience of invocations")
                .gives_json("DidDocument"),
        )
        .get("/openapi.json", openapi, does("This document").gives(&[JSON]))
        .get("/healthz", about::health, does("Whether the process answers").gives(&["text/plain"]))
        .get(
            "/readyz",
            about::readiness,
            does("Whether both stores answer, and belong together").gives(&["text/plain"]),
        )
        .get(
            "/metrics",
            metrics::report,
            does("Metrics, for Prometheus")
                .gives(&["application/openmetrics-text"])
                .answers(404, ELSEWHERE),
        )
        .get(
            "/check",
            check::run,
            does("Check the store, for a holder of waymark/store/check")
                .needs_token()
                .gives(&[JSON])
                .answers(404, ELSEWHERE),
        )
        .get(
            "/backup",
            rpc::backup,
            does(
                "A backup of the store, for a holder of waymark/store/backup on the service's key",
            )
            .needs_token()
            .gives(&[BYTES])
            .answers(404, ELSEWHERE),
        )
}

fn invocations() -> Api {
    Api::new("Invocations")
        .post(
            "/",
            rpc::execute,
            does("Run UCAN 0.9.1 or 1.0 invocations, and get their receipts")
                .takes(CAR, None)
                .takes(DAG_CBOR, None)
                .gives(&[CAR, DAG_CBOR]),
        )
        .post(
            "/bridge",
            rpc::bridge,
            does("Run tasks that are plain data")
                .needs_token()
                .takes(JSON, Some("Tasks"))
                .takes(CBOR, None)
                .gives_json("Receipts")
                .gives(&[CBOR]),
        )
        .get(
            "/receipt/{cid}",
            rpc::receipt,
            does("The receipt of a finished write").gives(&[CAR, DAG_CBOR]),
        )
        .put(
            "/blob/{digest}",
            blobs::put,
            does("Send a blob, to the address that space/blob/add gave")
                .query("allocation", "The http/put task")
                .takes(BYTES, None)
                .answers(200, "The space holds it"),
        )
}

pub(crate) fn chain() -> Api {
    Api::new("IPNI publisher")
        .get(
            "/ipni/v1/ad/head",
            chain::head,
            does("The signed head").gives_json("SignedHead").answers(204, "The chain is empty"),
        )
        .get(
            "/ipni/v1/ad/{cid}",
            chain::block,
            does("An advertisement, or an entry chunk").gives_json("Advertisement").gives(&[CBOR]),
        )
}

fn well_known() -> Api {
    let protocols = does("Where the chain is, for libp2p's HTTP clients")
        .gives_json("Protocols")
        .answers(404, "The public URL is an IPv6 address");
    Api::new("IPNI publisher").get(
        "/.well-known/libp2p/protocols",
        chain::protocols_over_tcp,
        protocols,
    )
}

fn finding() -> Api {
    Api::new("Finding")
        .get(
            "/cid/{cid}",
            find::by_cid,
            does("IPNI's find, by CID").gives_json("Found").gives(&[NDJSON]),
        )
        .get(
            "/multihash/{multihash}",
            find::by_multihash,
            does("IPNI's find, by multihash in base58 or hex").gives_json("Found").gives(&[NDJSON]),
        )
        .get(
            "/providers",
            find::providers,
            does("This provider, once it has advertised").gives_json("Providers"),
        )
        .get(
            "/providers/{id}",
            find::provider,
            does("This provider, by its peer ID").gives_json("Provider"),
        )
        .get(
            "/routing/v1/providers/{cid}",
            routing::providers,
            does("Delegated routing, for IPFS clients")
                .query("filter-protocols", "Protocols, with commas")
                .query("filter-addrs", "Multiaddr protocols, with commas; ! excludes one")
                .gives_json("Peers")
                .gives(&[NDJSON]),
        )
        .get(
            "/claims",
            claims::query,
            does("Storacha's query API")
                .query("multihash", "In multibase base58; may be repeated")
                .query("spaces", "A space's DID; may be repeated")
                .query("type", "standard, location, index_or_location or standard_compressed")
                .gives(&[CAR]),
        )
        .get("/claim/{cid}", claims::claim, does("One signed claim").gives(&[CAR]))
        .get(
            "/locate/{cid}",
            locate::locate,
            does("The blob, offset, length and URL of a block").gives_json("Located"),
        )
        .get(
            "/status",
            locate::overview,
            does("Each indexer's standing on the whole chain, and the blobs that ail")
                .gives_json("Overview"),
        )
        .get(
            "/status/{cid}",
            locate::status,
            does("The progress of a root, an index or a block towards each indexer")
                .gives_json("Status"),
        )
}

fn content() -> Api {
    let gateway = does("A CID and any path under it, as a file, a block, a CAR or a TAR")
        .query("format", "raw, car, tar, dag-json, dag-cbor, json or cbor")
        .query("dag-scope", "block, entity or all")
        .query("entity-bytes", "FROM:TO")
        .query("car-version", "1")
        .query("car-order", "dfs, which is also what any other value gets")
        .query("car-dups", "y or n")
        .query("filename", "The name to save it under")
        .query("download", "true to save it, not show it")
        .gives_ranges(&[RAW, CAR, TAR, DAG_JSON, DAG_CBOR, JSON, CBOR, ANY])
        .answers(301, "A folder, without its slash")
        .answers(304, "It is cached")
        .answers(404, "It is not published here, or no copy of it can be read now")
        .answers(406, "It does not come in that form, or only verifiable forms are served")
        .answers(412, "It is not held here, and Cache-Control says only-if-cached")
        .answers(501, "The path ends inside a block of JSON or CBOR");
    let manifest = does("A manifest's report by its CID, or what a path under the CID resolves to")
        .query("format", "json, to describe a dataset's file; raw, for a path manifest's own file")
        .query("url", "The page or link, for an archive manifest's lookup or reverse")
        .query("at", "The time of the capture")
        .query("collection", "The archive's collection");
    Api::new("Content")
        .get("/blob/{digest}", blobs::get, does("A held blob").gives_ranges(&[BYTES]))
        .get("/ipfs/{*path}", gateway::get, gateway)
        .get(
            "/manifests/{*path}",
            manifests::resolve,
            manifest
                .gives_ranges(&[JSON, ANY])
                .answers(301, "A site's folder, without its slash")
                .answers(302, "The id is not held here, and is left to the Arweave gateway")
                .answers(304, "It is cached"),
        )
        .get(
            "/pieces/{cid}",
            manifests::describe_piece,
            does("The datasets that list a Filecoin piece, and its blob").gives_json("Piece"),
        )
        .get(
            "/piece/{cid}",
            manifests::piece_bytes,
            does("The blob that was proven to be a piece").gives_ranges(&[BYTES]),
        )
}

fn entities() -> Api {
    let writes = |summary: &str, body: &str| {
        does(summary).needs_token().takes(JSON, Some(body)).gives_json_as(201, "Written")
    };
    let mut api = Api::new("Entities")
        .with_errors_as("EntityError")
        .post(
            "/upload",
            writes::upload.layer(DefaultBodyLimit::disable()),
            does("Publish files")
                .needs_token()
                .takes("multipart/form-data", None)
                .gives_json("Uploaded"),
        )
        .get("/cat/{cid}", reads::cat, does("A published file").gives_ranges(&[BYTES]))
        .get(
            "/entities",
            reads::list,
            does("Entities, in the order of their PIs")
                .query("limit", "1 to 1000")
                .query("offset", "How many to leave out")
                .query("cursor", "The PI to go on after")
                .query("include_metadata", "true for each tip's details")
                .gives_json("Entities"),
        )
        .post("/entities", writes::create, writes("Make an entity", "NewEntity"))
        .get(
            "/entities/{pi}",
            reads::newest,
            does("An entity's newest version").gives_json("Entity"),
        )
        .get(
            "/entities/{pi}/versions",
            reads::history,
            does("An entity's versions, newest first")
                .query("limit", "1 to 1000")
                .query("cursor", "The version's CID to start at")
                .gives_json("Versions"),
        )
        .post(
            "/entities/{pi}/versions",
            writes::append,
            writes("Make the next version", "NewVersion"),
        )
        .get(
            "/entities/{pi}/versions/{selector}",
            reads::selected,
            does("One version, by ver:NUMBER or cid:CID").gives_json("Entity"),
        )
        .post(
            "/relations",
            writes::relate,
            does("Change an entity's children")
                .needs_token()
                .takes(JSON, Some("Relations"))
                .gives_json_as(201, "Related"),
        )
        .post(
            "/hierarchy",
            writes::hierarchy,
            does("Change an entity's children, and their parent_pi")
                .needs_token()
                .takes(JSON, Some("Relations"))
                .gives_json("Related"),
        )
        .get(
            "/dag/{cid}",
            dag::node,
            does("A block of DAG-CBOR or DAG-JSON, as JSON").gives(&[JSON]),
        )
        .get("/arke", root::get, does("The entity at the top of the tree").gives_json("Entity"))
        .post(
            "/arke/init",
            root::init,
            does("Make the entity at the top of the tree, unless it is there")
                .needs_token()
                .gives_json("Entity")
                .gives_json_as(201, "Written"),
        )
        .get("/resolve/{pi}", reads::resolve, does("An entity's tip").gives_json("Tip"));
    // These are no routes. They only give Arke's clients their own form of error.
    api.router = api
        .router
        .route("/entities/", any(entities::no_route))
        .route("/entities/{pi}/", any(entities::no_route))
        .route("/entities/{pi}/merge", any(entities::no_merging))
        .route("/entities/{pi}/unmerge", any(entities::no_merging))
        .route("/entities/{pi}/delete", any(entities::no_soft_deletion))
        .route("/entities/{pi}/undelete", any(entities::no_soft_deletion))
        .method_not_allowed_fallback(entities::no_route);
    api
}

async fn openapi(State(service): State<Service>) -> Json<Value> {
    Json(all().describe(&service.url("")))
}
