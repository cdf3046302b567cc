//! `waymark manifest`.

mod create;
mod list;
mod packing;
mod pieces;
pub(super) mod remove;
mod resolve;

use std::{io, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use url::Url;
use waymark_client::{PublishOptions, check_manifest, check_manifest_at, check_manifest_from};
use waymark_fetch::{AddressRule, FetchSettings, Fetcher, IpNet};
use waymark_manifest::{Manifest, Options, Report};

use self::pieces::Dataset;
use super::{Actor, Connection, links::Links, publishing::describe};
use crate::{
    output::{Output, note, table_of_known},
    values::{address_range, http_url, size},
};

const STDIN: &str = "standard input";

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check a manifest of any format. It exits with 1 if it is invalid
    Check(Input),
    /// Look up a path, or a page's URL, in a manifest
    Resolve(resolve::Arguments),
    /// Check a dataset's super-manifest against its pieces, or one piece against its sub-manifest
    Verify(Dataset),
    /// Verify a dataset or one piece, and write its files. It needs no service
    Unpack(pieces::Unpack),
    /// Check a manifest and publish it, with a dataset's pieces or an index's files
    Publish {
        #[command(flatten)]
        dataset: Dataset,
        #[command(flatten)]
        connection: Connection,
        #[command(flatten)]
        actor: Actor,
    },
    /// Make a manifest of a folder
    #[command(subcommand)]
    Create(create::Command),
    /// List the manifests that your space has published
    Ls {
        #[command(flatten)]
        connection: Connection,
        #[command(flatten)]
        actor: Actor,
    },
}

#[derive(Args)]
pub(crate) struct Input {
    /// The manifest: a file, `-` for standard input, or a URL with --fetch
    file: PathBuf,

    /// Take warnings for errors
    #[arg(long)]
    strict: bool,

    /// Fetch the manifest if it is a URL, and the URLs that a web-archive index names
    #[arg(long)]
    fetch: bool,

    /// A loopback or private address or range that --fetch may reach. May be repeated
    #[arg(long, value_name = "CIDR", value_parser = address_range, requires = "fetch")]
    fetch_allow: Vec<IpNet>,

    /// Bytes in a manifest, with its aliases expanded
    #[arg(long, env = "WAYMARK_MAX_MANIFEST_SIZE", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = Options::default().max_bytes)]
    max_manifest_size: u64,
}

enum Source {
    File,
    Stdin,
    Url(Url),
}

pub(crate) async fn run(command: Command, output: Output) -> Result<ExitCode> {
    match command {
        Command::Check(input) => {
            let report = input.check().await?;
            print_verdict(&input.name(), &report, &json!({}), output)
        }
        Command::Resolve(arguments) => resolve::run(arguments, output).await,
        Command::Verify(dataset) => pieces::verify(&dataset, output).await,
        Command::Unpack(arguments) => pieces::unpack(arguments, output).await,
        Command::Publish { dataset, connection, actor } => {
            publish(&dataset, &connection, &actor, output).await
        }
        Command::Create(command) => create::run(command, output).await,
        Command::Ls { connection, actor } => list::run(&connection, &actor, output).await,
    }
}

impl Input {
    fn options(&self) -> Options {
        let mut options = Options::default();
        options.max_bytes = self.max_manifest_size;
        options
    }

    async fn check(&self) -> Result<Report> {
        self.check_with(self.options()).await
    }

    async fn check_with(&self, options: Options) -> Result<Report> {
        let mut settings = FetchSettings::default();
        settings.addresses = AddressRule(self.fetch_allow.clone());
        let fetcher = self.fetch.then(|| Fetcher::new(settings)).transpose()?;
        let mut report = match (self.source()?, fetcher) {
            (Source::File, fetcher) => check_manifest(&self.file, options, fetcher).await?,
            (Source::Stdin, fetcher) => {
                check_manifest_from(io::stdin(), STDIN, options, fetcher).await?
            }
            (Source::Url(url), Some(fetcher)) => check_manifest_at(&url, options, fetcher).await?,
            (Source::Url(url), None) => bail!("{url} is a URL; give --fetch to have it fetched"),
        };
        self.apply_strictness(&mut report);
        Ok(report)
    }

    fn apply_strictness(&self, report: &mut Report) {
        if self.strict {
            report.make_strict();
        }
    }

    fn source(&self) -> Result<Source> {
        let text = self.file.to_string_lossy();
        if text == "-" {
            return Ok(Source::Stdin);
        }
        ensure!(
            !self.file.is_dir(),
            "{text} is a folder; give the manifest in it, such as {text}/manifest.json"
        );
        if !text.contains("://") || self.file.exists() {
            return Ok(Source::File);
        }
        http_url(&text)
            .map(Source::Url)
            .map_err(|expected| anyhow!("{text} is no file; {expected}"))
    }

    fn name(&self) -> String {
        match self.source() {
            Ok(Source::Stdin) => STDIN.to_owned(),
            _ => self.file.display().to_string(),
        }
    }
}

async fn publish(
    dataset: &Dataset,
    connection: &Connection,
    actor: &Actor,
    output: Output,
) -> Result<ExitCode> {
    let file = &dataset.input.file;
    ensure!(
        matches!(dataset.input.source()?, Source::File),
        "only a file can be published; save {} as one first",
        dataset.input.name()
    );
    let (report, pieces) = dataset.verify(dataset.input.options()).await?;
    report.findings.iter().for_each(note);
    ensure!(report.is_valid(), "{} is invalid, and nothing was published", file.display());
    let client = connection.open().await?;
    let agent = actor.open()?.1.agent;
    let mut payloads = Vec::new();
    // The manifest goes last, so that it never names a piece that is not there.
    if !pieces.is_empty() {
        let published = client.publish_pieces(&agent, &pieces, file).await.context(
"the dataset is not published; run this again once that is mended, and it sends only what is missing or damaged",
)?;
        payloads.extend(published.iter().map(|piece| piece.root.to_string()));
    }
    let published = match &report.manifest {
        Some(Manifest::Entity(_)) => bail!("an entity is published with `waymark entity`"),
        Some(Manifest::Archives(archives)) if archives.sources().len() > 1 => {
            client.publish_archives(&agent, file, archives.sources()).await?
        }
        _ => {
            let mut as_it_is = PublishOptions::default();
            as_it_is.car = Some(false);
            client.publish(&agent, file, as_it_is).await?
        }
    };
    let links = Links::of_manifest(&client, &published.root, &report).await;
    let mut result = describe(&published, &links.url);
    result["kind"] = json!(report.kind);
    result["pieces"] = json!(payloads);
    let mut fields = vec!["root", "kind", "space", "url"];
    links.add_site(&mut result, &mut fields);
    output.print_fields(&result, &fields)?;
    Ok(ExitCode::SUCCESS)
}

/// `more` has fields to print beside the report's own.
fn print_verdict(name: &str, report: &Report, more: &Value, output: Output) -> Result<ExitCode> {
    report.findings.iter().for_each(note);
    let mut json = report.to_json();
    let (verdict, code) = if report.is_valid() {
        ("valid", ExitCode::SUCCESS)
    } else {
        ("invalid", ExitCode::FAILURE)
    };
    let kind = json["kind"].as_str().map(|kind| format!(" {kind} manifest")).unwrap_or_default();
    let mut lines = vec![format!("{name}: {verdict}{kind}")];
    for (field, value) in more.as_object().into_iter().flatten() {
        json[field] = value.clone();
        lines.extend(table_of_known(more, &[field]));
    }
    output.print(&json, &lines)?;
    Ok(code)
}
