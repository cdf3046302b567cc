//! The `waymark` command.

mod admin_address;
mod catalog_id;
mod commands;
mod config_file;
mod escape;
mod examples;
mod exit;
mod https;
mod limits;
mod logging;
mod output;
mod settings;
mod stores;
mod values;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{
    commands::{
        account, admin, backup, check, doctor, entity, find, get, import, index, manifest, publish,
        repair, serve, space, status, uploads,
    },
    output::Output,
};

// With the system's allocator, a fifth of a small add's time went to allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Proves content indexes against their bytes, and advertises them to IPNI.
#[derive(Parser)]
#[command(version, max_term_width = 100, after_help = exit::CODES)]
struct Cli {
    /// Print results, and errors, as JSON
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
    /// Bring in shards, or DAGs from a gateway, under their own CIDs
    Import(import::Arguments),
    /// Show where the service has a block
    Find(find::Arguments),
    /// Show whether indexers have a block, and if not, why
    Status(status::Arguments),
    /// Download a file or folder, checking every block
    Get(get::Arguments),
    /// List what your space has published
    Ls(uploads::List),
    /// Withdraw something that your space has published
    Rm(uploads::Remove),
    /// Free the shards of which your space uses less than half
    Repack(commands::repack::Arguments),
    /// Check the service from outside, as an indexer sees it
    Doctor(doctor::Arguments),
    /// Check a store, in use or not: its chain, slices, blobs and entities
    Check(check::Arguments),
    /// Make a stopped service's damaged store sound again, and name what is lost
    Repair(repair::Arguments),
    /// Copy a service's key, catalog and blobs into a folder, also while it runs
    Backup(backup::Save),
    /// Fill new stores, of any kind, from a backup
    Restore(backup::Restore),
    /// As the operator, advertise again what an indexer has skipped or lost
    Advertise(doctor::Advertise),
    /// As the operator, take content down, oversee spaces, and mend the chain
    #[command(subcommand)]
    Admin(admin::Command),
    /// As the operator, approve and revoke the logins of Storacha's clients
    #[command(subcommand)]
    Account(account::Command),
    /// Build, read and prove index files, with no service
    #[command(subcommand)]
    Index(index::Command),
    /// Keep versioned Arke entities
    Entity(Box<entity::Command>),
    /// Check, resolve, make and publish path, dataset and web-archive manifests
    #[command(subcommand)]
    Manifest(Box<manifest::Command>),
    /// Manage spaces
    #[command(subcommand)]
    Space(space::Command),
    /// Print a script that completes this command in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let cli = parse(command());
    let output = Output { json: cli.json };
    let outcome = with_config_file(cli).and_then(|cli| run(cli, output));
    outcome.unwrap_or_else(|error| exit::report(&error, output))
}

fn command() -> clap::Command {
    examples::attach(Cli::command(), "")
}

fn parse(command: clap::Command) -> Cli {
    Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit())
}

/// Flags win over variables, and variables over the file.
fn with_config_file(cli: Cli) -> Result<Cli> {
    let file =
        if let Command::Serve(settings) = &cli.command { settings.config.clone() } else { None };
    match file {
        Some(file) => Ok(parse(config_file::apply(command(), "serve", &file)?)),
        None => Ok(cli),
    }
}

fn print_completions(shell: clap_complete::Shell, output: Output) -> Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command(), "waymark", &mut script);
    let script = String::from_utf8(script)?;
    output.print_script(script.trim_end(), &serde_json::json!({"script": script}))?;
    Ok(ExitCode::SUCCESS)
}

fn run(cli: Cli, output: Output) -> Result<ExitCode> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        match cli.command {
            Command::Serve(settings) => serve::run(*settings, output).await,
            Command::Publish(arguments) => publish::run(arguments, output).await,
            Command::Import(arguments) => import::run(arguments, output).await,
            Command::Find(arguments) => find::run(arguments, output).await,
            Command::Status(arguments) => status::run(arguments, output).await,
            Command::Get(arguments) => get::run(arguments, output).await,
            Command::Ls(arguments) => uploads::list(arguments, output).await,
            Command::Rm(arguments) => uploads::remove(arguments, output).await,
            Command::Check(arguments) => check::run(arguments, output).await,
            Command::Repair(arguments) => repair::run(arguments, output).await,
            Command::Backup(arguments) => backup::save(arguments, output).await,
            Command::Restore(arguments) => backup::restore(arguments, output).await,
            Command::Repack(arguments) => commands::repack::run(arguments, output).await,
            Command::Doctor(arguments) => doctor::run(arguments, output).await,
            Command::Advertise(arguments) => doctor::advertise(arguments, output).await,
            Command::Admin(command) => admin::run(command, output).await,
            Command::Account(command) => account::run(command, output).await,
            Command::Index(command) => index::run(command, output),
            Command::Completions { shell } => print_completions(shell, output),
            Command::Entity(command) => entity::run(*command, output).await,
            Command::Manifest(command) => manifest::run(*command, output).await,
            Command::Space(command) => space::run(command, output).await,
        }
    });
    // Work that is still running was never acknowledged, so it need not be waited for.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    outcome
}
