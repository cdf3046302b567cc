//! The routes that read entities and their content.

use std::{collections::HashMap, str::FromStr};

use axum::{
    Json,
    extract::{Path, Query, State},
    http::{HeaderMap, header},
    response::IntoResponse,
};
use serde_json::{Map, Value, json};
use waymark_block::Cid;
use waymark_dag::read::{self, Node, ReadError};
use waymark_manifest::entity::{DEFAULT_TYPE, Manifest, Pi};
use waymark_service::{Fault, Service};
use waymark_store::VersionRecord;

use super::{
    error::{Error, Reply},
    pages::Page,
    pi_in_url,
};
use crate::{
    gateway::{check_trust_allowed, file_bytes},
    reply::{NO_SNIFF, NO_STORE},
    request::{parse_cid, parse_link},
};

const MAX_PAGE: usize = 1000;

type Parameters = HashMap<String, String>;

pub(crate) async fn cat(
    State(service): State<Service>,
    Path(cid): Path<String>,
    headers: HeaderMap,
) -> Reply {
    let link = parse_link(&cid)?;
    service.check_path(&link, "")?;
    check_trust_allowed(&service)?;
    let bytes = read::fetch(&service, &link).await.map_err(|error| match error {
        ReadError::Missing(_) => Error::not_found("Content", &cid),
        other => other.into(),
    })?;
    let Node::File(file) = Node::decode::<Fault>(&link, &bytes)? else {
        return Err(Error::bad_request(
            "VALIDATION_ERROR",
            format!("{link} is not a file; /ipfs/{link} serves it"),
        ));
    };
    let fixed = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CACHE_CONTROL, "public, max-age=31536000, immutable"),
        NO_SNIFF,
    ];
    Ok(match file_bytes(&service, &link, &file, &headers) {
        Ok(bytes) => (fixed, [("x-ipfs-cid", link.to_string())], bytes).into_response(),
        Err(unsatisfiable) => unsatisfiable.into_response(),
    })
}

pub(crate) async fn list(State(service): State<Service>, Query(query): Query<Parameters>) -> Reply {
    let limit = page_size(&query, 100, "INVALID_PARAMS")?;
    let offset = parameter(&query, "offset", "INVALID_PARAMS")?.unwrap_or(0);
    let cursor: Option<Pi> = parameter(&query, "cursor", "INVALID_PARAMS")?;
    let with_metadata = query.get("include_metadata").is_some_and(|flag| flag == "true");
    let read = |last: Option<&VersionRecord>, count| match last {
        Some(last) => service.tips(Some(last.pi.clone()), 0, count),
        None => service.tips(cursor.clone(), offset, count),
    };
    let Page { versions: tips, next } = Page::gather(limit, with_metadata, read).await?;
    let has_more = next.is_some();
    // A client that adds the limit to its offset must miss nothing after a page that was cut short.
    let limit = if has_more { tips.len() } else { limit };
    let line = |tip: &VersionRecord| {
        let mut item = json!({"pi": tip.pi, "id": tip.pi, "tip": tip.cid.to_string()});
        if with_metadata {
            item["type"] = json!(tip.entity_type.as_deref().unwrap_or(DEFAULT_TYPE));
            item["label"] = json!(tip.label);
            item["ver"] = json!(tip.ver);
            item["ts"] = json!(tip.ts);
            item["note"] = json!(tip.note);
            item["component_count"] = json!(tip.components);
            item["children_count"] = json!(tip.children);
        }
        item
    };
    let mut page = json!({
        "entities": tips.iter().map(line).collect::<Vec<_>>(),
        "total": service.entity_count().await?,
        "offset": offset,
        "limit": limit,
        "has_more": has_more,
    });
    if has_more || query.contains_key("cursor") {
        let cursor = if has_more { tips.last().map(|last| &last.pi) } else { None };
        page["next_cursor"] = json!(cursor);
    }
    answer(page)
}

pub(crate) async fn resolve(State(service): State<Service>, Path(pi): Path<String>) -> Reply {
    let tip = tip(&service, &pi).await?;
    answer(json!({"pi": tip.pi, "id": tip.pi, "tip": tip.cid.to_string()}))
}

pub(crate) async fn newest(State(service): State<Service>, Path(pi): Path<String>) -> Reply {
    let tip = tip(&service, &pi).await?;
    answer(describe(&service, &tip.pi, tip.cid).await?)
}

