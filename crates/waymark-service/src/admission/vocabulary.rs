//! What w3up's delegations grant.

use ipld_core::ipld::Ipld;
use waymark_ucan::{Arguments, Vocabulary};

use super::spellings;

/// Where w3up's delegations mean more than equal names and equal caveats.
pub(super) struct W3up;

impl Vocabulary for W3up {
    fn implied_by(&self, ability: &str) -> &'static [&'static str] {
        match ability {
            "space/info" | "space/usage" => {
                &["upload/add", "upload/list", "upload/remove", "store/list", "store/remove"]
            }
            _ => &[],
        }
    }

    fn other_names(&self, ability: &str) -> &'static [&'static str] {
        match ability {
            "space/blob/get" => &["space/blob/get/0/1"],
            "space/blob/get/0/1" => &["space/blob/get"],
            _ => &[],
        }
    }

    fn spellings(&self, ability: &str, arguments: &Arguments) -> Vec<Arguments> {
        spellings::of(ability, arguments)
    }

    fn satisfies(&self, ability: &str, name: &str, argument: &Ipld, caveat: &Ipld) -> bool {
        let span = |range: &Ipld| match (range.get(0), range.get(1)) {
            (Ok(Some(Ipld::Integer(first))), Ok(Some(Ipld::Integer(last)))) => {
                Some((*first, *last))
            }
            _ => None,
        };
        if let ("space/content/retrieve", "range", Some(asked), Some(bounds)) =
            (ability, name, span(argument), span(caveat))
        {
            return bounds.0 <= asked.0 && asked.1 <= bounds.1;
        }
        let (Ipld::Map(blob), Ipld::Map(bounds), "space/blob/add", "blob") =
            (argument, caveat, ability, name)
        else {
            return argument == caveat;
        };
        bounds.iter().all(|(field, bound)| match (field.as_str(), blob.get(field), bound) {
            ("size", Some(Ipld::Integer(size)), Ipld::Integer(largest)) => size <= largest,
            (_, value, bound) => value == Some(bound),
        })
    }
}
