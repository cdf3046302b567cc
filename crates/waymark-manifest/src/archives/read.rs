//! One file's archives.

use std::collections::HashSet;

use regex_lite::RegexBuilder;

use super::{
    Archive, Archives, Collections, MAX_PATTERN_BYTES,
    template::{Template, is_web_url},
};
use crate::{
    Severity,
    findings::{Field, Findings},
    node::Value,
    quote,
};

const MAX_TEXT_BYTES: usize = 2048;
/// Each may have a compiled pattern.
const MAX_ARCHIVES: usize = 5000;

/// Where each key belongs. Wrong indentation is valid YAML, and only this finds it.
const PLACES: [(&str, &[&str]); 7] = [
    ("the top of the file", &["version", "webarchives", "webarchive_index"]),
    ("an archive", &["name", "about", "collections", "domain_hint", "apis", "api"]),
    ("`apis`", &["memento", "cdx", "wayback"]),
    ("`memento`", &["timegate", "timemap"]),
    ("`cdx`", &["query"]),
    ("`wayback`", &["calendar", "replay"]),
    ("`replay`", &["rewritten", "raw"]),
];

/// Adds the archives under `root`, and returns its index.
pub(super) fn read<'a>(
    root: Field<'a>,
    archives: &mut Archives,
    findings: &mut Findings,
) -> Option<Field<'a>> {
    let root = section(Some(root), "version", findings)?;
    if let Some(field) = findings.require(&root, "version") {
        match &field.node.value {
            Value::Text(version) | Value::Number(version) if &**version == "1.0" => {}
            // A program that rewrites the file drops the zero.
            Value::Text(version) | Value::Number(version) if &**version == "1" => {}
            Value::Text(version) | Value::Number(version) if version.starts_with("0.") => {
                findings.warn(&field, "is a draft from before 1.0")
            }
            _ => findings.must_be(&field, "1.0"),
        }
    }
    let listed = findings.expect(
        &root,
        "webarchives",
        (!root.has("webarchive_index")).then_some(Severity::Error),
    );
    if let Some(listed) = listed.and_then(|listed| findings.object(listed)) {
        if listed.node.members().is_empty() {
            findings.error(&listed, "must have at least one archive");
        }
        for member in listed.node.members() {
            let field = listed.member(&member.key, &member.value);
            match archives.by_id.get(&*member.key) {
                Some(first) if first.source != findings.file => {
                    let fault = format!("is a duplicate id: {} has it too", quote(&first.source));
                    findings.of_key(Severity::Error, &listed, member, fault);
                }
                Some(_) => {}
                None if archives.by_id.len() == MAX_ARCHIVES => {
                    let fault = format!("exceeds the limit of {MAX_ARCHIVES} archives");
                    findings.of_key(Severity::Error, &listed, member, fault);
                }
                None if member.key.len() > MAX_TEXT_BYTES => {
                    let fault = format!("is an id of over {MAX_TEXT_BYTES} bytes");
                    findings.of_key(Severity::Error, &listed, member, fault);
                }
                None => archives.by_id.extend(
                    archive(field, findings).map(|archive| (member.key.to_string(), archive)),
                ),
            }
        }
    }
    root.get("webarchive_index")
}

