//! What to tell one who invokes an ability that the service lacks.

use crate::{Refusal, RefusalName};

/// By the start of the ability's name. These are Storacha's, which its clients still know.
const ADVICE: [(&str, &str); 9] = [
    (
        "store/",
        "store/* was replaced by space/blob/add, space/blob/list and space/blob/remove; \
         use a later client, or bring existing shards in with `waymark import`",
    ),
    ("plan/", "there is no billing here; the operator sets each space's quota"),
    ("account/", "use usage/report or space/usage, for each space"),
    ("filecoin/", "it makes no Filecoin deals, and filecoin/offer only checks a piece's CID"),
    ("space/blob/replicate", "it keeps one copy of each blob; the operator backs that up"),
    ("space/encryption/", "it has no private spaces; encrypt content before you upload it"),
    ("space/content/", "published content is public; fetch it from /ipfs/CID"),
    ("admin/", "the operator uses `waymark admin`"),
    ("access/", "the operator approves each login, with `waymark account approve`"),
];

/// `provided` has every ability that there is.
pub(super) fn refuse<'a>(ability: &str, provided: impl Iterator<Item = &'a str>) -> Refusal {
    let advice = match ADVICE.iter().find(|(start, _)| ability.starts_with(start)) {
        Some((_, advice)) => (*advice).to_owned(),
        None => match siblings(ability, provided)[..] {
            [] => {
                "to publish, invoke space/blob/add, then space/index/add and upload/add".to_owned()
            }
            ref siblings => format!("did you mean {}?", siblings.join(", ")),
        },
    };
    let message = format!("this service does not provide {ability:.80}: {advice}");
    Refusal::new(RefusalName::HandlerNotFound, message)
}

/// Those that differ from `ability` only in their last part.
fn siblings<'a>(ability: &str, provided: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let group = |name: &str| name.rsplit_once('/').map(|(group, _)| group.to_owned());
    let asked = group(ability);
    provided.filter(|name| group(name) == asked).collect()
}

#[cfg(test)]
mod tests {
    use crate::capabilities::Ability;

    #[test]
    fn a_refusal_says_what_to_do_instead_and_lists_only_what_is_near() {
        for (ability, expected) in [
            ("store/add", "replaced by space/blob/add"),
            ("plan/set", "no billing"),
            ("upload/delete", "did you mean upload/remove, upload/add, upload/get, upload/list?"),
            ("nonsense", "to publish, invoke"),
        ] {
            let refusal = Ability::named(ability).err().unwrap();
            assert!(refusal.message().contains(expected), "{refusal}");
            assert!(!refusal.message().contains("waymark/"), "{refusal}");
        }
    }
}
