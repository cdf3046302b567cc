//! Answers that a client can verify against the CID that it asked for.

use std::ops::Range;

use axum::{body::Body, http::header};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use waymark_block::{Digest, Link};
use waymark_dag::{
    car,
    read::{self, Node, ReadError, Scope, Walk},
};
use waymark_service::{Fault, RefusalName};

use super::{CAR, RAW, Visit};
use crate::{
    batches::batched,
    reply::{Problem, Reply},
};

pub(super) async fn block(visit: Visit) -> Reply {
    let target = &visit.resolved.target;
    let block = visit.source.open(&target.digest).await?;
    let headers = [
        (header::CONTENT_LENGTH, block.length.to_string()),
        visit.disposition("attachment", &format!("{target}.bin")),
    ];
    Ok(visit
        .finish(".raw", ([(header::CONTENT_TYPE, RAW)], headers, Body::from_stream(block.stream))))
}

pub(super) async fn car(mut visit: Visit) -> Reply {
    let invalid = |message: &str| Problem::bad_request(RefusalName::InvalidQuery, message);
    let option = |name: &str, in_query: &Option<String>| {
        in_query.as_deref().or_else(|| visit.accepted_with(name)).map(str::to_owned)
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
    let tag = format!(".car.{}", hex::encode(&variant.hash()[..8]));
    let headers = [
        (header::CONTENT_TYPE, format!("{CAR}; version=1; order=dfs; dups={dups}")),
        visit.disposition("attachment", &format!("{target}.car")),
    ];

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
    Ok(visit.finish(
        &tag,
        (headers, Body::from_stream(stream::iter([Ok(header.into())]).chain(batched(sections)))),
    ))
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
