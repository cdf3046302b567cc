//! From a denylist's bytes to its rules. A bad line costs only itself, so that it cannot keep a later
//! rule from taking effect.

use percent_encoding::percent_decode_str;
use waymark_block::{Digest, Hasher, Link};
use waymark_dag::read::Address;
use waymark_manifest::text;

use super::list::{List, PathRule, Subject};

const MAX_HEADER_BYTES: usize = 1 << 20;
const EXPECTED: &str = "expected /ipfs/CID, /ipfs/CID/PATH or //HASH";

pub(super) struct Parsed {
    pub(super) list: List,
    /// One for each line that was left out.
    pub(super) faults: Vec<String>,
}

/// Fails if the file is no denylist at all, or is of another version.
pub(super) fn parse(bytes: &[u8]) -> Result<Parsed, String> {
    // Rules are ASCII, so a comment in another encoding need not spoil them.
    let text = text::decode(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes).into_owned());
    let text = text.replace("\r\n", "\n");
    // Joining two files leaves the byte order mark of the second inside.
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}');
    let lines: Vec<&str> =
        text.split(['\n', '\r']).map(|line| line.trim_matches(is_blank)).collect();
    let header = header_length(&lines);
    check_version(text.split(['\n', '\r']).take(header))?;

    let mut parsed = Parsed { list: List::default(), faults: Vec::new() };
    let mut has_rule = false;
    for (number, line) in (1..).zip(&lines).skip(header) {
        if line.is_empty() || line.starts_with('#') || *line == "---" {
            continue;
        }
        match rule(line) {
            Ok((subject, denies)) => {
                has_rule = true;
                if let Some(subject) = subject {
                    parsed.list.push(subject, denies);
                }
            }
            Err(reason) => {
                let shown = format!("{line:.120}");
                parsed.faults.push(format!("line {number} is {shown:?}: {reason}"));
            }
        }
    }
    match parsed.faults.first() {
        Some(first) if !has_rule => Err(format!("it has no rule, and {first}")),
        _ => Ok(parsed),
    }
}

/// A header ends at a `---`, and YAML may also start with one. No rule is ever taken for a header.
fn header_length(lines: &[&str]) -> usize {
    let mut length = 0;
    let mut bytes = 0;
    for (position, line) in lines.iter().enumerate() {
        bytes += line.len() + 1;
        if bytes > MAX_HEADER_BYTES || (line.starts_with(['/', '!']) && rule(line).is_ok()) {
            break;
        }
        if *line == "---" {
            length = position + 1;
        } else if line.parse::<Link>().is_ok() {
            break;
        }
    }
    length
}

/// Nothing else in a header has any effect.
fn check_version<'a>(header: impl Iterator<Item = &'a str>) -> Result<(), String> {
    for value in header.filter_map(|line| line.strip_prefix("version:")) {
        let version = value.split('#').next().unwrap_or_default().trim().trim_matches(['"', '\'']);
        if !matches!(version, "" | "1" | "1.0") {
            return Err(format!(
                "its version is {:?}, and only 1 is known",
                format!("{version:.40}")
            ));
        }
    }
    Ok(())
}

/// What a line is about, and whether it denies that. IPNS is not served, so such a rule is about nothing.
fn rule(line: &str) -> Result<(Option<Subject>, bool), String> {
    let (rest, denies) = match line.strip_prefix('!') {
        Some(rest) => (rest, false),
        None => (line, true),
    };
    let mut words = rest.split_whitespace();
    let item = words.next().unwrap_or_default();
    let subject = match item.strip_prefix("//") {
        Some(hash) => Some(hashed(hash)?),
        None if item.starts_with("/ipns/") => None,
        None => Some(path(item)?),
    };
    // A second rule, or the rest of a name, must not be dropped as if it were a hint.
    let has_name = matches!(&subject, Some(Subject::Path(_, rule)) if !rule.path.is_empty());
    for word in words.take_while(|word| !word.starts_with('#')) {
        if word.starts_with(['/', '!']) || word.parse::<Link>().is_ok() {
            return Err("give one rule to a line".to_owned());
        }
        if has_name && !word.contains([':', '=']) {
            return Err("write a space in a path as %20, and start a remark with #".to_owned());
        }
    }
    Ok((subject, denies))
}

fn hashed(text: &str) -> Result<Subject, String> {
    let mut legacy = [0; 32];
    if hex::decode_to_slice(text, &mut legacy).is_ok() {
        return Ok(Subject::Legacy(legacy));
    }
    let digest: Digest = format!("z{text}")
        .parse()
        .map_err(|_| "a hash is 64 hexadecimal digits, or a multihash in base58")?;
    Hasher::hash_like(&digest, &[]).map_err(|error| error.to_string())?;
    Ok(Subject::Hashed(digest))
}

/// Also takes a bare CID or a gateway's URL, as reports of abuse have them.
fn path(item: &str) -> Result<Subject, String> {
    let (item, is_prefix) = match item.strip_suffix('*') {
        Some(start) => (start, true),
        None => (item, false),
    };
    let (root, segments) = match item.parse::<Address>() {
        Ok(Address { root, segments }) => (root.digest, segments),
        // A multihash in base58 stands for every CID that has it.
        Err(_) => {
            let mut parts = item.strip_prefix("/ipfs/").ok_or(EXPECTED)?.split('/');
            let root = format!("z{}", parts.next().unwrap_or_default());
            let segments = parts.filter(|part| !part.is_empty()).map(str::to_owned).collect();
            (root.parse().map_err(|_| "what follows /ipfs/ is not a CID")?, segments)
        }
    };
    let mut path = segments.join("/");
    // Those of a URL are decoded already.
    if !item.contains("://") {
        path = percent_decode_str(&path).decode_utf8_lossy().into_owned();
    }
    if path.contains(char::REPLACEMENT_CHARACTER) {
        return Err("the path is not UTF-8; save the file as UTF-8".to_owned());
    }
    Ok(Subject::Path(root, PathRule { path, is_prefix }))
}
