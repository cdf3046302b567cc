//! A stranger's text inside a message.

/// Leaves room in a finding for two values and the words around them.
const MAX_QUOTED: usize = 200;

/// `text` in double quotes, with an escape for each character that is not safe to show. Long text
/// is cut, and `…` follows it.
pub fn quote(text: &str) -> String {
    let mut written = 0;
    for (at, character) in text.char_indices() {
        written += character.escape_debug().len();
        if written > MAX_QUOTED {
            return format!("{:?}…", &text[..at]);
        }
    }
    format!("{text:?}")
}

#[cfg(test)]
mod tests {
    use super::quote;

    #[test]
    fn keeps_letters_escapes_controls_and_is_bounded() {
        assert_eq!(quote("café 'a' \"b\""), r#""café 'a' \"b\"""#);
        assert_eq!(quote("\u{1b}[2J\n\u{9b}\u{202e}"), r#""\u{1b}[2J\n\u{9b}\u{202e}""#);
        assert_eq!(quote(&"é".repeat(200)), format!("\"{}\"", "é".repeat(200)));
        assert_eq!(quote(&"é".repeat(201)), format!("\"{}\"…", "é".repeat(200)));
        assert_eq!(quote(&"\u{1b}".repeat(999)), format!("\"{}\"…", r"\u{1b}".repeat(33)));
    }
}
