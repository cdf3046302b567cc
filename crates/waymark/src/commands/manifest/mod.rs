//! `waymark manifest`.

mod create;
mod packing;
mod resolve;

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use waymark_client::{PublishOptions, VerifiedPiece, check_manifest, verify_dataset};
use waymark_fetch::{AddressRule, FetchSettings, Fetcher, IpNet};
use waymark_manifest::{Manifest, Options, Report};

use super::{Actor, Connection, links::Links, publish::describe};
use crate::{
    output::{Output, note},
    values::{address_range, size},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check a manifest of any format. It exits with 1 if it is invalid
    Check(Input),
    /// Look up a path, or a page's URL, in a manifest
    Resolve(resolve::Arguments),
    /// Hold a dataset's super-manifest against its CARs
    Verify(Dataset),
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
    /// The manifest
    file: PathBuf,

    /// Take warnings for errors
    #[arg(long)]
    strict: bool,

    /// Fetch the URLs that a web-archive index names
    #[arg(long)]
    fetch: bool,

    /// A loopback or private address or range that --fetch may reach. May be repeated
    #[arg(long, value_name = "CIDR", value_parser = address_range, requires = "fetch")]
    fetch_allow: Vec<IpNet>,

    /// Bytes in a manifest, with its aliases expanded
    #[arg(long, env = "WAYMARK_MAX_MANIFEST_SIZE", value_name = "SIZE", value_parser = size, default_value_t = Options::default().max_bytes)]
    max_manifest_size: u64,
}

#[derive(Args)]
pub(crate) struct Dataset {
    #[command(flatten)]
    input: Input,

    /// The folder of a dataset's CARs [default: that of the manifest]
    #[arg(long, value_name = "DIR")]
    pieces: Option<PathBuf>,
}

pub(crate) async fn run(command: Command, output: Output) -> Result<ExitCode> {
    match command {
        Command::Check(input) => print_verdict(&input.file, &input.check().await?, output),
        Command::Resolve(arguments) => resolve::run(arguments, output).await,
        Command::Verify(dataset) => {
            let (report, pieces) = dataset.verify().await?;
            ensure!(
                !pieces.is_empty() || !report.is_valid(),
                "{} is not a dataset's super-manifest; use `waymark manifest check`",
                dataset.input.file.display()
            );
            print_verdict(&dataset.input.file, &report, output)
        }
        Command::Publish { dataset, connection, actor } => {
            publish(&dataset, &connection, &actor, output).await
        }
        Command::Create(command) => create::run(command, output).await,
        Command::Ls { connection, actor } => list(&connection, &actor, output).await,
    }
}

async fn list(connection: &Connection, actor: &Actor, output: Output) -> Result<ExitCode> {
    let listed = connection.open().await?.manifest_list(&actor.open()?.1.agent).await?;
    let mut rows = Vec::new();
    let mut lines = Vec::new();
    for found in listed.manifests {
        let root = found.root.to_string();
        let kind = format!("{:?}", found.kind).to_lowercase();
        let name = found.name.as_deref().unwrap_or_default();
        lines.push(format!("{root} {kind:<8} {name}").trim_end().to_owned());
        rows.push(json!({"root": root, "cid": found.cid.to_string(), "name": found.name, "kind": found.kind}));
    }
    let mut result = json!({"manifests": rows});
    if listed.is_behind {
        note(
            "this list may be incomplete: the service has not yet read all of the space's content",
        );
        result["behind"] = json!(true);
    }
    let cut_short = Vec::from_iter(listed.cut_short.iter().map(ToString::to_string));
    for root in &cut_short {
        note(format_args!(
            "{root} may have more manifests: it took too much reading to search it all"
        ));
    }
    if !cut_short.is_empty() {
        result["cutShort"] = json!(cut_short);
    } else if lines.is_empty() && !listed.is_behind {
        lines.push("this space has published no manifest".to_owned());
    }
    output.print(&result, &lines)?;
    Ok(ExitCode::SUCCESS)
}

impl Input {
    fn options(&self) -> Options {
        let mut options = Options::default();
        options.max_bytes = self.max_manifest_size;
        options
    }

    async fn check(&self) -> Result<Report> {
        let mut settings = FetchSettings::default();
        settings.addresses = AddressRule(self.fetch_allow.clone());
        let mut report = check_manifest(
            &self.file,
            self.options(),
            self.fetch.then(|| Fetcher::new(settings)).transpose()?,
        )
        .await?;
        if self.strict {
            report.make_strict();
        }
        Ok(report)
    }
}

impl Dataset {
    /// Checks the manifest, and its pieces if it is a valid super-manifest.
    async fn verify(&self) -> Result<(Report, Vec<VerifiedPiece>)> {
        let mut report = self.input.check().await?;
        let Some(Manifest::Dataset(
            dataset @ waymark_manifest::dataset::Dataset { is_super: true, .. },
        )) = report.manifest.as_ref().filter(|_| report.is_valid())
        else {
            return Ok((report, Vec::new()));
        };
        let beside = waymark_client::files::folder_of(&self.input.file);
        let (pieces, findings) =
            verify_dataset(dataset, self.pieces.as_deref().unwrap_or(beside), self.input.options())
                .await?;
        report.findings.extend(findings);
        if self.input.strict {
            report.make_strict();
        }
        Ok((report, pieces))
    }
}

async fn publish(
    dataset: &Dataset,
    connection: &Connection,
    actor: &Actor,
    output: Output,
) -> Result<ExitCode> {
    let (file, (report, pieces)) = (&dataset.input.file, dataset.verify().await?);
    report.findings.iter().for_each(note);
    ensure!(report.is_valid(), "{} is invalid, and nothing was published", file.display());
    let (client, agent) = (connection.open().await?, actor.open()?.1.agent);
    let mut payloads = Vec::new();
    // The manifest goes last, so that it never names a piece that is not there.
    for piece in &pieces {
        payloads.push(client.publish_piece(&agent, piece).await?.root.to_string());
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
    (result["kind"], result["pieces"]) = (json!(report.kind), json!(payloads));
    let mut fields = vec!["root", "kind", "space", "url"];
    links.add_site(&mut result, &mut fields);
    output.print_fields(&result, &fields)?;
    Ok(ExitCode::SUCCESS)
}

fn print_verdict(file: &Path, report: &Report, output: Output) -> Result<ExitCode> {
    report.findings.iter().for_each(note);
    let json = report.to_json();
    let (verdict, code) = if report.is_valid() {
        ("valid", ExitCode::SUCCESS)
    } else {
        ("invalid", ExitCode::FAILURE)
    };
    let kind = json["kind"].as_str().map(|kind| format!(" {kind} manifest")).unwrap_or_default();
    output.print(&json, &[format!("{}: {verdict}{kind}", file.display())])?;
    Ok(code)
}
