//! Results go to standard output, as JSON or for people. Everything else goes to standard error.

use std::{
    fmt::Display,
    io::{self, Write},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressState, ProgressStyle};
use serde_json::Value;
use waymark_dag::Oversized;

use crate::escape;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints one result: `json`, or `lines` for people. Nothing in a line can start another.
    pub(crate) fn print(self, json: &Value, lines: &[String]) -> io::Result<()> {
        if self.json {
            return write_result(&escape::json(&json.to_string()));
        }
        write_result(&lines.iter().map(|line| escape::line(line)).collect::<Vec<_>>().join("\n"))
    }

    /// Prints `json`, or for people the `fields` of it as a table.
    pub(crate) fn print_fields(self, json: &Value, fields: &[&str]) -> io::Result<()> {
        self.print(json, &table(json, fields))
    }

    /// Prints `json`, or a `script` as it is. It must hold no user's text.
    pub(crate) fn print_script(self, script: &str, json: &Value) -> io::Result<()> {
        if self.json { self.print(json, &[]) } else { write_result(script) }
    }
}

/// A reader that has gone away is no error.
fn write_result(text: &str) -> io::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

/// Stands for the `content` of a rootless index, which is the index's own CID.
pub(crate) const NO_ROOT: &str = "none: its index names no root, so the DAG may not be whole";

/// The `fields` of `json`, one to a line.
pub(crate) fn table(json: &Value, fields: &[&str]) -> Vec<String> {
    let line = |field: &&str| match &json[*field] {
        Value::String(text) => format!("{field:<14} {text}"),
        Value::Array(items) if items.iter().all(Value::is_string) => {
            let words: Vec<&str> = items.iter().filter_map(Value::as_str).collect();
            format!("{field:<14} {}", words.join(" "))
        }
        other => format!("{field:<14} {other}"),
    };
    fields.iter().map(line).collect()
}

/// Those of the `fields` of `json` that have a value.
pub(crate) fn table_of_known(json: &Value, fields: &[&str]) -> Vec<String> {
    let mut known = fields.to_vec();
    known.retain(|field| !json[*field].is_null() && json[*field] != "");
    table(json, &known)
}

/// The lines of `tables`, with an empty one between each two.
pub(crate) fn spaced(tables: &[Vec<String>]) -> Vec<String> {
    tables.join(&String::new())
}

/// Shows that long work goes on, and any bytes that it counts, until it is dropped. It draws
/// nothing unless standard error is a terminal.
pub(crate) fn spinner(doing: &'static str) -> ProgressBar {
    let counted = |state: &ProgressState, line: &mut dyn std::fmt::Write| {
        if state.pos() > 0 {
            _ = write!(line, "{}", indicatif::HumanBytes(state.pos()));
        }
    };
    let style = ProgressStyle::with_template("{spinner} {msg} {elapsed} {counted}")
        .unwrap_or_else(|_| ProgressStyle::default_spinner());
    let spinner = ProgressBar::new_spinner().with_style(style.with_key("counted", counted));
    spinner.enable_steady_tick(Duration::from_millis(200));
    spinner.with_message(doing).with_finish(ProgressFinish::AndClear)
}

/// Writes one line that is no result.
pub(crate) fn note(message: impl Display) {
    _ = writeln!(io::stderr(), "{}", escape::line(&message.to_string()));
}

pub(crate) fn note_json(json: &Value) {
    _ = writeln!(io::stderr(), "{}", escape::json(&json.to_string()));
}

pub(crate) fn warn_of(oversized: Option<&Oversized>) {
    if let Some(oversized) = oversized {
        note(format_args!("warning: {}", oversized.message));
    }
}

/// Such as "1 shard" or "2 shards".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
