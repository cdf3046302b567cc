//! Text files as people save them.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// UTF-8 or UTF-16. Anything else is `None`, not a guess.
pub fn decode(bytes: &[u8]) -> Option<String> {
    let (encoding, rest) = split_mark(bytes);
    let text = encoding.decode_without_bom_handling_and_without_replacement(rest);
    text.filter(|text| !text.contains('\0')).map(String::from)
}

/// As [`decode`], for a first part that may end inside a character.
pub(crate) fn decode_start(bytes: &[u8]) -> String {
    let (encoding, rest) = split_mark(bytes);
    encoding.decode_without_bom_handling(rest).0.into_owned()
}

/// Every format read here starts with ASCII, so a zero byte beside it means UTF-16.
fn split_mark(bytes: &[u8]) -> (&'static Encoding, &[u8]) {
    match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, length)), _) => (encoding, &bytes[length..]),
        (None, [1..=0x7f, 0, ..]) => (UTF_16LE, bytes),
        (None, [0, 1..=0x7f, ..]) => (UTF_16BE, bytes),
        _ => (UTF_8, bytes),
    }
}