pub(crate) async fn selected(
    State(service): State<Service>,
    Path((pi, selector)): Path<(String, String)>,
) -> Reply {
    let malformed =
        || Error::bad_request("VALIDATION_ERROR", "a selector is ver:NUMBER or cid:CID");
    let (kind, value) = selector.split_once(':').ok_or_else(malformed)?;
    let pi = tip(&service, &pi).await?.pi;
    let cid = match (kind, value.parse::<u64>()) {
        ("cid", _) => parse_cid(value)?,
        ("ver", Ok(ver @ 1..)) => {
            let found =
                service.versions(&pi, ver, 1).await?.pop().filter(|version| version.ver == ver);
            found.ok_or_else(|| Error::not_found("Version", &selector))?.cid
        }
        _ => return Err(malformed()),
    };
    answer(describe(&service, &pi, cid).await?)
}

pub(crate) async fn history(
    State(service): State<Service>,
    Path(pi): Path<String>,
    Query(query): Query<Parameters>,
) -> Reply {
    let limit = page_size(&query, 50, "VALIDATION_ERROR")?;
    let tip = tip(&service, &pi).await?;
    let newest = match query.get("cursor").filter(|cursor| !cursor.is_empty()) {
        Some(cursor) => {
            service
                .version(&tip.pi, parse_cid(cursor)?)
                .await?
                .ok_or_else(|| Error::not_found("Version", cursor))?
                .manifest()
                .ver
        }
        None => tip.ver,
    };
    let read = |last: Option<&VersionRecord>, count| {
        service.versions(&tip.pi, last.map_or(newest, |last| last.ver.saturating_sub(1)), count)
    };
    let Page { versions, next } = Page::gather(limit, true, read).await?;
    let line = |VersionRecord { ver, cid, ts, note, .. }: &VersionRecord| {
        with_optional(
            json!({"ver": ver, "cid": cid.to_string(), "ts": ts}),
            [("note", json!(note))],
        )
    };
    answer(json!({
        "items": versions.iter().map(line).collect::<Vec<_>>(),
        "next_cursor": next.map(|next| next.cid.to_string()),
    }))
}

async fn tip(service: &Service, pi: &str) -> Result<VersionRecord, Error> {
    service.tip(&pi_in_url(pi)?).await?.ok_or_else(|| Error::not_found("Entity", pi))
}

pub(super) async fn describe(service: &Service, pi: &Pi, cid: Cid) -> Result<Value, Error> {
    let version = service
        .version(pi, cid)
        .await?
        .ok_or_else(|| Error::not_found("Version", &cid.to_string()))?;
    let Manifest { ver, ts, prev, components, children_pi, note, .. } = version.manifest();
    let components: Map<String, Value> =
        components.iter().map(|(label, cid)| (label.clone(), cid.to_string().into())).collect();
    let mut shown = json!({"pi": pi, "id": pi, "ver": ver, "ts": ts, "components": components});
    shown["manifest_cid"] = json!(cid.to_string());
    shown["prev_cid"] = json!(prev.map(|prev| prev.to_string()));
    if !version.manifest().is_eidos() {
        // Later clients expect these of every entity.
        let first = if *ver == 1 { None } else { service.versions(pi, 1, 1).await?.pop() };
        shown["created_at"] = json!(first.as_ref().map_or(ts, |first| &first.ts));
        shown["type"] = json!(DEFAULT_TYPE);
    }
    for (name, value) in version.manifest().later_fields() {
        shown[name] = value;
    }
    Ok(with_optional(shown, [("children_pi", json!(children_pi)), ("note", json!(note))]))
}

fn with_optional<const N: usize>(mut object: Value, fields: [(&str, Value); N]) -> Value {
    for (name, value) in fields.into_iter().filter(|(_, value)| !value.is_null()) {
        object[name] = value;
    }
    object
}

fn answer(body: Value) -> Reply {
    Ok(([NO_STORE], Json(body)).into_response())
}

fn parameter<T: FromStr>(
    query: &Parameters,
    name: &str,
    code: &'static str,
) -> Result<Option<T>, Error> {
    let parse = |text: &String| {
        text.parse()
            .map_err(|_| Error::bad_request(code, format!("`{name}` cannot be \"{text:.100}\"")))
    };
    query.get(name).filter(|text| !text.is_empty()).map(parse).transpose()
}

fn page_size(query: &Parameters, default: usize, code: &'static str) -> Result<usize, Error> {
    let size = parameter(query, "limit", code)?.unwrap_or(default);
    if (1..=MAX_PAGE).contains(&size) {
        Ok(size)
    } else {
        Err(Error::bad_request(code, format!("`limit` must be from 1 to {MAX_PAGE}")))
    }
}
