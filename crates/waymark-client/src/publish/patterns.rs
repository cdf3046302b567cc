//! Which of a folder's entries are published, by gitignore's rules.
//!
//! There is one more rule. A hidden name is taken only by a pattern that spells out its dot, so that
//! no `*` brings `.env` or `.git` with it.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::{Error, Result};

/// Takes some of a folder's entries, or leaves them out. Of several that match, the last decides.
#[derive(Debug, Clone)]
pub struct Pattern {
    text: String,
    is_include: bool,
    matcher: Gitignore,
    /// Whether its last part starts with a dot.
    names_hidden: bool,
    /// The hidden folders that it leads through.
    hidden_folders: Vec<Gitignore>,
}

/// What becomes of one entry.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Taken,
    /// A folder that is hidden, or inside one, and is only searched for what a pattern names.
    Searched,
    Hidden,
    Excluded,
}

/// Judges the entries of one folder.
pub(super) struct Judge<'a> {
    /// Each with whether it has matched.
    patterns: Vec<(&'a Pattern, bool)>,
    takes_hidden: bool,
}

impl Pattern {
    /// Takes what `glob` matches, although it is hidden or an earlier pattern leaves it out.
    pub fn include(glob: &str) -> Result<Self> {
        Self::new(glob, true)
    }

    /// Leaves out what `glob` matches, as a line of `.gitignore` does.
    pub fn exclude(glob: &str) -> Result<Self> {
        Self::new(glob, false)
    }

    fn new(text: &str, is_include: bool) -> Result<Self> {
        let (glob, is_include) = match text.strip_prefix('!') {
            Some(negated) => (negated, !is_include),
            None => (text, is_include),
        };
        // To git, `./secret` matches nothing. Here that would publish the secret.
        let glob = if glob.starts_with("./") { &glob[1..] } else { glob };
        let path = glob.trim().trim_matches('/');
        if path.split('/').any(|part| matches!(part, "" | "." | "..")) {
            return Err(Error::Usage(format!(
                "the pattern {text:?} can match nothing; \
                 give a name or a path inside the folder, such as *.log or docs/drafts"
            )));
        }
        let mut hidden_folders = Vec::new();
        for (slash, _) in path.match_indices('/') {
            if ends_in_hidden(&path[..slash]) {
                hidden_folders.extend(matcher(&format!("/{}/", &path[..slash])).ok());
            }
        }
        let invalid = |error| Error::Usage(format!("the pattern {text:?} is not valid: {error}"));
        Ok(Self {
            text: text.to_owned(),
            is_include,
            matcher: matcher(glob).map_err(invalid)?,
            names_hidden: ends_in_hidden(path),
            hidden_folders,
        })
    }
}

impl<'a> Judge<'a> {
    pub(super) fn new(patterns: &'a [Pattern], takes_hidden: bool) -> Self {
        Self { patterns: patterns.iter().map(|pattern| (pattern, false)).collect(), takes_hidden }
    }

    /// `path` starts inside the folder that is published, and `parent` is the verdict on its folder.
    pub(super) fn judge(&mut self, path: &Path, is_folder: bool, parent: Verdict) -> Verdict {
        let matches = |matcher: &Gitignore| matcher.matched(path, is_folder).is_ignore();
        let mut is_excluded = false;
        let mut is_named_with_dot = false;
        let mut is_sought = false;
        let mut is_on_the_way = false;
        for (pattern, has_matched) in &mut self.patterns {
            let is_match = matches(&pattern.matcher);
            if is_match {
                *has_matched = true;
                is_excluded = !pattern.is_include;
            }
            if pattern.is_include {
                is_named_with_dot |= is_match && pattern.names_hidden;
                is_sought |= is_match && !pattern.hidden_folders.is_empty();
                is_on_the_way |= pattern.hidden_folders.iter().any(matches);
            }
        }
        let has_dot =
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let is_hidden = has_dot && !self.takes_hidden;
        let is_within_reach = parent == Verdict::Taken || is_sought;
        if is_excluded {
            Verdict::Excluded
        } else if is_within_reach && (!is_hidden || is_named_with_dot) {
            Verdict::Taken
        } else if is_on_the_way || (is_folder && !is_hidden) {
            Verdict::Searched
        } else {
            Verdict::Hidden
        }
    }

    /// The patterns that have matched nothing, as they were given.
    pub(super) fn unmatched(&self) -> impl Iterator<Item = &str> {
        let unmatched = self.patterns.iter().filter(|(_, has_matched)| !has_matched);
        unmatched.map(|(pattern, _)| pattern.text.as_str())
    }
}

fn matcher(glob: &str) -> Result<Gitignore, ignore::Error> {
    // In a file, these would start a comment or a negation.
    let line = if glob.starts_with(['#', '!']) { format!("\\{glob}") } else { glob.to_owned() };
    GitignoreBuilder::new(".").allow_unclosed_class(false).add_line(None, &line)?.build()
}

fn ends_in_hidden(glob: &str) -> bool {
    let name = glob.rsplit('/').next().unwrap_or(glob);
    name.trim_start_matches(['\\', '[', '{']).starts_with('.')
}
