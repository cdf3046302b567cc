//! Follows `webarchive_index` through files, folders, globs and URLs.

use std::collections::HashSet;

use glob::{MatchOptions, Pattern};
use url::Url;

use super::{
    Archives,
    read::{read, text},
    template::is_web_url,
};
use crate::{
    Kind, Options, Severity, document,
    findings::{Field, Findings},
    kind,
    node::Node,
    quote,
};

/// Reading recurses once for each index that another names.
const MAX_DEPTH: usize = 16;
/// Files read and folders listed, in all.
const MAX_STEPS: usize = 5000;
/// Each costs a fetch, which is far slower than any other step.
const MAX_URLS: usize = 64;
/// Each match repeats its folder's path, so a long one would be held many times over.
const MAX_PATH_BYTES: usize = 4096;

/// What an index can reach. Paths have `/` between their parts, and start at the first file's
/// folder, which is `""`. One may start with `..` or `/`, for the implementation to allow or refuse.
pub trait Files {
    /// The names in a folder, or `None` if `path` is no folder.
    fn list(&self, path: &str) -> Option<Vec<String>>;

    /// A file's bytes, or the reason why not. It need not read more than `max_bytes` and one.
    fn read(&self, path: &str, max_bytes: u64) -> Result<Vec<u8>, String>;

    /// As [`Files::read`], for a URL. `None` if URLs are not followed.
    fn fetch(&self, url: &Url, max_bytes: u64) -> Option<Result<Vec<u8>, String>>;
}

/// For a manifest that stands alone.
#[derive(Debug, Clone, Copy)]
pub struct NoFiles;

impl Files for NoFiles {
    fn list(&self, _: &str) -> Option<Vec<String>> {
        None
    }

    fn read(&self, _: &str, _: u64) -> Result<Vec<u8>, String> {
        Err("there is no folder beside this manifest".to_owned())
    }

    fn fetch(&self, _: &Url, _: u64) -> Option<Result<Vec<u8>, String>> {
        None
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Source {
    Path(String),
    Url(Url),
}

impl Source {
    fn as_str(&self) -> &str {
        match self {
            Self::Path(path) => path,
            Self::Url(url) => url.as_str(),
        }
    }
}

struct Loader<'a> {
    files: &'a dyn Files,
    findings: &'a mut Findings,
    archives: Archives,
    /// What is put before a path in findings.
    shown_folder: &'a str,
    /// The files being read, outermost first.
    open: Vec<Source>,
    /// Every file that was read, even if it could not be parsed.
    read: HashSet<Source>,
    options: Options,
    steps: usize,
    urls: usize,
}

pub(crate) fn load(
    name: &str,
    root: &Node,
    size: usize,
    files: &dyn Files,
    options: Options,
    findings: &mut Findings,
) -> Archives {
    let (shown_folder, first) = match name.parse() {
        Ok(url) if name.contains("://") && is_web_url(name) => ("", Source::Url(url)),
        _ => {
            let (folder, name) = name.split_at(name.rfind('/').map_or(0, |slash| slash + 1));
            (folder, Source::Path(name.to_owned()))
        }
    };
    let mut loader = Loader {
        files,
        findings,
        archives: Archives::default(),
        shown_folder,
        open: Vec::new(),
        read: HashSet::from([first.clone()]),
        options,
        steps: 0,
        urls: 0,
    };
    loader.spend(root.weight().max(size as u64));
    loader.visit(first, root);
    loader.archives
}

impl Loader<'_> {
    fn spend(&mut self, bytes: u64) {
        self.options.max_bytes = self.options.max_bytes.saturating_sub(bytes);
        self.archives.expanded_bytes += bytes;
    }

    fn visit(&mut self, source: Source, root: &Node) {
        self.archives.sources.push(source.as_str().to_owned());
        self.open.push(source.clone());
        let index = read(Field::root(root), &mut self.archives, self.findings);
        for entry in index.map(|index| self.findings.items(&index)).into_iter().flatten() {
            let Some(text) = text(&entry, self.findings) else { continue };
            let sources = self.expand(&source, text);
            match self.findings.keep(&entry, sources) {
                Some((sources, _)) if sources.is_empty() => {
                    self.findings.warn(&entry, "matches no file")
                }
                Some((sources, is_named)) => {
                    for source in sources {
                        self.include(source, is_named, &entry);
                    }
                }
                None => {}
            }
        }
        self.open.pop();
    }

