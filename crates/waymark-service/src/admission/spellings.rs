//! The other ways to write an invocation's arguments, which its handler would take alike.
//!
//! A handler that reads a value under two names, in two forms or by default needs a line here.
//! Otherwise a policy that forbids the value is escaped by writing it the other way.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Digest, codec};
use waymark_ucan::{Arguments, Did};

use crate::{
    arguments::{Argument, MAX_PAGE_SIZE},
    identity::LOCATION,
};

/// Each differs from `arguments` in one of them.
pub(super) fn of(ability: &str, arguments: &Arguments) -> Vec<Arguments> {
    let given = |name: &str| arguments.get(name).filter(|value| **value != Ipld::Null);
    let mut others: Vec<(&str, Ipld)> = Vec::new();
    for (name, value) in defaults(ability) {
        if given(name).is_none() {
            others.push((name, value));
        }
    }
    if ability == "ucan/revoke" {
        for (name, alias) in [("ucan", "revoke"), ("proof", "path")] {
            others.extend(given(name).map(|value| (alias, value.clone())));
            others.extend(given(alias).map(|value| (name, value.clone())));
        }
    }
    for name in ["space", "account", "agent"] {
        if let Some(did) = given(name).and_then(Did::read) {
            others.push((name, did.as_str().into()));
            others.push((name, did.as_bytes().into()));
        }
    }
    if let Some(Ipld::String(pi)) = given("pi") {
        others.push(("pi", pi.to_ascii_uppercase().into()));
        others.push(("pi", pi.to_ascii_lowercase().into()));
    }
    if ability == LOCATION
        && let Some(blob) = given("content").and_then(located_blob)
    {
        others.push(("content", blob.as_bytes().into()));
        others.push(("content", ipld!({"digest": Ipld::from(blob.as_bytes())})));
        others.extend(blob.to_cid(codec::RAW).ok().map(|cid| ("content", cid.into())));
    }
    others.retain(|(name, value)| arguments.get(*name) != Some(value));
    let respell = |(name, value): (&str, Ipld)| {
        let mut spelling = arguments.clone();
        spelling.insert(name.to_owned(), value);
        spelling
    };
    others.into_iter().map(respell).collect()
}

/// What an argument that is left out stands for.
fn defaults(ability: &str) -> Vec<(&'static str, Ipld)> {
    match ability {
        "space/blob/remove" | "blob/remove" => {
            vec![("force", false.into()), ("ifUnused", false.into())]
        }
        "space/content/remove" => vec![("force", false.into())],
        "upload/add" => vec![("shards", ipld!([]))],
        "upload/list" => {
            vec![("pre", false.into()), ("size", MAX_PAGE_SIZE.into()), ("state", false.into())]
        }
        "waymark/index/advertise" => vec![("all", false.into())],
        // Lists have defaults of their own, and none is larger.
        _ if ability.ends_with("/list") => {
            vec![("pre", false.into()), ("size", MAX_PAGE_SIZE.into())]
        }
        _ => Vec::new(),
    }
}

fn located_blob(content: &Ipld) -> Option<Digest> {
    match content {
        Ipld::Link(cid) => Some(Digest::of(cid)),
        Ipld::Map(fields) => Digest::read(fields.get("digest")?),
        other => Digest::read(other),
    }
}
