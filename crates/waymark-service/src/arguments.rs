//! Reads an invocation's arguments, and names the field that is wrong.

use ipld_core::ipld::Ipld;
use waymark_block::{Cid, Digest};
use waymark_manifest::entity::{Pi, Relink};
use waymark_ucan::{Account, Did, Invocation};

use crate::{Refusal, RefusalName};

/// The most entries that one page of a list has.
pub(crate) const MAX_PAGE_SIZE: u64 = 1000;

/// A type that an argument can have.
pub(crate) trait Argument: Sized {
    /// Completes "`field` must be …".
    const EXPECTED: &str;

    fn read(value: &Ipld) -> Option<Self>;
}

/// The argument at `path`, whose parts are joined by dots.
pub(crate) fn required<T: Argument>(call: &Invocation, path: &str) -> Result<T, Refusal> {
    optional(call, path)?.ok_or_else(|| invalid(path, T::EXPECTED))
}

pub(crate) fn optional<T: Argument>(call: &Invocation, path: &str) -> Result<Option<T>, Refusal> {
    let value = match path.split_once('.') {
        Some((outer, inner)) => {
            call.arguments().get(outer).and_then(|outer| outer.get(inner).ok()?)
        }
        None => call.arguments().get(path),
    };
    match value {
        None | Some(Ipld::Null) => Ok(None),
        Some(value) => T::read(value).map(Some).ok_or_else(|| invalid(path, T::EXPECTED)),
    }
}

/// An argument that has two names. A caveat may bind either, so they must not differ.
pub(crate) fn aliased<T: Argument + PartialEq>(
    call: &Invocation,
    name: &str,
    alias: &str,
) -> Result<Option<T>, Refusal> {
    match (optional(call, name)?, optional(call, alias)?) {
        (Some(one), Some(other)) if one != other => {
            Err(invalid(alias, &format!("left out, or the same as `{name}`")))
        }
        (one, other) => Ok(one.or(other)),
    }
}

pub(crate) fn invalid(path: &str, expected: &str) -> Refusal {
    Refusal::new(RefusalName::InvalidArguments, format!("`{path}` must be {expected}"))
        .with("field", path)
}

impl Argument for Did {
    const EXPECTED: &str = "a DID";

    fn read(value: &Ipld) -> Option<Self> {
        match value {
            Ipld::String(text) => text.parse().ok(),
            Ipld::Bytes(bytes) => Did::from_bytes(bytes).ok(),
            _ => None,
        }
    }
}

impl Argument for Account {
    const EXPECTED: &str = "the did:mailto of an email address";

    fn read(value: &Ipld) -> Option<Self> {
        Did::read(value)?.try_into().ok()
    }
}

impl Argument for Relink {
    const EXPECTED: &str =
        "a map of the flags `parent` and `upgrade`, and up to 200 `children` as PIs in upper case";

    fn read(value: &Ipld) -> Option<Self> {
        Self::from_argument(value)
    }
}

macro_rules! argument {
    ($type:ty, $expected:literal, $pattern:pat => $value:expr) => {
        impl Argument for $type {
            const EXPECTED: &str = $expected;

            fn read(value: &Ipld) -> Option<Self> {
                if let $pattern = value { $value } else { None }
            }
        }
    };
}

argument!(Cid, "a link", Ipld::Link(cid) => Some(*cid));
argument!(Vec<Cid>, "a list of links", Ipld::List(items) => items.iter().map(Cid::read).collect());
argument!(Digest, "the bytes of a multihash", Ipld::Bytes(bytes) => Digest::new(bytes.clone()).ok());
argument!(
    Vec<Digest>,
    "a list of multihashes, as bytes",
    Ipld::List(items) => items.iter().map(Digest::read).collect()
);
argument!(Vec<String>, "a list of text", Ipld::List(items) => items.iter().map(String::read).collect());
argument!(String, "text", Ipld::String(text) => Some(text.clone()));
argument!(Pi, "a PI", Ipld::String(text) => text.parse().ok());
argument!(bool, "true or false", Ipld::Bool(flag) => Some(*flag));
argument!(u64, "a whole number, zero or more", Ipld::Integer(number) => (*number).try_into().ok());
