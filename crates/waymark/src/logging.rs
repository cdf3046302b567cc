//! The service's log, on standard error. One event is always one line.

use std::{
    fmt::{self, Write},
    io::{self, IsTerminal},
};

use tracing::Level;
use tracing_subscriber::{
    field::RecordFields,
    filter::Targets,
    fmt::{
        FormatFields,
        format::{DefaultFields, Writer},
    },
    prelude::*,
};

use crate::escape;

pub(crate) fn start(level: Level, as_json: bool, with_access: bool) {
    // Libraries speak only of trouble.
    let mut targets =
        Targets::new().with_default(level.min(Level::WARN)).with_target("waymark", level);
    if with_access {
        targets = targets.with_target(waymark_server::ACCESS_LOG, Level::INFO);
    }
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    let lines = if as_json {
        lines.with_writer(|| JsonLines).json().flatten_event(true).boxed()
    } else {
        lines.fmt_fields(OneLine).boxed()
    };
    tracing_subscriber::registry().with(lines).with(targets).init();
}

/// Writes fields with their control characters escaped. An error, ours or a library's, may quote a
/// user, who could otherwise forge a line or send codes to the operator's terminal.
struct OneLine;

impl<'writer> FormatFields<'writer> for OneLine {
    fn format_fields<R: RecordFields>(&self, writer: Writer<'writer>, fields: R) -> fmt::Result {
        DefaultFields::new().format_fields(Writer::new(&mut Escaping(writer)), fields)
    }
}

struct Escaping<W>(W);

impl<W: Write> Write for Escaping<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.write_str(&escape::line(text))
    }
}

/// Standard error, for JSON. The formatter hands it each event whole.
struct JsonLines;

impl io::Write for JsonLines {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        io::stderr().write_all(escape::json(&String::from_utf8_lossy(event)).as_bytes())?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn no_field_can_end_a_line_or_reach_the_terminal() {
        let log = tempfile::NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt()
            .with_writer(log.reopen().unwrap())
            .with_ansi(false)
            .with_target(false)
            .without_time()
            .fmt_fields(OneLine)
            .finish();
        let text = "é\r\n\u{2028}";
        let code = "\u{1b}[2J";
        tracing::subscriber::with_default(subscriber, || {
            let _entered = tracing::info_span!("span", %text).entered();
            tracing::error!(%code, "{text}");
        });
        let expected = r"ERROR span{text=é\r\n\u{2028}}: é\r\n\u{2028} code=\u{1b}[2J";
        assert_eq!(fs::read_to_string(log.path()).unwrap(), format!("{expected}\n"));
    }
}
