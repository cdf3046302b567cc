//! Commands, and which of them a grant covers.

use std::fmt;

/// A path such as `/space/index/add`. Granting one grants everything under it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Command(String);

impl Command {
    /// Accepts `/`, or lower-case segments that each follow one slash.
    pub fn new(text: &str) -> Option<Self> {
        let has_segments = text
            .strip_prefix('/')
            .is_some_and(|path| path.split('/').all(|segment| !segment.is_empty()));
        (text == "/" || has_segments && !text.chars().any(char::is_uppercase))
            .then(|| Self(text.to_owned()))
    }

    /// The command for a 0.9.1 ability or wildcard: `space/*` is `/space`.
    pub fn from_ability(ability: &str) -> Option<Self> {
        Self::new(&format!("/{}", ability.trim_end_matches('*').trim_matches('/')))
    }

    /// The path without its first slash.
    pub fn as_ability(&self) -> &str {
        &self.0[1..]
    }

    /// Whether `ability` is this command or lies under it.
    pub fn covers(&self, ability: &str) -> bool {
        let own = self.as_ability();
        own.is_empty()
            || ability
                .strip_prefix(own)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn covers_whole_segments_only() {
        for (command, covers) in [
            ("/", true),
            ("/space", true),
            ("/space/index/add", true),
            ("/space/ind", false),
            ("/space/*", false),
            ("/space/index/add/more", false),
        ] {
            assert_eq!(
                Command::new(command).unwrap().covers("space/index/add"),
                covers,
                "{command}"
            );
        }
        for malformed in ["", "space", "/space/", "//", "/a//b", "/Space"] {
            assert_eq!(Command::new(malformed), None, "{malformed}");
        }
    }
}
