//! Text files as people save them.

use encoding_rs::{Encoding, UTF_8};

/// UTF-8, or whatever a byte-order mark says. Anything else is `None`, not a guess.
pub fn decode(bytes: &[u8]) -> Option<String> {
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_length..]);
    text.filter(|text| !text.contains('\0')).map(String::from)
}
