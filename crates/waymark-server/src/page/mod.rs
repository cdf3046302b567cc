//! The web page. It is read-only, has no script, and is drawn here, so maud escapes all users' text.
//!
//! Every view is at `/` and every link is relative, so it works under a proxy's path too.

mod chain;
mod content;
mod entities;
mod errors;
mod home;
mod manifests;
mod parts;

use std::sync::LazyLock;

use axum::{
    extract::Query,
    http::{StatusCode, Uri, header},
    response::{Html, IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::Deserialize;
use waymark_block::Digest;
use waymark_service::Service;

pub(crate) use self::errors::draw_errors;
use crate::reply::{NO_SNIFF, NO_STORE, Problem};

const STYLE: &str = include_str!("style.css");
/// How many rows a list shows at a time.
const PAGE_ROWS: usize = 50;

static POLICY: LazyLock<String> = LazyLock::new(|| {
    let style = STANDARD.encode(Digest::sha256(STYLE.as_bytes()).hash());
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; img-src data:; form-action 'self'; base-uri 'none'"
    )
});

/// A field that is not given is empty.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Asked {
    q: String,
    view: String,
    manifest: String,
    after: String,
    ver: String,
    path: String,
    url: String,
    at: String,
    collection: String,
}

/// A title, and what goes under it.
struct View(String, Markup);

type Drawn = Result<View, Problem>;

pub(crate) async fn serve(service: &Service, uri: &Uri) -> Response {
    let asked: Asked = Query::try_from_uri(uri).map(|query| query.0).unwrap_or_default();
    let (status, View(title, body)) = match draw(service, &asked).await {
        Ok(view) => (StatusCode::OK, view),
        Err(problem) => (problem.status, View::from(&problem)),
    };
    respond(status, &title, &frame(&title, &asked, &body))
}

fn respond(status: StatusCode, title: &str, body: &Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Waymark" }
                link rel="icon" href="data:,";
                style { (PreEscaped(STYLE)) }
            }
            body { (body) }
        }
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY.as_str()),
        (header::REFERRER_POLICY, "no-referrer"),
        NO_STORE,
        NO_SNIFF,
    ];
    (status, headers, Html(page.into_string())).into_response()
}

async fn draw(service: &Service, asked: &Asked) -> Drawn {
    match (asked.q.trim(), asked.view.as_str()) {
        _ if !asked.manifest.is_empty() => manifests::one(service, asked).await,
        ("", "") => home::draw(service).await,
        ("", "chain") => chain::draw(service, &asked.after).await,
        ("", "entities") => entities::list(service, &asked.after).await,
        ("", "manifests") => manifests::list(service, &asked.after).await,
        ("", _) => Err(Problem::not_found("There is no such view")),
        (text, _) => match text.to_ascii_uppercase().parse() {
            Ok(pi) => entities::one(service, &pi, &asked.ver).await,
            Err(_) => content::draw(service, text).await,
        },
    }
}

fn frame(title: &str, asked: &Asked, body: &Markup) -> Markup {
    html! {
        header {
            nav aria-label="Sections" {
                a.brand href="./" { "Waymark" }
                @for (view, name) in [("chain", "Chain"), ("entities", "Entities"), ("manifests", "Manifests")] {
                    a href={ "?view=" (view) } aria-current=[(asked.view == view).then_some("page")] { (name) }
                }
            }
            form role="search" action="./" {
                input name="q" value=(asked.q) aria-label="CID, multihash or PI"
                    placeholder="Paste a CID, multihash or PI"
                    required autocomplete="off" autocapitalize="off" spellcheck="false";
                button { "Find" }
            }
        }
        main { h1 { bdi { (title) } } (body) }
        footer { "Waymark " (env!("CARGO_PKG_VERSION")) " · " a href="openapi.json" { "API" } }
    }
}
