//! What is new, and how the indexers are doing.

use maud::{Markup, html};
use waymark_fetch::Reach;
use waymark_service::{Admission, Overview, Service};
use waymark_store::IndexRecord;

use super::{
    Drawn, View,
    parts::{facts, figure, named, no_indexer, reach, table, text, time, trouble},
};

pub(super) async fn draw(service: &Service) -> Drawn {
    let newest = service.newest_indexes(10).await?;
    let indexers = service.overview().await?;
    let length = service.chain_length().await?;
    let row =
        |index: &IndexRecord| [named(index.content), figure(index.slices), time(index.advertised)];
    let title = if newest.is_empty() { "Nothing is published yet" } else { "Newly published" };
    let body = html! {
        @if newest.is_empty() {
            (first_steps(service))
        } @else {
            (table(["Content", "Slices", "Advertised"], newest.iter().map(row)))
        }
        h2 { "Indexers" }
        @if indexers.is_empty() {
            (no_indexer())
        } @else {
            (table(["Indexer", "Behind by", "Missing", "Health"], indexers.iter().map(health)))
        }
        h2 { "This service" }
        (facts(&[
            ("Advertisements", html! { a href="?view=chain" { (length) } }),
            ("Waiting for a pack", html! { (service.waiting_count().await?) }),
            ("Entities", html! { a href="?view=entities" { (service.entity_count().await?) } }),
            ("Address", html! { code { (service.url("")) } }),
            ("Retrieval", reach(&Reach::of(&service.config().public_url))),
            ("DID", html! { code { (service.did()) } }),
            ("Peer ID", html! { code { (service.publisher().peer_id()) } }),
        ]))
    };
    Ok(View(title.to_owned(), body))
}

fn first_steps(service: &Service) -> Markup {
    html! {
        p { "Publish a first file, and then paste the root that it prints into the box above." }
        pre { "echo 'Hello, world' > hello.txt\nwaymark publish hello.txt --url " (service.url("")) }
        @if service.config().admission == Admission::Allowed {
            p.quiet {
                "This service admits only the spaces that its operator allows. The refusal has \
                 the command to send them."
            }
        }
    }
}

fn health(indexer: &Overview) -> [Markup; 4] {
    let verdict = match (&indexer.error, &indexer.queued) {
        (Some(error), _) => trouble(error),
        (None, Some(queued)) => text(&queued.message),
        (None, None) if indexer.lag > 0 || indexer.missing > 0 => html! { "Catching up" },
        (None, None) => html! { span.good { "Up to date" } },
    };
    [text(&indexer.url), figure(indexer.lag), figure(indexer.missing), verdict]
}
