//! Parses a file of JSON or YAML into a [`Node`], or says why it cannot.

mod bounds;
mod json;
mod yaml;

pub(crate) use self::bounds::MAX_NESTING;
use self::bounds::{Budget, Fatal};
use crate::{
    Options, Severity,
    findings::Findings,
    node::{Node, Position},
    quote, text,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Syntax {
    Json,
    Yaml,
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
            "it exceeds the limit max-manifest-size of {} bytes",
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
