//! Entities, with their history and children.

use maud::{Markup, html};
use waymark_manifest::entity::{Manifest, Pi};
use waymark_service::Service;
use waymark_store::VersionRecord;

use super::{
    Drawn, PAGE_ROWS, View,
    parts::{facts, figure, more, named, table, text, view},
};
use crate::reply::Problem;

/// A version may have tens of thousands of children.
const MAX_LISTED: usize = 1000;

pub(super) async fn list(service: &Service, after: &str) -> Drawn {
    let tips = service.tips(after.parse().ok(), 0, PAGE_ROWS + 1).await?;
    let next = tips
        .get(PAGE_ROWS)
        .map(|_| view(&[("view", "entities"), ("after", tips[PAGE_ROWS - 1].pi.as_str())]));
    let row = |tip: &VersionRecord| {
        [
            named(&tip.pi),
            text(tip.label.as_deref().unwrap_or_default()),
            figure(tip.ver),
            figure(tip.children),
            text(tip.note.as_deref().unwrap_or_default()),
        ]
    };
    let body = html! {
        @if tips.is_empty() {
            p { "There are none. Make one:" }
            pre { "waymark entity create --component text=hello.txt --url " (service.url("")) }
        } @else {
            (table(["PI", "Label", "Version", "Children", "Note"], tips.iter().take(PAGE_ROWS).map(row)))
            (more("Next", next))
        }
    };
    Ok(View("Entities".to_owned(), body))
}

pub(super) async fn one(service: &Service, pi: &Pi, ver: &str) -> Drawn {
    let tip = service
        .tip(pi)
        .await?
        .ok_or_else(|| Problem::not_found(format!("There is no entity {pi} on this service")))?;
    let missing = || Problem::not_found(format!("Entity {pi} has no version {ver:.40}"));
    let ver: u64 = if ver.is_empty() { tip.ver } else { ver.parse().map_err(|_| missing())? };
    let history = service.versions(pi, ver.saturating_add(PAGE_ROWS as u64 / 2), PAGE_ROWS).await?;
    let shown = history.iter().find(|version| version.ver == ver).ok_or_else(missing)?;
    let version = service.version(pi, shown.cid).await?.ok_or_else(missing)?;
    let manifest = version.manifest();
    let at = |ver: u64| view(&[("q", pi.as_str()), ("ver", &ver.to_string())]);
    let row = |version: &VersionRecord| {
        let link = html! {
            a href=(at(version.ver)) aria-current=[(version.ver == ver).then_some("page")] {
                (figure(version.ver))
            }
        };
        [link, figure(&version.ts), text(version.note.as_deref().unwrap_or_default())]
    };
    let mut known = vec![("PI", html! { code { (pi) } })];
    known.extend(later_facts(manifest));
    known.extend([
        ("Version", html! { (ver) " of " (tip.ver) }),
        ("Manifest", named(shown.cid)),
        ("Written", text(&manifest.ts)),
        ("Note", text(manifest.note.as_deref().unwrap_or("None"))),
    ]);
    let body = html! {
        (facts(&known))
        h2 { "Components" }
        (table(
            ["Label", "Content"],
            manifest.components.iter().take(MAX_LISTED).map(|(label, cid)| [text(label), named(cid)]),
        ))
        h2 { "Children" }
        @if manifest.children().is_empty() { p.quiet { "None" } }
        ul { @for child in manifest.children().iter().take(MAX_LISTED) { li { (named(child)) } } }
        @if shown.children.max(shown.components) > MAX_LISTED {
            p { a href={ "entities/" (pi) "/versions/ver:" (ver) } { "All components and children, as JSON" } }
        }
        h2 { "History" }
        (table(["Version", "Written", "Note"], history.iter().map(row)))
        (more("Older", history.last().filter(|oldest| oldest.ver > 1).map(|oldest| at(oldest.ver - 1))))
    };
    Ok(View("Entity".to_owned(), body))
}

/// What it has of the later schema's fields.
fn later_facts(manifest: &Manifest) -> impl Iterator<Item = (&'static str, Markup)> {
    let properties = manifest.properties.as_ref().map(|all| html! { code { (all.to_json()) } });
    let facts = [
        ("Label", manifest.label.as_deref().map(text)),
        ("Type", manifest.entity_type.as_deref().map(text)),
        ("Description", manifest.description.as_deref().map(text)),
        ("Parent", manifest.parent_pi.as_ref().map(named)),
        ("Source", manifest.source_pi.as_ref().map(named)),
        ("Properties", properties),
        ("Created", manifest.created_at.as_deref().map(text)),
    ];
    facts.into_iter().filter_map(|(name, value)| Some((name, value?)))
}
