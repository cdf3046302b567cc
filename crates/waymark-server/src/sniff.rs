//! The `Content-Type` of a user's file, by its name or else by how it starts.

use encoding_rs::Encoding;
use file_format::FileFormat;
use serde::de::IgnoredAny;
use waymark_manifest::paths;

use crate::api::{HTML, JSON};

/// How much of a file's start is looked at. Drawing programs put long prologues before an SVG.
pub(crate) const SNIFFED_BYTES: u64 = 8192;
/// JSON that breaks off before this is broken, and not merely longer than what was read.
const MIN_CUT_JSON_BYTES: usize = 1024;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Whether [`media_type`] has any use for the start of a file called `name`.
pub(crate) fn needs_start(name: Option<&str>) -> bool {
    by_name(name).is_none_or(|media_type| [HTML, JSON].contains(&media_type))
}

/// `start` is `None` if the file's first bytes are not at hand.
pub(crate) fn media_type(name: Option<&str>, start: Option<&[u8]>) -> String {
    let start = start.map(|start| &start[..start.len().min(SNIFFED_BYTES as usize)]);
    let format = start.map(FileFormat::from_bytes).unwrap_or_default();
    let media_type = by_name(name).or_else(|| by_syntax(start?, format)).unwrap_or(match format {
        // Browsers save the generic type, and play this one.
        FileFormat::Mpeg4Part14 => "video/mp4",
        _ => format.media_type(),
    });
    if media_type == JSON && start.is_some_and(paths::starts_manifest) {
        return paths::MEDIA_TYPE.to_owned();
    }
    let charset = match media_type {
        HTML => start.and_then(charset_of_page),
        _ if media_type.starts_with("text/") => Some(encoding_rs::UTF_8),
        _ => None,
    };
    match charset {
        Some(charset) => format!("{media_type}; charset={}", charset.name().to_ascii_lowercase()),
        None => media_type.to_owned(),
    }
}

fn by_name(name: Option<&str>) -> Option<&'static str> {
    mime_guess::from_path(name?).first_raw()
}

/// The type of text. Its signature alone, `format`, would take a letter that starts with "BM" for a bitmap.
fn by_syntax(start: &[u8], format: FileFormat) -> Option<&'static str> {
    let text = start.strip_prefix(UTF8_BOM).unwrap_or(start).trim_ascii_start();
    let lower = text.to_ascii_lowercase();
    Some(match (FileFormat::from_bytes(after_prologue(&lower)), format) {
        (FileFormat::ScalableVectorGraphics, _) => "image/svg+xml",
        (FileFormat::HypertextMarkupLanguage, _) => HTML,
        _ if text.starts_with(b"<!--") => HTML,
        _ if lower.starts_with(b"%pdf-") => "application/pdf",
        // Not text/xml, whose charset would overrule the file's own.
        (_, FileFormat::ExtensibleMarkupLanguage) => "application/xml",
        _ if start.contains(&0) || !is_utf8(start) => return None,
        _ if is_json(text) => JSON,
        _ => "text/plain",
    })
}

/// Passes over the declarations and comments before the first element of lower-case markup.
fn after_prologue(mut markup: &[u8]) -> &[u8] {
    loop {
        markup = markup.trim_ascii_start();
        let end: &[u8] = match markup {
            _ if markup.starts_with(b"<!doctype html") => return markup,
            [b'<', b'!', b'-', b'-', ..] => b"-->",
            // The bracket closes the entities that a doctype may declare.
            [b'<', b'!' | b'?', ..] | [b']', ..] => b">",
            _ => return markup,
        };
        markup = after(markup, end).unwrap_or_default();
    }
}

/// A bare number or string is as likely to be prose.
fn is_json(text: &[u8]) -> bool {
    if !matches!(text, [b'{' | b'[', ..]) {
        return false;
    }
    // The parser calls a number that is cut short invalid, and not unfinished.
    let cut = text.iter().rev().take_while(|byte| b"-+.eE".contains(byte)).count();
    let may_be_cut = text.len() >= MIN_CUT_JSON_BYTES;
    let judged = if may_be_cut { &text[..text.len() - cut] } else { text };
    match serde_json::from_slice::<IgnoredAny>(judged) {
        Ok(_) => true,
        Err(error) => may_be_cut && error.is_eof(),
    }
}

/// The last character may be cut.
fn is_utf8(start: &[u8]) -> bool {
    str::from_utf8(start).err().is_none_or(|error| error.error_len().is_none())
}

/// A header overrules the page, so what the page says of itself comes first.
fn charset_of_page(start: &[u8]) -> Option<&'static Encoding> {
    if let Some((marked, _)) = Encoding::for_bom(start) {
        return Some(marked);
    }
    let lower = start.to_ascii_lowercase();
    let tags = lower.split(|&byte| byte == b'<').filter_map(|tag| tag.strip_prefix(b"meta"));
    let declared =
        tags.filter_map(|tag| tag.split(|&byte| byte == b'>').next()).find_map(charset_in);
    declared.or_else(|| is_utf8(start).then_some(encoding_rs::UTF_8))
}

