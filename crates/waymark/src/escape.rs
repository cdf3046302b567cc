//! Keeps users' text from forging a line or driving a terminal. The log and every command write through this.

use std::{borrow::Cow, fmt::Write};

/// `text` as one line, with an escape for each character that is not safe to show.
pub(crate) fn line(text: &str) -> Cow<'_, str> {
    replace(text, is_unsafe, |escaped, character| escaped.extend(character.escape_default()))
}

/// The same JSON `lines`, with an escape also for the unsafe characters that JSON allows in a string.
pub(crate) fn json(lines: &str) -> Cow<'_, str> {
    let needs_escape = |character| character != '\n' && is_unsafe(character);
    // Each of them has a single UTF-16 unit.
    replace(lines, needs_escape, |escaped, character| {
        _ = write!(escaped, "\\u{:04x}", u32::from(character));
    })
}

fn is_unsafe(character: char) -> bool {
    let is_separator = matches!(character, '\u{2028}' | '\u{2029}');
    // These reorder the rest of the line, and so the fields after their own.
    let is_reordering = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    character.is_control() || is_separator || is_reordering
}

fn replace(
    text: &str,
    needs_escape: impl Fn(char) -> bool,
    escape: impl Fn(&mut String, char),
) -> Cow<'_, str> {
    if !text.contains(&needs_escape) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_escape(character) {
            escape(&mut escaped, character);
        } else {
            escaped.push(character);
        }
    }
    Cow::Owned(escaped)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    const HOSTILE: &str = "é\r\n\t\u{1b}\u{7f}\u{85}\u{9b}\u{2028}\u{202e}\u{2066}";

    #[test]
    fn a_line_keeps_letters_and_escapes_the_rest() {
        assert_eq!(super::line("שלום 👩‍🔬 \\"), "שלום 👩‍🔬 \\");
        assert_eq!(
            super::line(HOSTILE),
            r"é\r\n\t\u{1b}\u{7f}\u{85}\u{9b}\u{2028}\u{202e}\u{2066}"
        );
    }

    #[test]
    fn escaped_json_has_the_same_value() {
        let value = json!({HOSTILE: [HOSTILE]});
        let escaped = super::json(&format!("{value}\n")).into_owned();
        assert_eq!(escaped.find(super::is_unsafe), Some(escaped.len() - 1));
        assert_eq!(serde_json::from_str::<Value>(&escaped).unwrap(), value);
    }
}
