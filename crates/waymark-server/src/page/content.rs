//! Where one block is: in which shard, and at which indexers.

use maud::{Markup, html};
use waymark_block::{Digest, Link, codec};
use waymark_dag::read::{self, Address, DirectoryEntry, Node};
use waymark_service::{Fault, IndexerStatus, RefusalName, Service, Stage, Status};
use waymark_store::Placement;

use super::{
    Drawn, PAGE_ROWS, View, chain,
    parts::{escaped, facts, figure, named, no_indexer, reach, size, table, text, trouble, view},
};
use crate::{find::parse_multihash, reply::Problem};

/// An index may have thousands of shards, too many for one picture.
const MAX_SHARDS_DRAWN: usize = 24;
/// A larger block is not read just to say what it is.
const MAX_NODE_BYTES: u64 = 2 << 20;
/// The width of the picture, in its own units.
const WIDTH: f64 = 1000.0;

pub(super) async fn draw(service: &Service, asked: &str) -> Drawn {
    // A multihash names no codec, and in base58 it is also a version 0 CID. Its bytes will tell.
    let (mut link, name) =
        match (parse_multihash(asked.strip_prefix('z').unwrap_or(asked)), asked.parse::<Address>())
        {
            (_, Ok(Address { root, segments })) => {
                service.check_path(&root, &segments.join("/"))?;
                (read::resolve(service, root, &segments).await?.target, segments.last().cloned())
            }
            (Some(digest), _) => (Link::new(codec::DAG_PB, digest), None),
            _ => {
                return Err(Problem::bad_request(
                    RefusalName::InvalidQuery,
                    "Paste a CID, a gateway's URL, a multihash in base58 or hex, or an entity's PI",
                ));
            }
        };
    let places = service.locate(&link.digest).await?;
    let status = service.status(&link.digest).await?;
    if let Some(root) = places
        .iter()
        .map(|place| Link::from(&place.index.content))
        .find(|root| root.digest == link.digest)
    {
        link = root;
    }
    match (places.first(), status) {
        (Some(place), Some(status)) => {
            published(service, &link, name, (place, &places[1..]), &status).await
        }
        (_, Some(status)) => {
            let is_removed = status.state == Stage::Removed && status.suspended.is_none();
            let title = if is_removed { "Removed" } else { "Index" };
            Ok(View(title.to_owned(), html! { (facts(&about_index(&status))) (progress(&status)) }))
        }
        _ => match link.to_cid() {
            Ok(cid) if !service.chain_from(cid, 1).await?.is_empty() => {
                chain::draw(service, &cid.to_string()).await
            }
            _ => Err(Problem::not_found(format!("{asked:.200} is not published on this service"))),
        },
    }
}

async fn published(
    service: &Service,
    link: &Link,
    name: Option<String>,
    (place, others): (&Placement, &[Placement]),
    status: &Status,
) -> Drawn {
    let bytes = match place.location.length {
        ..=MAX_NODE_BYTES if link.codec == codec::DAG_PB => read::fetch(service, link).await.ok(),
        _ => None,
    };
    let node = bytes.and_then(|bytes| Node::decode::<Fault>(link, &bytes).ok());
    let is_raw = link.codec == codec::DAG_PB && matches!(node, None | Some(Node::Other));
    let link = &if is_raw { Link::new(codec::RAW, link.digest.clone()) } else { link.clone() };
    let saved_as = escaped(&name.clone().unwrap_or_else(|| link.to_string()));
    let serves_files = !service.config().trustless_only;
    let as_car = ("Download as a CAR", format!("ipfs/{link}?format=car"));
    let as_file = if serves_files {
        ("Download", format!("ipfs/{link}?download=true&filename={saved_as}"))
    } else {
        as_car.clone()
    };
    let (kind, length, (label, download)) = match &node {
        Some(Node::Directory(_)) => ("Folder", None, as_car),
        Some(Node::File(file)) => ("File", Some(file.size()), as_file),
        _ if link.codec == codec::RAW => ("File", Some(place.location.length), as_file),
        _ => {
            ("Block", Some(place.location.length), ("Download", format!("ipfs/{link}?format=raw")))
        }
    };
    let mut about = vec![("CID", html! { code { (link) } })];
    about.extend(length.map(|length| ("Size", figure(size(length)))));
    about.extend(
        about_index(status).into_iter().skip(usize::from(status.content == link.to_string())),
    );
    let is_root = Digest::of(&place.index.content) == link.digest;
    let has_manifest =
        is_root && service.manifest(link).await.is_ok_and(|manifest| manifest.is_some());
    let body = html! {
        (facts(&about))
        @if status.complete == Some(false) {
            p role="alert" {
                "This content is incomplete: it links to blocks that are not published."
            }
        }
        @if let Some(oversized) = &status.oversized { p role="alert" { "In this index, " (oversized.message) "." } }
        p.actions {
            a.button href=(download) { (label) }
            @if kind != "Block" && serves_files { a href={ "ipfs/" (link) } { "Open" } }
            @if has_manifest { a href=(view(&[("manifest", &link.to_string())])) { "Browse its manifest" } }
        }
        h2 { "Where it lies" }
        (picture(service, place).await?)
        @if !others.is_empty() {
            p { "It is also part of:" }
            ul { @for other in others.iter().take(10) { li { (named(other.index.content)) } } }
        }
        (progress(status))
        @if let Some(Node::Directory(folder)) = &node {
            (entries(link, read::list(service, folder, 4 * PAGE_ROWS).await?))
        }
    };
    Ok(View(name.unwrap_or(kind.to_owned()), body))
}

