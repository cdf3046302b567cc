//! Reads a TOML file as the defaults of a command's flags, so that every flag is a key too and
//! both are checked by the same code.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command, ValueHint};

use toml::{Table, Value};

pub(crate) fn apply(command: Command, subcommand: &str, file: &Path) -> Result<Command> {
    let flags = command.find_subcommand(subcommand).context("no such command")?;
    let defaults = read(flags, file).with_context(|| file.display().to_string())?;
    Ok(command.mut_subcommand(subcommand, |flags| {
        let set_default = |flags: Command, (id, values): (String, Vec<String>)| {
            flags.mut_arg(id, |flag| flag.default_values(values))
        };
        defaults.into_iter().fold(flags, set_default)
    }))
}

fn read(flags: &Command, file: &Path) -> Result<Vec<(String, Vec<String>)>> {
    let bytes = fs::read(file)?;
    let text =
        waymark_manifest::text::decode(&bytes).context("it is not UTF-8 text; save it as UTF-8")?;
    let table = parse(&text)?;
    let mut defaults: Vec<(String, Vec<String>)> = Vec::new();
    for (key, value) in table {
        let id = key.replace('-', "_");
        let flag = flags.get_arguments().find(|flag| *flag.get_id() == id && id != "config");
        let flag = flag.ok_or_else(|| {
            anyhow!("`{key}` is not a setting; `waymark {} --help` lists them", flags.get_name())
        })?;
        ensure!(defaults.iter().all(|earlier| earlier.0 != id), "`{key}` is set twice");
        let values = texts(flag, value, file.parent().unwrap_or(file))
            .with_context(|| format!("`{key}`"))?;
        defaults.push((id, values));
    }
    Ok(defaults)
}

/// The parser's own message quotes the line, which may hold a password.
fn parse(text: &str) -> Result<Table> {
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start));
        match before {
            Some(before) => anyhow!("line {}: {}", before.split('\n').count(), error.message()),
            None => anyhow!("{}", error.message()),
        }
    })
}

/// The value as it would be typed after the flag. Relative paths start at the file's `folder`.
fn texts(flag: &Arg, value: Value, folder: &Path) -> Result<Vec<String>> {
    let values = match value {
        Value::Array(values) if matches!(flag.get_action(), ArgAction::Append) => values,
        single => vec![single],
    };
    let is_path = matches!(flag.get_value_hint(), ValueHint::AnyPath | ValueHint::DirPath);
    let text = |value: Value| {
        let text = match value {
            Value::String(text) if is_path => {
                resolve(&text, folder)?.to_string_lossy().into_owned()
            }
            Value::String(text) => text,
            Value::Integer(number) => number.to_string(),
            Value::Float(number) => format!("{number:?}"),
            Value::Boolean(flag) => flag.to_string(),
            other => {
                bail!("expected text, a number, true or false, and found {}", other.type_str())
            }
        };
        check(flag, &text)?;
        Ok(text)
    };
    values.into_iter().map(text).collect()
}

/// No shell has expanded a `~` in a file.
fn resolve(path: &str, folder: &Path) -> Result<PathBuf> {
    match Path::new(path).strip_prefix("~") {
        Ok(rest) => Ok(dirs::home_dir().context("there is no home folder for ~")?.join(rest)),
        Err(_) => Ok(folder.join(path)),
    }
}

/// clap takes a bad default for a bug in the program, so each value is tried as an argument first.
fn check(flag: &Arg, text: &str) -> Result<()> {
    let probe = Arg::new("value").value_parser(flag.get_value_parser().clone());
    let tried = Command::new("check").arg(probe).try_get_matches_from(["check", "--", text]);
    let Err(error) = tried else { return Ok(()) };
    match std::error::Error::source(&error) {
        // Such a value may hold a password, and its parser's message leaves it out.
        _ if flag.is_hide_env_values_set() => {
            bail!("{}", error.to_string().trim_start_matches("error: ").trim_end())
        }
        Some(cause) => bail!("{text:?}: {cause}"),
        None => bail!("{text:?} is not a valid value"),
    }
}