/// What a `meta` tag declares, in either of its two forms.
fn charset_in(tag: &[u8]) -> Option<&'static Encoding> {
    let value = after(tag, b"charset")?.trim_ascii_start().strip_prefix(b"=")?;
    let mut words = value.split(|byte| b"\"';/".contains(byte) || byte.is_ascii_whitespace());
    let label = words.find(|word| !word.is_empty())?;
    // A tag that could be read as ASCII is not in UTF-16, whatever it says.
    Encoding::for_label(label).map(Encoding::output_encoding)
}

fn after<'a>(text: &'a [u8], mark: &[u8]) -> Option<&'a [u8]> {
    let at = text.windows(mark.len()).position(|window| window == mark)?;
    Some(&text[at + mark.len()..])
}

#[cfg(test)]
mod tests {
    use super::*;

    const SVG: &str = "image/svg+xml";
    const PLAIN: &str = "text/plain; charset=utf-8";

    #[test]
    fn a_nameless_file_gets_its_real_type() {
        let long_json = format!("[{}0]", "\"é\",1.5,".repeat(5000));
        let cases: &[(&[u8], &str)] = &[
            (b"<svg xmlns='http://www.w3.org/2000/svg'/>", SVG),
            (b"\xef\xbb\xbf\r\n<?xml version='1.0'?>\r\n<!-- a > b -->\r\n<svg/>", SVG),
            (b"<!-- Drawn by hand --><svg/>", SVG),
            (b"<?xml version='1.0'?><!DOCTYPE svg [ <!ENTITY a 'b'> <!ENTITY c 'd'> ]><svg/>", SVG),
            (b"<?xml version='1.0'?><notes><svg/></notes>", "application/xml"),
            (b"<!DocType HTML><svg/>", "text/html; charset=utf-8"),
            (b"<!-- never closed", "text/html; charset=utf-8"),
            (b"\xef\xbb\xbf {\"a\": [1, \"<svg>\"]}\n", JSON),
            (long_json.as_bytes(), JSON),
            (b"{\"a\": ", PLAIN),
            (b"{\"a\": 1}\n{\"a\": 2}", PLAIN),
            (b"[section]\nkey = 1", PLAIN),
            (b"42", PLAIN),
            (b"BMW makes cars, and MZ made motorcycles", PLAIN),
            (b"", PLAIN),
            (b"%PDF-1.7\n", "application/pdf"),
            (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "image/png"),
            (b"\xff\xd8\xff\xe0\0\x10JFIF", "image/jpeg"),
            (b"GIF89a\x01\0", "image/gif"),
            (b"RIFF\0\0\0\0WEBPVP8 ", "image/webp"),
            (b"\0\0\0\x20ftypisom\0\0\x02\0", "video/mp4"),
            (b"\x1a\x45\xdf\xa3\x87\x42\x82\x84webm", "video/webm"),
            (b"ID3\x04\0\0\0\0\0\0\xff\xfb\x90\0\0\0\0\0\0\0", "audio/mpeg"),
            (b"\x07\x99\0\x42", "application/octet-stream"),
        ];
        for (start, expected) in cases {
            assert_eq!(
                media_type(None, Some(start)),
                *expected,
                "{:.60}",
                start.escape_ascii().to_string()
            );
        }
    }

    #[test]
    fn json_is_known_wherever_the_sample_cuts_it() {
        let item = r#"{"é\u00e9\n":[-1.5e+3,true,null]},"#;
        for padding in 0..item.len() {
            let text = format!("[{}{}0]", " ".repeat(padding), item.repeat(500));
            assert_eq!(media_type(None, Some(text.as_bytes())), JSON, "{padding}");
        }
    }

    #[test]
    fn a_name_counts_for_more_than_the_bytes() {
        assert_eq!(media_type(Some("a.txt"), Some(b"<svg/>")), PLAIN);
        assert_eq!(media_type(Some("README"), Some(b"<svg/>")), SVG);
        assert_eq!(media_type(Some("README"), None), "application/octet-stream");
    }

    #[test]
    fn a_page_is_given_the_charset_that_it_is_in() {
        let cases: &[(Option<&[u8]>, &str)] = &[
            (Some("<p>café".as_bytes()), "; charset=utf-8"),
            (Some(b"<META Charset = 'Shift_JIS'/>"), "; charset=shift_jis"),
            (
                Some(b"<meta name=a><meta content=\"text/html; charset=koi8-r\">"),
                "; charset=koi8-r",
            ),
            (Some(b"<meta name=a>Write charset=koi8-r"), "; charset=utf-8"),
            (Some(b"<meta charset=utf-16>"), "; charset=utf-8"),
            (Some(b"<meta charset='x\r\nset-cookie: a'>"), "; charset=utf-8"),
            (Some(b"\xff\xfe<\0p\0"), "; charset=utf-16le"),
            // The browser guesses better than we could.
            (Some(b"<p>caf\xe9 au lait"), ""),
            (None, ""),
        ];
        for (start, charset) in cases {
            assert_eq!(media_type(Some("a.html"), *start), format!("text/html{charset}"));
        }
    }
}
