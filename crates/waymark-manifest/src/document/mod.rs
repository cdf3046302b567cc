//! JSON and YAML as one tree that keeps positions, key order and repeated keys.

mod json;
mod yaml;

use std::rc::Rc;

use ipld_core::ipld::Ipld;

use crate::{Options, Severity, findings::Findings, quote, text};

/// Both parsers recurse once for each level.
pub(crate) const MAX_NESTING: usize = 128;
/// A value takes memory however short its text is, so it counts as at least this much.
const MIN_VALUE_BYTES: u64 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) line: u32,
    pub(crate) column: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Syntax {
    Json,
    Yaml,
}

/// Cloning one is cheap, so an alias costs nothing until it is read.
#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) at: Position,
    pub(crate) value: Value,
}

#[derive(Clone)]
pub(crate) enum Value {
    Null,
    Bool(bool),
    Number(Rc<str>),
    /// Every YAML scalar but null is this, so that `no` and `1.0` stay as they were written.
    Text(Rc<str>),
    List(Rc<[Node]>),
    Map(Rc<[Member]>),
}

#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) key: Rc<str>,
    pub(crate) at: Position,
    pub(crate) value: Node,
}

/// Why parsing stopped, and where.
type Fatal = (Position, String);

impl Node {
    pub(crate) fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    pub(crate) fn members(&self) -> &[Member] {
        if let Value::Map(members) = &self.value { members } else { &[] }
    }

    /// JSON has one kind of number, so `2.0` is whole.
    pub(crate) fn whole_number(&self) -> Option<u64> {
        let Value::Number(text) = &self.value else { return None };
        text.parse().ok().or_else(|| {
            text.parse::<f64>()
                .ok()
                .filter(|number| number.fract() == 0.0 && (0.0..9e15).contains(number))
                .map(|number| number as u64)
        })
    }

    /// About what it would take with its aliases written out.
    pub(crate) fn weight(&self) -> u64 {
        MIN_VALUE_BYTES.max(match &self.value {
            Value::Text(text) => text.len() as u64,
            Value::List(items) => items.iter().map(Self::weight).sum(),
            _ => self
                .members()
                .iter()
                .map(|member| member.key.len() as u64 + member.value.weight())
                .sum(),
        })
    }

    pub(crate) fn to_ipld(&self) -> Ipld {
        match &self.value {
            Value::Null => Ipld::Null,
            Value::Bool(flag) => Ipld::Bool(*flag),
            Value::Number(text) => self
                .whole_number()
                .map_or(Ipld::Float(text.parse().unwrap_or_default()), Ipld::from),
            Value::Text(text) => Ipld::from(&**text),
            Value::List(items) => Ipld::List(items.iter().map(Self::to_ipld).collect()),
            Value::Map(members) => Ipld::Map(
                members
                    .iter()
                    .map(|member| (member.key.to_string(), member.value.to_ipld()))
                    .collect(),
            ),
        }
    }
}

/// What is left of the limit on size.
struct Budget {
    left: u64,
    whole: u64,
}

impl Budget {
    fn spend(&mut self, bytes: u64, at: Position) -> Result<(), Fatal> {
        let over = || {
            (
                at,
                format!(
                    "its values, with any aliases expanded, pass the limit max-manifest-size of {} bytes",
                    self.whole
                ),
            )
        };
        self.left = self.left.checked_sub(bytes.max(MIN_VALUE_BYTES)).ok_or_else(over)?;
        Ok(())
    }
}

fn too_deep(at: Position) -> Fatal {
    (at, format!("it is nested more than {MAX_NESTING} deep"))
}

pub(crate) fn parse(
    bytes: &[u8],
    options: Options,
    findings: &mut Findings,
) -> Option<(Node, Syntax)> {
    let text = decode(bytes, options)
        .map_err(|cause| findings.add(Severity::Error, "", None, cause))
        .ok()?;
    let budget = || Budget { left: options.max_bytes, whole: options.max_bytes };
    let as_yaml = || yaml::parse(&text, budget()).map(|root| (root, Syntax::Yaml));
    let parsed = if text.trim_start().starts_with(['{', '[', '/']) {
        match json::parse(&text, budget()) {
            Ok((root, trailing_commas)) => {
                let severity =
                    if options.forgive_commas { Severity::Warning } else { Severity::Error };
                for at in trailing_commas {
                    findings.add(severity, "", Some(at), "JSON allows no trailing comma");
                }
                Ok((root, Syntax::Json))
            }
            // YAML's flow style starts like JSON.
            Err(fatal) if text.contains("webarchives:") || text.contains("webarchive_index:") => {
                as_yaml().or(Err(fatal))
            }
            Err(fatal) => Err(fatal),
        }
    } else {
        as_yaml()
    };
    let hint = || match text.lines().position(|line| line.contains('\u{a0}')) {
        _ if text.trim_start().starts_with("```") => {
            "; take it out of its Markdown fence".to_owned()
        }
        Some(line) => {
            format!("; line {} has a no-break space, which is not a space here", line + 1)
        }
        None => String::new(),
    };
    let report = |(at, mut message): Fatal| {
        if findings.may_quote
            && let Some(near) = text_near(&text, at)
        {
            message += &format!(", near {}", quote(&near));
        }
        findings.add(Severity::Error, "", Some(at), message + &hint());
    };
    parsed.map_err(report).ok()
}

/// A few words of the line on either side of `at`, unless they are blank.
fn text_near(text: &str, at: Position) -> Option<String> {
    let line = text.lines().nth(at.line.saturating_sub(1) as usize)?;
    let near: String = line.chars().skip(at.column.saturating_sub(30) as usize).take(70).collect();
    let near = near.trim_matches(' ');
    (!near.is_empty()).then(|| near.to_owned())
}

fn decode(bytes: &[u8], options: Options) -> Result<String, String> {
    if bytes.len() as u64 > options.max_bytes {
        return Err(format!(
            "it passes the limit max-manifest-size of {} bytes",
            options.max_bytes
        ));
    }
    let text = text::decode(bytes).ok_or_else(|| why_not_text(bytes))?;
    if text.trim().is_empty() {
        return Err("it is empty".to_owned());
    }
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

fn why_not_text(bytes: &[u8]) -> String {
    if bytes.starts_with(&[0x1f, 0x8b]) {
        return "it is compressed with gzip; unpack it first".to_owned();
    }
    if bytes.get(1..8) == Some(b"\xa2eroots") {
        return "it is a CAR, not UTF-8 text; `waymark manifest verify` checks a piece".to_owned();
    }
    let sound = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let sound = sound.split('\0').next().unwrap_or_default();
    format!(
        "it is not UTF-8 or UTF-16 text: line {} has the byte {:#04x}; save it as UTF-8",
        sound.matches('\n').count() + 1,
        bytes.get(sound.len()).copied().unwrap_or_default()
    )
}
