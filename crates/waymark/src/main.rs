//! The `waymark` command.

mod commands;
mod config_file;
mod output;
mod settings;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{
    commands::{find, publish, serve, space},
    output::Output,
};

/// Proves content indexes against their bytes, and advertises them to IPNI.
#[derive(Parser)]
#[command(version, max_term_width = 100)]
struct Cli {
    /// Print results as JSON
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Serve(Box<settings::Settings>),
    /// Publish a file, a folder or a CAR
    Publish(publish::Arguments),
    /// Show where the service holds a block
    Find(find::Arguments),
    /// Manage spaces
    #[command(subcommand)]
    Space(space::Command),
}

fn main() -> ExitCode {
    match parse().and_then(run) {
        Ok(code) => code,
        Err(error) => {
            output::note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Flags win over variables, and variables over the file.
fn parse() -> Result<Cli> {
    let cli = Cli::parse();
    let Command::Serve(settings) = &cli.command else {
        return Ok(cli);
    };
    let Some(file) = &settings.config else {
        return Ok(cli);
    };
    let command = config_file::apply(Cli::command(), "serve", file)?;
    Ok(Cli::from_arg_matches(&command.get_matches())?)
}

fn run(cli: Cli) -> Result<ExitCode> {
    let output = Output { json: cli.json };
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        match cli.command {
            Command::Serve(settings) => serve::run(*settings, output).await,
            Command::Publish(arguments) => publish::run(arguments, output).await,
            Command::Find(arguments) => find::run(arguments, output).await,
            Command::Space(command) => space::run(command, output).await,
        }
    });
    // Work that is still running was never acknowledged, so it need not be waited for.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    outcome
}
