//! The pages that the gateway draws itself: a folder's listing, and what a block of values is.

use axum::{
    http::{StatusCode, header},
    response::{Html, IntoResponse, Response},
};
use maud::{DOCTYPE, Markup, html};
use percent_encoding::utf8_percent_encode;
use waymark_dag::read::{self, DirectoryNode};

use super::{ESCAPED, Form, Visit};
use crate::{reply::Reply, request::is_cached};

const MAX_LISTED: usize = 10_000;
/// The content never changes, but a later release may draw it in another way.
const FOR_A_WEEK: (header::HeaderName, &str) =
    (header::CACHE_CONTROL, "public, max-age=604800, stale-while-revalidate=2678400");

pub(super) async fn listing(visit: &Visit, folder: &DirectoryNode) -> Reply {
    let (entries, has_more) = read::list(&visit.source, folder, MAX_LISTED).await?;
    let body = html! {
        ul {
            @if !visit.segments.is_empty() { li { a href="../" { ".." } } }
            @for entry in &entries {
                li {
                    a href={ "./" (utf8_percent_encode(&entry.name, ESCAPED)) } { (entry.name) }
                    " (" (entry.dag_size) " bytes)"
                }
            }
        }
        @if has_more { p { "This folder has more entries than are shown." } }
        (downloads(Form::Tar))
    };
    Ok(finish(visit, "DirIndex", &body))
}

pub(super) fn value(visit: &Visit, form: Form, size: usize) -> Response {
    let body = html! {
        p { (visit.target()) " is a " (form.name()) " block of " (size) " bytes." }
        (downloads(if visit.route.ends_inside { Form::Raw } else { form }))
    };
    finish(visit, "DagIndex", &body)
}

fn downloads(form: Form) -> Markup {
    html! {
        p {
            "Get it as " a href={ "?format=" (form.name()) } { (form.name()) }
            ", or with all that it links as a " a href="?format=car" { "CAR" } "."
        }
    }
}

fn finish(visit: &Visit, kind: &str, body: &Markup) -> Response {
    let title = [&[visit.root.to_string()][..], &visit.segments].concat().join("/");
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
            }
            body style="font: 1rem/1.6 system-ui, sans-serif; margin: 2rem; overflow-wrap: anywhere" {
                h1 style="font-size: 1.1rem" { (title) }
                (body)
            }
        }
    };
    // A client may also know the page by the bare CID, as other gateways let it.
    let answer = if is_cached(&visit.headers, &visit.etag("")) {
        StatusCode::NOT_MODIFIED.into_response()
    } else {
        let name = format!("{}.html", visit.target());
        let disposition = visit.is_download().then(|| visit.attachment(&name));
        (disposition, Html(page.into_string())).into_response()
    };
    let etag = format!("\"{kind}-{}_CID-{}\"", env!("CARGO_PKG_VERSION"), visit.target());
    ([FOR_A_WEEK], visit.finish(etag, answer)).into_response()
}
