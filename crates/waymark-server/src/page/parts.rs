//! What the views share.

use std::fmt::Display;

use maud::{Markup, html};
use percent_encoding::utf8_percent_encode;
use waymark_fetch::Reach;
use waymark_service::{Trouble, timestamp};

use crate::gateway::ESCAPED;

/// A link to this page with other parameters.
pub(super) fn view(parameters: &[(&str, &str)]) -> String {
    format!(
        "?{}",
        url::form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish()
    )
}

/// A user's path, for a URL.
pub(super) fn escaped(path: &str) -> String {
    Vec::from_iter(path.split('/').map(|name| utf8_percent_encode(name, ESCAPED).to_string()))
        .join("/")
}

/// A CID, multihash or PI that leads to its own view.
pub(super) fn named(name: impl Display) -> Markup {
    let name = name.to_string();
    html! { a href=(view(&[("q", &name)])) { code { (name) } } }
}

/// A link that a user supplied. Any scheme but the web's stays text.
pub(super) fn outside(url: &str, label: &str) -> Markup {
    let is_web = url::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
    html! { @if is_web { a href=(url) rel="nofollow" { bdi { (label) } } } @else { bdi { (label) } } }
}

pub(super) fn facts(rows: &[(&str, Markup)]) -> Markup {
    html! { dl { @for (name, value) in rows { dt { (name) } dd { (value) } } } }
}

/// At phone width each row becomes a card, whose cells show their headings.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
) -> Markup {
    html! {
        table {
            thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
            tbody {
                @for row in rows {
                    tr {
                        @for (heading, cell) in headings.iter().zip(row) {
                            td data-label=(heading) { div { (cell) } }
                        }
                    }
                }
            }
        }
    }
}

pub(super) fn text(value: impl Display) -> Markup {
    html! { bdi { (value.to_string()) } }
}

/// A number, size or time, which must not be broken across lines.
pub(super) fn figure(value: impl Display) -> Markup {
    html! { span.figure { (value.to_string()) } }
}

pub(super) fn time(seconds: i64) -> Markup {
    figure(timestamp(seconds))
}

pub(super) fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    match ["KiB", "MiB", "GiB", "TiB"].get((power as usize).wrapping_sub(1)) {
        Some(unit) => format!("{:.1} {unit}", bytes as f64 / (1_u64 << (10 * power)) as f64),
        None => format!("{bytes} B"),
    }
}

pub(super) fn more(label: &str, link: Option<String>) -> Markup {
    html! { @if let Some(link) = link { p { a rel="next" href=(link) { (label) } } } }
}

pub(super) fn trouble(trouble: &Trouble) -> Markup {
    html! { p.bad { strong { (trouble.name) } ": " (trouble.message) } }
}

pub(super) fn reach(reach: &Reach) -> Markup {
    html! {
        @match &reach.name {
            Some(name) => { span.bad { strong { (name) } ": " (reach.message) } }
            None => { (reach.message) }
        }
    }
}

pub(super) fn no_indexer() -> Markup {
    html! {
        p.quiet {
            "No indexer is configured, so content is found only here. Serve with "
            code { "--announce URL" }
            " to tell one."
        }
    }
}
