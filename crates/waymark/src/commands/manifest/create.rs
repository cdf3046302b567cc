//! `waymark manifest create`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use waymark_client::{Event, PublishOptions, SiteOptions, pack_dataset_as};
use waymark_manifest::{
    Kind, Options,
    dataset::{Layout, Metadata},
    recognize, text,
};

use super::packing;
use crate::{
    commands::{Actor, Connection, links::Links, publishing::describe},
    output::{Output, note},
    values::size,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Publish a site, and write its path manifest. Its ids are SHA-256 digests, not Arweave transactions
    Paths(Site),
    /// Pack a folder into Filecoin pieces, and write their super-manifest. It needs no service
    Dataset(Dataset),
}

#[derive(Args)]
struct Folder {
    /// The folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// Include names that start with a dot
    #[arg(long)]
    hidden: bool,
}

#[derive(Args)]
pub(crate) struct Site {
    #[command(flatten)]
    source: Folder,

    /// Where to write the manifest [default: DIR.manifest.json, beside the folder]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// The file that answers the root [default: index.html, if there is one]
    #[arg(long, value_name = "PATH")]
    index: Option<String>,

    /// The file that answers unknown paths [default: 404.html, if there is one]
    #[arg(long, value_name = "PATH")]
    fallback: Option<String>,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

#[derive(Args)]
pub(crate) struct Dataset {
    #[command(flatten)]
    source: Folder,

    /// A new or empty folder for the pieces and the manifest [default: DIR.dataset, beside the folder]
    #[arg(long, short, value_name = "DIR")]
    output: Option<PathBuf>,

    /// The padded size of a piece, which is a power of two. A whole CAR is at most 127/128 of it
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "1GiB")]
    piece_size: u64,

    /// `later` splits files to fill each piece, and the reference tools read it
    /// [default: spec, unless a file fits no piece]
    #[arg(long, value_parser = packing::layout())]
    layout: Option<Layout>,

    /// A JSON file with any of the fields below, as the reference packer takes
    #[arg(long, value_name = "FILE")]
    metadata: Option<PathBuf>,

    /// The dataset's name [default: the folder's]
    #[arg(long)]
    name: Option<String>,

    /// What it is. Required
    #[arg(long)]
    description: Option<String>,

    /// Its SPDX licence, such as CC-BY-4.0. Required
    #[arg(long)]
    license: Option<String>,

    /// The website of the project that made it. Required
    #[arg(long, value_name = "URL")]
    project_url: Option<String>,

    /// Its version. The later layout requires it
    #[arg(long, value_name = "VERSION")]
    dataset_version: Option<String>,

    /// What tool reads it. The later layout requires it
    #[arg(long, value_name = "TOOL")]
    open_with: Option<String>,

    /// A tag. May be repeated
    #[arg(long)]
    tag: Vec<String>,
}

pub(super) async fn run(command: Command, output: Output) -> Result<ExitCode> {
    match command {
        Command::Paths(site) => publish_site(site, output).await,
        Command::Dataset(dataset) => {
            tokio::task::spawn_blocking(move || pack(dataset, output)).await?
        }
    }?;
    Ok(ExitCode::SUCCESS)
}

async fn publish_site(site: Site, output: Output) -> Result<()> {
    let file = site.output.map_or_else(|| site.source.beside("manifest.json"), Ok)?;
    let is_replaceable =
        |bytes: Vec<u8>| recognize(&bytes, Options::default()) == Some(Kind::Paths);
    ensure!(
        !file.exists() || fs::read(&file).is_ok_and(is_replaceable),
        "{} exists, and is not a path manifest; give another --output",
        file.display()
    );
    let client = site.connection.open().await?;
    let mut pages = SiteOptions::default();
    pages.index = site.index;
    pages.fallback = site.fallback;
    let (published, manifest) = client
        .publish_site(
            &site.actor.open()?.1.agent,
            &site.source.folder,
            pages,
            site.source.options(),
        )
        .await?;
    fs::write(&file, manifest).with_context(|| {
        format!("{} is published, but {} was not written", published.root, file.display())
    })?;
    let links = Links::of_path_manifest(&client, &published.root).await;
    let mut result = describe(&published, &links.url);
    result["manifest"] = json!(file.to_string_lossy());
    let mut fields = vec!["root", "manifest", "space", "url"];
    links.add_site(&mut result, &mut fields);
    Ok(output.print_fields(&result, &fields)?)
}

fn pack(dataset: Dataset, output: Output) -> Result<()> {
    let read = |file: &Path| -> Result<Metadata> {
        Ok(serde_json::from_str(
            &text::decode(&fs::read(file)?).context("it is not UTF-8 text; save it as UTF-8")?,
        )?)
    };
    let mut metadata = dataset
        .metadata
        .as_deref()
        .map(|file| read(file).with_context(|| file.display().to_string()))
        .transpose()?
        .unwrap_or_default();
    let folder_name = dataset
        .source
        .folder
        .canonicalize()
        .ok()
        .and_then(|folder| Some(folder.file_name()?.to_str()?.to_owned()));
    metadata.name = dataset.name.or(metadata.name).or(folder_name);
    metadata.description = dataset.description.or(metadata.description);
    metadata.license = dataset.license.or(metadata.license);
    metadata.url = dataset.project_url.or(metadata.url);
    metadata.version = dataset.dataset_version.or(metadata.version);
    metadata.open_with = dataset.open_with.or(metadata.open_with);
    metadata.tags = Some(dataset.tag).filter(|tags| !tags.is_empty()).or(metadata.tags);
    let target = dataset.output.map_or_else(|| dataset.source.beside("dataset"), Ok)?;
    let packed = pack_dataset_as(
        dataset.layout,
        &dataset.source.folder,
        &target,
        &metadata,
        dataset.piece_size,
        &dataset.source.options(),
    )
    .context("nothing was packed")?;
    Ok(packing::print(&packed, dataset.piece_size, output)?)
}

impl Folder {
    fn options(&self) -> PublishOptions {
        let mut options = PublishOptions::default();
        options.hidden = self.hidden;
        options.observer = Arc::new(|event| {
            if let Event::Skipped(path, reason) = event {
                note(format_args!("left out {}: {reason}", path.display()));
            }
        });
        options
    }

    fn beside(&self, ending: &str) -> Result<PathBuf> {
        Ok(self
            .folder
            .canonicalize()
            .with_context(|| self.folder.display().to_string())?
            .with_added_extension(ending))
    }
}
