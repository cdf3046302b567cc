//! Results go to standard output, as JSON or for people. Everything else goes to standard error.

use std::{
    fmt::Display,
    io::{self, Write},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressState, ProgressStyle};
use serde_json::Value;
use waymark_dag::Oversized;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints one result. A reader that has gone away is no error.
    pub(crate) fn print(self, json: &Value, for_people: &str) -> io::Result<()> {
        let text: &dyn Display = if self.json { json } else { &for_people };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other,
        }
    }

    /// Prints `json`, or for people the `fields` of it as a table.
    pub(crate) fn print_fields(self, json: &Value, fields: &[&str]) -> io::Result<()> {
        self.print(json, &table(json, fields))
    }
}

/// The `fields` of `json`, one to a line.
pub(crate) fn table(json: &Value, fields: &[&str]) -> String {
    let line = |field: &&str| match &json[*field] {
        Value::String(text) => format!("{field:<14} {}", printable(text)),
        Value::Array(items) if items.iter().all(Value::is_string) => {
            format!(
                "{field:<14} {}",
                printable(&items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" "))
            )
        }
        other => format!("{field:<14} {other}"),
    };
    fields.iter().map(line).collect::<Vec<_>>().join("\n")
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

pub(crate) fn note(message: impl Display) {
    _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

pub(crate) fn warn_of(oversized: Option<&Oversized>) {
    if let Some(oversized) = oversized {
        note(format_args!("warning: {}", oversized.message));
    }
}

/// File names and a service's messages must not be able to drive the terminal.
pub(crate) fn printable(text: &str) -> String {
    let escape = |c: char| {
        if c.is_control() && c != '\n' { c.escape_default().to_string() } else { c.to_string() }
    };
    text.chars().map(escape).collect()
}