fn about_index(status: &Status) -> [(&'static str, Markup); 3] {
    let advertisement = match status.advertisement.as_str() {
        "" => text("None"),
        cid => named(cid),
    };
    let root = if status.content == status.index {
        text("An index that names no root")
    } else {
        named(&status.content)
    };
    [("Part of", root), ("Index", named(&status.index)), ("Advertisement", advertisement)]
}

/// The index's shards as bars to one scale, with the slice marked.
async fn picture(
    service: &Service,
    Placement { index, location, .. }: &Placement,
) -> Result<Markup, Fault> {
    // One more than is drawn, to learn whether there are more.
    let mut blobs = service.shards(&index.digest, MAX_SHARDS_DRAWN + 1).await?;
    let has_more = blobs.len() > MAX_SHARDS_DRAWN;
    blobs.truncate(MAX_SHARDS_DRAWN);
    if !blobs.contains(&location.blob) {
        blobs.push(location.blob.clone());
    }
    let mut shards = Vec::new();
    for blob in blobs {
        shards.push((service.shard_size(&blob).await?.unwrap_or(0), blob));
    }
    let scale = WIDTH / shards.iter().map(|shard| shard.0).max().unwrap_or(0).max(1) as f64;
    // Wide enough to see, however small it is.
    let width = |bytes: u64| (bytes as f64 * scale).max(10.0);
    let marked = format!("{} at offset {}", size(location.length), location.offset);
    Ok(html! {
        figure {
            @for (bytes, blob) in &shards {
                @let is_marked = *blob == location.blob;
                p.shard { code { (blob) } " " (figure(size(*bytes))) }
                svg viewBox={ "0 0 " (WIDTH) " 20" } preserveAspectRatio="none" role="img"
                    aria-label={ "A shard of " (size(*bytes)) @if is_marked { ", which contains it: " (marked) } } {
                    rect.bar width=(width(*bytes)) height="20" {}
                    @if is_marked {
                        @let start = (location.offset as f64 * scale).min(width(*bytes) - width(location.length));
                        rect.slice x=(start) width=(width(location.length)) height="20" {}
                    }
                }
            }
            figcaption {
                span.key {}
                " This block: " (marked) ". All " (index.slices) " slices of its index were proven against these bytes."
                @if has_more { " It has more shards than are drawn." }
            }
        }
    })
}

/// How far the index has come at each indexer, or its removal if it is removed.
fn progress(status: &Status) -> Markup {
    let is_removed = status.state == Stage::Removed;
    html! {
        @if !status.sources.is_empty() { h2 { "Sources" } }
        @for source in &status.sources {
            p { strong { (source.name) } " " code { (source.blob) } ": " (source.message) }
        }
        @if let Some(since) = &status.suspended {
            p.quiet { "It has been withdrawn from indexers since " (since) ", until its sources return." }
        } @else if !is_removed {
            h2 { "Indexers" }
            @if let Some(retrieval) = &status.retrieval { @if retrieval.name.is_some() { p { (reach(retrieval)) } } }
            @if status.indexers.is_empty() { (no_indexer()) }
            @if status.waiting { p.quiet { "It waits for a pack, which it will share with other small indexes." } }
        } @else if status.waiting {
            p.quiet { "It is no longer served. Indexers are told when its pack is replaced." }
        } @else if !status.removal.is_empty() {
            h2 { "The removal at indexers" }
        }
        @for indexer in status.indexers.iter().chain(&status.removal) { (steps(indexer, status.waiting)) }
    }
}

fn steps(indexer: &IndexerStatus, is_waiting: bool) -> Markup {
    let steps = [
        (Stage::Advertised, "Advertised", (!is_waiting).then_some(&indexer.advertised)),
        (Stage::Announced, "Announced", indexer.announced.as_ref()),
        (Stage::Fetched, "Fetched", indexer.fetched.as_ref()),
        (Stage::Confirmed, "Confirmed", indexer.confirmed.as_ref()),
    ];
    html! {
        h3 { (indexer.url) }
        ol.steps {
            @for (stage, name, time) in steps {
                @let is_done = !is_waiting && stage <= indexer.state;
                @let untimed = if is_done { "Done" } else { "Not yet" };
                li.done[is_done] { strong { (name) } small { (time.map_or(untimed, String::as_str)) } }
            }
        }
        @if let Some(queued) = &indexer.queued { p.quiet { (queued.message) } }
        @if let Some(error) = &indexer.error { (trouble(error)) }
    }
}

fn entries(folder: &Link, (entries, has_more): (Vec<DirectoryEntry>, bool)) -> Markup {
    let row = |entry: &DirectoryEntry| {
        let inside = format!("ipfs://{folder}/{}", escaped(&entry.name));
        [
            html! { a href=(view(&[("q", &inside)])) { (text(&entry.name)) } },
            figure(size(entry.dag_size)),
        ]
    };
    html! {
        h2 { "In this folder" }
        (table(["Name", "Size"], entries.iter().map(row)))
        @if has_more { p.quiet { "It has more entries than are shown." } }
    }
}