    fn include(&mut self, source: Source, is_named: bool, entry: &Field<'_>) {
        if is_named && self.open.contains(&source) {
            let cycle: Vec<String> = self
                .open
                .iter()
                .skip_while(|open| **open != source)
                .chain([&source])
                .map(|source| quote(source.as_str()))
                .collect();
            return self
                .findings
                .reject(entry, format_args!("makes a cycle: {}", cycle.join(" → ")));
        }
        // A glob may well match the index itself, and two entries the same file.
        if self.read.contains(&source) {
            return;
        }
        self.urls += usize::from(matches!(source, Source::Url(_)));
        let bytes = match (&source, self.step()) {
            (_, Err(over)) => Some(Err(over)),
            _ if self.open.len() == MAX_DEPTH || self.urls > MAX_URLS => {
                Some(Err(format!("indexes may nest {MAX_DEPTH} deep, and name {MAX_URLS} URLs")))
            }
            (Source::Path(path), _) => Some(self.files.read(path, self.options.max_bytes)),
            (Source::Url(url), _) => self.files.fetch(url, self.options.max_bytes),
        };
        let Some(bytes) = bytes else {
            return self.findings.of_value(Severity::Note, entry, "is a URL, and was not fetched");
        };
        let bytes = match bytes {
            Ok(bytes) => bytes,
            Err(cause) => {
                let name = quote(source.as_str());
                return self.findings.error(entry, format_args!("{name} cannot be read: {cause}"));
            }
        };
        let is_relative = matches!(&source, Source::Path(path) if !path.starts_with('/'));
        let outer = std::mem::replace(
            &mut self.findings.file,
            format!("{}{}", if is_relative { self.shown_folder } else { "" }, source.as_str()),
        );
        self.read.insert(source.clone());
        let outer_may_quote = self.findings.may_quote;
        self.findings.may_quote = matches!(source, Source::Path(_));
        let parsed = document::parse(&bytes, self.options, self.findings);
        self.spend(parsed.as_ref().map_or(0, |(root, _)| root.weight()).max(bytes.len() as u64));
        if let Some((root, _)) = parsed {
            self.findings.may_quote |= kind::of(&root) == Some(Kind::Archives);
            self.visit(source, &root);
        }
        self.findings.may_quote = outer_may_quote;
        self.findings.file = outer;
    }

    /// What `entry` means inside `from`, and whether it names one source outright.
    fn expand(&mut self, from: &Source, entry: &str) -> Result<(Vec<Source>, bool), String> {
        let url = match from {
            // So a fetched file can never name a local one.
            Source::Url(base) => base.join(entry),
            Source::Path(_) if entry.contains("://") => entry.parse(),
            Source::Path(path) => {
                return self.expand_path(
                    if entry.starts_with('/') {
                        "/"
                    } else {
                        &path[..path.rfind('/').unwrap_or(0)]
                    },
                    entry,
                );
            }
        };
        let url = url
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or("must be a path, or an http or https URL")?;
        Ok((vec![Source::Url(url)], true))
    }

    fn expand_path(&mut self, folder: &str, entry: &str) -> Result<(Vec<Source>, bool), String> {
        let mut paths = vec![folder.to_owned()];
        let mut is_named = true;
        for part in entry.split(['/', '\\']) {
            if part.contains(['*', '?', '[']) {
                paths = self.matching(paths, part)?;
                is_named = false;
            } else {
                for path in &mut paths {
                    *path = join(path, part);
                }
            }
        }
        let mut files = Vec::new();
        for path in paths {
            match self.list(&path)? {
                Some(names) => {
                    let is_manifest = |name: &&String| {
                        !name.starts_with('.')
                            && [".yaml", ".yml", ".json"]
                                .iter()
                                .any(|ending| name.to_lowercase().ends_with(ending))
                    };
                    files.extend(
                        names
                            .iter()
                            .filter(is_manifest)
                            .map(|name| Source::Path(join(&path, name))),
                    );
                    is_named = false;
                }
                None => files.push(Source::Path(path)),
            }
            within_steps(files.len())?;
        }
        Ok((files, is_named))
    }

    /// What `part` matches in `folders`. `**` is those and every folder under them.
    fn matching(&mut self, mut folders: Vec<String>, part: &str) -> Result<Vec<String>, String> {
        let pattern = Pattern::new(if part == "**" { "*" } else { part })
            .map_err(|error| format!("is not a glob: {}", error.msg))?;
        // Matching takes exponential time in the number of stars.
        if part.matches('*').count() > 3 {
            return Err("has more than three stars in one name".to_owned());
        }
        let mut found = Vec::new();
        while let Some(folder) = folders.pop() {
            let Some(names) = self.list(&folder)? else { continue };
            let matched = names
                .iter()
                .filter(|name| {
                    pattern.matches_with(
                        name,
                        MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() },
                    )
                })
                .map(|name| join(&folder, name));
            if part == "**" {
                folders.extend(matched);
                found.push(folder);
            } else {
                found.extend(matched);
            }
            within_steps(found.len() + folders.len())?;
        }
        found.sort();
        Ok(found)
    }

    fn list(&mut self, path: &str) -> Result<Option<Vec<String>>, String> {
        self.step()?;
        if path.len() > MAX_PATH_BYTES {
            return Err(format!("reaches a path of over {MAX_PATH_BYTES} bytes"));
        }
        Ok(self.files.list(path).map(|mut names| {
            names.retain(|name| name.len() <= 255);
            // A folder is listed in no fixed order, and the result must not depend on it.
            names.sort();
            names
        }))
    }

    fn step(&mut self) -> Result<(), String> {
        self.steps += 1;
        within_steps(self.steps)
    }
}

fn within_steps(steps: usize) -> Result<(), String> {
    if steps <= MAX_STEPS {
        Ok(())
    } else {
        Err(format!("takes the index past the limit of {MAX_STEPS} reads of files and folders"))
    }
}

fn join(folder: &str, part: &str) -> String {
    let (parent, last) = folder.rsplit_once('/').unwrap_or(("", folder));
    match part {
        "" | "." => folder.to_owned(),
        ".." if !matches!(last, "" | "..") => {
            if parent.is_empty() && folder.starts_with('/') { "/" } else { parent }.to_owned()
        }
        _ if last.is_empty() => format!("{folder}{part}"),
        _ => format!("{folder}/{part}"),
    }
}
