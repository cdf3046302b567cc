//! Manifests: a site's paths, a dataset's tree, and a form for web archives.

use maud::{Markup, html};
use serde_json::Value;
use waymark_manifest::{
    Kind, Manifest,
    archives::Links,
    dataset::{Dataset, File},
    paths::Paths,
};
use waymark_service::Service;
use waymark_store::ManifestRecord;

use super::{
    Asked, Drawn, PAGE_ROWS, View,
    parts::{escaped, facts, figure, more, named, outside, size, table, text, view},
};
use crate::{
    manifests::{ask, find, look_up},
    reply::Problem,
    request::parse_link,
};

/// The root's CID, and what was asked of it.
struct Browsing<'a>(String, &'a Asked);

pub(super) async fn list(service: &Service, after: &str) -> Drawn {
    let found = service.manifests(after.parse().unwrap_or(0), PAGE_ROWS).await?;
    let next = found
        .get(PAGE_ROWS - 1)
        .map(|(last, _)| view(&[("view", "manifests"), ("after", &last.to_string())]));
    let row = |ManifestRecord { root, name, kind, .. }: &ManifestRecord| {
        let link = html! { a href=(view(&[("manifest", &root.to_string())])) { code { (root) } } };
        [link, figure(title(Some(*kind))), text(name.as_deref().unwrap_or_default())]
    };
    let body = html! {
        @if found.is_empty() {
            p { "There are none. Publish a folder as a site:" }
            pre { "waymark manifest create paths site/ --url " (service.url("")) }
        } @else {
            (table(["Root", "Kind", "File"], found.iter().flat_map(|(_, manifests)| manifests.iter().take(5)).map(row)))
            (more("Next", next))
        }
    };
    Ok(View("Manifests".to_owned(), body))
}

pub(super) async fn one(service: &Service, asked: &Asked) -> Drawn {
    let root = parse_link(&asked.manifest)?;
    let published = find(service, &root).await?;
    let browsing = Browsing(root.to_string(), asked);
    let report = &published.report;
    let url = asked.url.clone();
    let at = asked.at.clone();
    let collection = asked.collection.clone();
    let found = if url.is_empty() {
        None
    } else {
        Some(ask(&published, move |archives| look_up(archives, &url, &at, &collection)).await)
    };
    let verdict = if report.is_valid() {
        html! { span.good { "Valid" } }
    } else {
        html! { span.bad { "Invalid" } }
    };
    let body = html! {
        (facts(&[("Root", named(&root)), ("Manifest", named(&published.cid)), ("Verdict", verdict)]))
        @match &report.manifest {
            Some(Manifest::Paths(site)) => (browsing.site(site)),
            Some(Manifest::Dataset(dataset)) => (browsing.dataset(dataset)?),
            Some(Manifest::Archives(_)) => (browsing.archives(found)),
            _ => {},
        }
        @if !report.findings.is_empty() {
            h2 { "Findings" }
            ul { @for finding in report.findings.iter().take(PAGE_ROWS) { li { (text(finding)) } } }
        }
    };
    Ok(View(title(report.kind).to_owned(), body))
}

fn title(kind: Option<Kind>) -> &'static str {
    match kind {
        Some(Kind::Paths) => "Site",
        Some(Kind::Dataset) => "Dataset",
        Some(Kind::Archives) => "Web archives",
        _ => "Manifest",
    }
}