fn archive(field: Field<'_>, findings: &mut Findings) -> Option<Archive> {
    let field = section(Some(field), "name", findings)?;
    let name = findings.require(&field, "name").and_then(|name| text(&name, findings));
    let about = findings.require(&field, "about").and_then(|about| {
        let url = text(&about, findings)?;
        findings.keep(
            &about,
            Some(url).filter(|url| is_web_url(url)).ok_or("must be an http or https URL"),
        )
    });
    let hints = field.given("domain_hint").map(|hints| findings.items(&hints));
    let to_ascii = |hint: &str| {
        url::Host::parse(hint.trim_matches('.'))
            .map_or_else(|_| hint.to_owned(), |host| host.to_string())
    };
    let domain_hints = hints
        .into_iter()
        .flatten()
        .filter_map(|hint| text(&hint, findings))
        .map(to_ascii)
        .collect();
    let collections = field
        .given("collections")
        .and_then(|listed| collections(&listed, findings))
        .unwrap_or_default();

    if let Some(api) = field.get("api") {
        let fault = "\"api\" should be `apis`, which is all that other readers know";
        findings.about(Severity::Warning, &api, fault);
    }
    let apis = section(field.given("apis").or(field.given("api")), "cdx", findings);
    let memento =
        section(apis.as_ref().and_then(|apis| apis.given("memento")), "timegate", findings);
    let cdx = section(apis.as_ref().and_then(|apis| apis.given("cdx")), "query", findings);
    let wayback = section(apis.as_ref().and_then(|apis| apis.given("wayback")), "replay", findings);
    let replay =
        section(wayback.as_ref().and_then(|wayback| wayback.given("replay")), "raw", findings);
    let has_collections = field.given("collections").is_some();
    let mut template = |api: &Option<Field<'_>>, key: &str, is_required: bool| {
        let field = if is_required {
            findings.require(api.as_ref()?, key)
        } else {
            api.as_ref()?.given(key)
        }?;
        let parsed = Template::parse(text(&field, findings)?, key);
        let template = findings.keep(&field, parsed)?;
        let is_usable = has_collections || !template.needs_collection();
        findings.keep(
            &field,
            is_usable
                .then_some(template)
                .ok_or("has {collection}, and the archive has no `collections`"),
        )
    };
    Some(Archive {
        timegate: template(&memento, "timegate", true),
        timemap: template(&memento, "timemap", true),
        cdx: template(&cdx, "query", true),
        calendar: template(&wayback, "calendar", false),
        rewritten: template(&replay, "rewritten", false),
        raw: template(&replay, "raw", false),
        name: name.unwrap_or_default().to_owned(),
        about: about.unwrap_or_default().to_owned(),
        source: findings.file.clone(),
        collections,
        domain_hints,
    })
}

fn collections(field: &Field<'_>, findings: &mut Findings) -> Option<Collections> {
    if field.node.text().is_some() {
        let pattern = text(field, findings)?;
        let compile =
            |pattern: &str| RegexBuilder::new(pattern).size_limit(MAX_PATTERN_BYTES).build();
        let whole = compile(pattern).and_then(|_| compile(&format!("^(?:{pattern})$")));
        return findings
            .keep(
                field,
                whole.map_err(|error| {
                    format!("is not a regular expression that can be used: {error}")
                }),
            )
            .map(|whole| Collections::Pattern(pattern.to_owned(), whole));
    }
    let mut ids = Vec::new();
    let mut seen = HashSet::new();
    for item in findings.items(field) {
        let Some(item) = findings.object(item) else { continue };
        findings.require(&item, "name").and_then(|name| text(&name, findings));
        let id = findings.require(&item, "id").and_then(|field| {
            let id = text(&field, findings)?;
            findings.keep(&field, seen.insert(id).then_some(id).ok_or("is listed twice"))
        });
        ids.extend(id.map(str::to_owned));
    }
    Some(Collections::Listed(ids))
}

/// `field` as the kind of object that has the key `typical`, with its other keys checked.
fn section<'a>(
    field: Option<Field<'a>>,
    typical: &str,
    findings: &mut Findings,
) -> Option<Field<'a>> {
    let field = findings.object(field?)?;
    for member in field.node.members() {
        match PLACES.iter().find(|(_, keys)| keys.contains(&&*member.key)) {
            Some((_, keys)) if keys.contains(&typical) => {}
            Some((place, _)) => findings.of_key(
                Severity::Error,
                &field,
                member,
                format_args!(
                    "is misnested: it belongs directly under {place}; check its indentation"
                ),
            ),
            None => findings.of_key(
                Severity::Warning,
                &field,
                member,
                "is not a key of this format, and is ignored",
            ),
        }
    }
    Some(field)
}

pub(super) fn text<'a>(field: &Field<'a>, findings: &mut Findings) -> Option<&'a str> {
    let text = if let Value::Number(digits) = &field.node.value {
        digits
    } else {
        findings.text(field)?
    };
    findings.keep(
        field,
        Some(text)
            .filter(|text| (1..=MAX_TEXT_BYTES).contains(&text.len()))
            .ok_or_else(|| format!("must have from 1 to 2,048 bytes, and has {}", text.len())),
    )
}
