//! The rules of the specification's "Validation" column.

use spdx::identifiers::{EXCEPTIONS, LICENSES};
use waymark_block::Cid;

pub(super) type Rule = fn(&str) -> Result<(), String>;

fn must(holds: bool, be: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("must be {be}")) }
}

pub(super) fn any(_: &str) -> Result<(), String> {
    Ok(())
}

pub(super) fn url(text: &str) -> Result<(), String> {
    must(
        text.parse::<url::Url>().is_ok_and(|url| url.has_host())
            && !text.contains(char::is_whitespace),
        "a URL",
    )
}

pub(super) fn semver(text: &str) -> Result<(), String> {
    must(text.parse::<semver::Version>().is_ok(), "a SemVer version, such as 0.1.0")
}

/// The specification's own examples are expressions, with operators in lower case as SPDX 3 allows.
pub(super) fn license(text: &str) -> Result<(), String> {
    let mode = spdx::ParseMode {
        allow_deprecated: true,
        allow_postfix_plus_on_gpl: true,
        ..spdx::ParseMode::STRICT
    };
    must(
        spdx::Expression::parse_mode(&in_listed_case(text), mode).is_ok(),
        "an SPDX identifier or expression, such as CC-BY-4.0 or LicenseRef-ours",
    )
}

/// SPDX matches ids in any letter case, and its parser only as its lists have them.
fn in_listed_case(expression: &str) -> String {
    let is_between_ids = |character: char| character.is_whitespace() || "()+".contains(character);
    let respell = |token: &str| {
        let word = token.trim_end_matches(is_between_ids);
        let licenses = LICENSES.iter().map(|license| license.name);
        let mut ids = licenses.chain(EXCEPTIONS.iter().map(|exception| exception.name));
        let id = ids.find(|id| id.eq_ignore_ascii_case(word)).unwrap_or(word);
        format!("{id}{}", &token[word.len()..])
    };
    expression.split_inclusive(is_between_ids).map(respell).collect()
}

pub(super) fn uuid(text: &str) -> Result<(), String> {
    let is_v4 = |uuid: uuid::Uuid| {
        uuid.get_version() == Some(uuid::Version::Random)
            && uuid.get_variant() == uuid::Variant::RFC4122
    };
    must(text.len() == 36 && text.parse().is_ok_and(is_v4), "a version 4 UUID")
}

pub(super) fn sha256(text: &str) -> Result<(), String> {
    must(
        text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit()),
        "a SHA-256 in 64 hex digits",
    )
}

pub(super) fn media_type(text: &str) -> Result<(), String> {
    must(
        text.parse::<mime::Mime>()
            .is_ok_and(|mime| mime.subtype() != "" && !mime.essence_str().contains('*')),
        "a media type, such as text/plain",
    )
}

pub(super) fn name(text: &str) -> Result<(), String> {
    must(
        !matches!(text, "" | "." | "..") && !text.contains(['/', '\0']),
        "one file name, with no slash",
    )
}

pub(super) fn cid(text: &str) -> Result<(), String> {
    must(
        text.parse::<Cid>().is_ok_and(|cid| u64::from(cid.version()) == 1)
            && !text.contains("/ipfs/"),
        "a version 1 CID",
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn licence_ids_match_in_any_letter_case() {
        for valid in [
            "mit",
            "cc-by-4.0",
            "APACHE-2.0 or Mit",
            "(gpl-2.0+ WITH classpath-exception-2.0) AND odbl-1.0",
            "LicenseRef-Ours",
        ] {
            assert_eq!(super::license(valid), Ok(()), "{valid}");
        }
        // Operators and the prefix of a reference are not ids.
        for invalid in ["", "mitt", "mit apache-2.0", "mit Or 0bsd", "licenseref-ours", "é+"] {
            assert!(super::license(invalid).is_err(), "{invalid}");
        }
    }
}