impl Browsing<'_> {
    fn served(&self, path: &str) -> String {
        format!("manifests/{}/{}", self.0, escaped(path))
    }

    fn at(&self, path: &str) -> String {
        view(&[("manifest", &self.0), ("path", path)])
    }

    /// The rows that were asked for, and a link to the next.
    fn paged<T, const N: usize>(
        &self,
        headings: [&str; N],
        items: impl Iterator<Item = T>,
        row: impl Fn(T) -> [Markup; N],
    ) -> Markup {
        let skipped: usize = self.1.after.parse().unwrap_or(0);
        let mut items = items.skip(skipped);
        let rows = table(headings, items.by_ref().take(PAGE_ROWS).map(row));
        let next = items
            .next()
            .map(|_| format!("{}&after={}", self.at(&self.1.path), skipped + PAGE_ROWS));
        html! { (rows) (more("Next", next)) }
    }

    fn site(&self, site: &Paths) -> Markup {
        let row = |(path, id): (&str, &str)| {
            [html! { a href=(self.served(path)) { (text(path)) } }, html! { code { (id) } }]
        };
        html! {
            @if site.resolve("").is_some() { p.actions { a.button href=(self.served("")) { "Open the site" } } }
            h2 { "Paths" }
            (self.paged(["Path", "ID"], site.entries(), row))
        }
    }

    fn dataset(&self, dataset: &Dataset) -> Result<Markup, Problem> {
        let path = self.1.path.trim_matches('/');
        let resolved = dataset
            .resolve(path)
            .ok_or_else(|| Problem::not_found(format!("The dataset has no path {path:.200}")))?;
        let row = |entry: &Value| {
            let name = entry["name"].as_str().unwrap_or_default();
            let length = entry["byte_length"].as_u64();
            let link = html! {
                a href=(self.at(&format!("{path}/{name}"))) {
                    (text(name)) @if length.is_none() { "/" }
                }
            };
            [link, figure(length.map(size).unwrap_or_default())]
        };
        let about = ["name", "description", "license"]
            .map(|field| dataset.metadata.get(field).map(text).unwrap_or_default());
        let ends = path
            .match_indices('/')
            .map(|(end, _)| end)
            .chain((!path.is_empty()).then_some(path.len()));
        Ok(html! {
            (facts(&Vec::from_iter(["Name", "Description", "Licence"].into_iter().zip(about))))
            h2 {
                a href=(self.at("")) { "Files" }
                @for (end, name) in ends.zip(path.split('/')) { " / " a href=(self.at(&path[..end])) { (text(name)) } }
            }
            @match dataset.files.get(path) {
                Some(file) => (self.file(path, file)),
                None => (self.paged(["Name", "Size"], resolved["contents"].as_array().into_iter().flatten(), row)),
            }
        })
    }

    fn file(&self, path: &str, file: &File) -> Markup {
        let parts = self.paged(["Part", "Size", "Piece"], file.parts.iter(), |part| {
            [
                named(part.cid),
                figure(size(part.byte_length)),
                html! { @if let Some(piece) = part.piece_cid { code { (piece) } } },
            ]
        });
        html! {
            p.actions {
                a.button href=(self.served(path)) download { "Download " (size(file.byte_length)) }
            }
            (parts)
        }
    }

    fn archives(&self, found: Option<Result<Vec<Links>, Problem>>) -> Markup {
        let Asked { url, at, collection, .. } = self.1;
        let row = |links: &Links| {
            let apis = [
                ("Replay", &links.replay),
                ("Raw", &links.raw),
                ("Calendar", &links.calendar),
                ("TimeMap", &links.timemap),
                ("CDX", &links.cdx),
            ];
            let offered = html! {
                @for (label, link) in apis { @if let Some(link) = link { (outside(link, label)) " " } }
                @if let Some(pattern) = &links.collection_pattern {
                    "Give a collection that matches " code { (pattern) }
                }
            };
            [
                outside(&links.about, &links.name),
                text(links.collection.as_deref().unwrap_or_default()),
                offered,
            ]
        };
        html! {
            h2 { "Look up a page" }
            form.lookup action="./" {
                input type="hidden" name="manifest" value=(self.0);
                label { "Page" input name="url" value=(url) required placeholder="https://example.org/"; }
                label { "Time" input name="at" value=(at) placeholder="2019-06-01, or now"; }
                label { "Collection" input name="collection" value=(collection) placeholder="Any"; }
                button { "Look up" }
            }
            @if let Some(found) = found {
                @match found {
                    Ok(found) => (table(["Archive", "Collection", "Links"], found.iter().take(4 * PAGE_ROWS).map(row))),
                    Err(problem) => p.bad role="alert" { (problem.message) },
                }
            }
        }
    }
}
