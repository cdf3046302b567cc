//! Answers that a client can verify against the CID that it asked for.

use std::ops::Range;

use axum::{
    body::Body,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use waymark_block::{Digest, Link};
use waymark_dag::{
    car,
    read::{self, Node, ReadError, Scope, Walk},
};
use waymark_service::{Fault, RefusalName, Service};

use super::{Form, Visit};
use crate::{
    api::{CAR, RAW},
    batches::batched,
    reply::{Problem, Reply},
};

/// Every route asks this before it gives users' bytes in a form that has to be taken on trust.
pub(crate) fn check_trust_allowed(service: &Service) -> Result<(), Problem> {
    if !service.config().trustless_only {
        return Ok(());
    }
    let message = "this service is --trustless-only; ask for /ipfs/CID?format=raw or \
        /ipfs/CID/PATH?format=car, or use `waymark get`";
    Err(Problem::new(StatusCode::NOT_ACCEPTABLE, RefusalName::NotAcceptable, message))
}

pub(super) async fn block(visit: &Visit) -> Reply {
    let etag = visit.etag(".raw");
    // Only the whole can be checked, so a range of what does not fit in memory is ignored.
    if !visit.headers.contains_key(header::RANGE) || visit.is_past_node_limit().await? {
        return Ok(visit.finish_as(Form::Raw, etag, whole_block(visit).await?));
    }
    let bytes = read::fetch(&visit.source, visit.target()).await?;
    Ok(match visit.part_of(bytes, &etag) {
        Ok(part) => visit.finish_as(Form::Raw, etag, as_block(visit, part)),
        Err(unsatisfiable) => unsatisfiable.into_response(),
    })
}

/// The target's block, of any size.
pub(super) async fn whole_block(visit: &Visit) -> Reply {
    let block = visit.source.open(&visit.target().digest).await?;
    let fits = block.length <= visit.source.service.config().limits.index.node_bytes;
    let ranges = [(header::ACCEPT_RANGES, if fits { "bytes" } else { "none" })];
    let length = [(header::CONTENT_LENGTH, block.length.to_string())];
    Ok(as_block(visit, (ranges, length, Body::from_stream(block.stream))))
}

fn as_block(visit: &Visit, bytes: impl IntoResponse) -> Response {
    let disposition = visit.attachment(&format!("{}.bin", visit.target()));
    ([(header::CONTENT_TYPE, RAW)], disposition, bytes).into_response()
}

pub(super) async fn car(visit: &mut Visit) -> Reply {
    let invalid = |message: &str| Problem::bad_request(RefusalName::InvalidQuery, message);
    let option = |name: &str, in_query: &Option<String>| {
        in_query.as_deref().or_else(|| visit.accepted().parameter(CAR, name)).map(str::to_owned)
    };
    if option("version", &visit.parameters.car_version).is_some_and(|version| version != "1") {
        return Err(invalid("only CAR version 1 is served"));
    }
    let with_repeats = option("dups", &visit.parameters.car_dups).is_some_and(|dups| dups == "y");

    let target = visit.resolved.target.clone();
    let bytes = read::fetch(&visit.source, &target).await?;
    let scope =
        match (visit.parameters.dag_scope.as_deref(), visit.parameters.entity_bytes.as_deref()) {
            (None | Some("entity"), Some(wanted)) => {
                let size = if let Node::File(file) = Node::decode::<Fault>(&target, &bytes)? {
                    file.size()
                } else {
                    0
                };
                Scope::Entity(
                    entity_range(wanted, size)
                        .ok_or_else(|| invalid("`entity-bytes` is from:to, where to may be *"))?,
                )
            }
            (Some("entity"), None) => Scope::Entity(0..u64::MAX),
            (Some("block"), _) => Scope::Block,
            (None | Some("all"), _) => Scope::All,
            _ => return Err(invalid("`dag-scope` is block, entity or all")),
        };

    let dups = if with_repeats { "y" } else { "n" };
    let variant =
        Digest::sha256(format!("{} {:?} {scope:?} {dups}", visit.root, visit.segments).as_bytes());
    let etag = visit.etag(&format!(".car.{}", hex::encode(&variant.hash()[..8])));
    let headers = [
        (header::CONTENT_TYPE, format!("{CAR}; version=1; order=dfs; dups={dups}")),
        (header::ACCEPT_RANGES, "none".to_owned()),
    ];
    let disposition = visit.attachment(&format!("{target}.car"));

    let roots = Vec::from_iter(visit.root.to_cid().ok());
    let header = car::header(&roots).map_err(Fault::from)?;
    let trail = std::mem::take(&mut visit.resolved.trail)
        .into_iter()
        .filter(|(link, _)| link.digest.inline_content().is_none());
    let walk = stream::try_unfold(
        (Walk::new(target, scope, with_repeats), visit.source.service.reader()),
        async |(mut walk, service)| {
            Ok::<_, ReadError<Fault>>(
                walk.next(&service).await?.map(|block| (block, (walk, service))),
            )
        },
    );
    let framed = |(link, bytes): (Link, Bytes)| {
        stream::iter([
            Ok::<Bytes, ReadError<Fault>>(car::section_prefix(&link, bytes.len()).into()),
            Ok(bytes),
        ])
    };
    let sections = stream::iter(trail.map(Ok)).chain(walk).map_ok(framed).try_flatten();
    let body = Body::from_stream(stream::iter([Ok(header.into())]).chain(batched(sections)));
    Ok(visit.finish_as(Form::Car, etag, (headers, disposition, body)))
}

/// `from:to`, both inclusive, where a negative number counts from the end.
fn entity_range(text: &str, size: u64) -> Option<Range<u64>> {
    let offset = |text: &str| {
        text.parse::<i64>().ok().map(|number| {
            if number < 0 { i128::from(size) + i128::from(number) } else { number.into() }
        })
    };
    let clamp = |offset: i128| offset.clamp(0, size.into()) as u64;
    let (from, to) = text.split_once(':')?;
    Some(clamp(offset(from)?)..if to == "*" { size } else { clamp(offset(to)? + 1) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entity_bytes_are_inclusive_and_clamped() {
        for (text, expected) in [
            ("0:*", 0..100),
            ("10:19", 10..20),
            ("-10:*", 90..100),
            ("5:-10", 5..91),
            ("-999:9", 0..10),
            ("90:999", 90..100),
            ("200:*", 100..100),
        ] {
            assert_eq!(entity_range(text, 100), Some(expected), "{text}");
        }
        assert!(["", "1", "*:1", "1:", "a:b"].iter().all(|text| entity_range(text, 100).is_none()));
    }
}
