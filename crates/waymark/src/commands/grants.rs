//! What a delegation grants: a warning before a useless one is made, and the list of those that were.

use anyhow::Result;
use jiff::Timestamp;
use serde_json::json;
use waymark_client::{Profile, Proof};

use crate::output::{Output, note};

/// It is no error, since a delegation may be meant for another service.
pub(super) fn warn_of_unknown(granted: &[String]) {
    let known = waymark_service::abilities();
    for pattern in granted {
        if known.iter().any(|ability| covers(pattern, ability)) {
            continue;
        }
        let likeness = |ability: &&&str| (strsim::jaro(pattern, ability) * 1000.0) as u32;
        let nearest = known.iter().max_by_key(likeness).copied().unwrap_or_default();
        note(format_args!(
            "warning: Waymark has no ability that {pattern:?} grants; the nearest is {nearest}"
        ));
    }
}

fn covers(pattern: &str, ability: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) if prefix.is_empty() || prefix.ends_with('/') => ability.starts_with(prefix),
        _ => pattern == ability,
    }
}

pub(super) fn list(profile: &Profile, output: Output) -> Result<()> {
    let mut rows = Vec::new();
    let mut lines = Vec::new();
    for proof in profile.all_issued()? {
        let Some((cid, audience)) = proof.delegations().into_iter().next() else { continue };
        let space = proof.space();
        let can = proof.abilities();
        let expires = expiry_of(&proof);
        let end = match expires {
            None => "never expires".to_owned(),
            Some(time) if time <= Timestamp::now() => format!("expired {time}"),
            Some(time) => format!("expires {time}"),
        };
        lines.push(format!("{cid} {end}"));
        lines.push(format!("  can {}", can.join(" ")));
        lines.extend(space.iter().map(|space| format!("  on  {space}")));
        lines.push(format!("  to  {audience}"));
        rows.push(json!({
            "cid": cid.to_string(),
            "space": space,
            "audience": audience,
            "can": can,
            "expires": expires.map(|time| time.to_string()),
        }));
    }
    if lines.is_empty() {
        lines.push("this profile has issued no token or delegation".to_owned());
    } else {
        note("those that were revoked are listed too, since only a service knows of that");
    }
    Ok(output.print(&json!({"tokens": rows}), &lines)?)
}

fn expiry_of(proof: &Proof) -> Option<Timestamp> {
    Timestamp::from_second(proof.expires()?).ok()
}
