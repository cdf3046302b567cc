//! `waymark manifest verify` and `unpack`, which read a dataset's pieces from disk.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;
use waymark_client::{
    Downloaded, LonePiece, VerifiedPiece, files::folder_of, is_piece, unpack_dataset, unpack_piece,
    verify_dataset, verify_piece, verify_piece_of,
};
use waymark_manifest::{Manifest, Options, Report, Severity, dataset};

use super::{Input, Source, print_verdict};
use crate::{
    commands::downloaded,
    output::{Output, note, spinner},
};

#[derive(Args)]
pub(crate) struct Dataset {
    #[command(flatten)]
    pub(super) input: Input,

    /// The folder of a dataset's CARs. `verify` also takes one CAR [default: the manifest's folder]
    #[arg(long, value_name = "DIR")]
    pieces: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Unpack {
    #[command(flatten)]
    dataset: Dataset,

    /// The folder to write the files into
    #[arg(long, short, value_name = "DIR", default_value = "unpacked")]
    output: PathBuf,
}

pub(super) async fn verify(dataset: &Dataset, output: Output) -> Result<ExitCode> {
    let input = &dataset.input;
    let options = input.options();
    if let Some(piece) = dataset.lone_piece(options).await? {
        let cids = json!({
            "piece": piece.piece_cid.to_string(),
            "payload": piece.payload_cid.map(|cid| cid.to_string()),
        });
        return print_verdict(&input.name(), &piece.report, &cids, output);
    }
    let report = match dataset.pieces.as_deref() {
        Some(car) if car.is_file() => dataset.verify_one(car).await?,
        _ => dataset.verify(options).await?.0,
    };
    if report.is_valid() {
        dataset.super_manifest_in(&report)?;
    }
    print_verdict(&input.name(), &report, &json!({}), output)
}

pub(super) async fn unpack(arguments: Unpack, output: Output) -> Result<ExitCode> {
    let progress = spinner("unpacking");
    let unpacked = arguments.write().await?;
    drop(progress);
    let counts_symlinks = false;
    downloaded::print(&unpacked, counts_symlinks, output)?;
    Ok(ExitCode::SUCCESS)
}

impl Unpack {
    async fn write(&self) -> Result<Downloaded> {
        let options = self.dataset.input.options().forgiving();
        let Some(piece) = self.dataset.lone_piece(options).await? else {
            let (report, pieces) = self.dataset.verify(options).await?;
            self.require_valid(&report)?;
            let dataset = self.dataset.super_manifest_in(&report)?;
            return Ok(unpack_dataset(dataset, &pieces, &self.output, options).await?);
        };
        self.require_valid(&piece.report)?;
        let unpacked = unpack_piece(&piece, &self.output, options).await?;
        if let Some(Manifest::Dataset(sub)) = &piece.report.manifest {
            for (path, _) in sub.files.iter().filter(|(_, file)| file.original.is_some()) {
                note(format_args!(
                    "{path} is only a part of a file; unpack the super-manifest to join it with the rest"
                ));
            }
        }
        Ok(unpacked)
    }

    fn require_valid(&self, report: &Report) -> Result<()> {
        report.findings.iter().filter(|finding| finding.severity == Severity::Error).for_each(note);
        let name = self.dataset.input.name();
        ensure!(report.is_valid(), "{name} does not verify, and nothing was written");
        Ok(())
    }
}

impl Dataset {
    /// Checks the manifest, and its pieces if it is a valid super-manifest.
    pub(super) async fn verify(&self, options: Options) -> Result<(Report, Vec<VerifiedPiece>)> {
        let mut report = self.input.check_with(options).await?;
        let Some(dataset) = valid_super_manifest(&report) else { return Ok((report, Vec::new())) };
        let folder = match (&self.pieces, self.input.source()?) {
            (Some(folder), _) => folder,
            (None, Source::File) => folder_of(&self.input.file),
            (None, Source::Stdin | Source::Url(_)) => Path::new("."),
        };
        let (pieces, findings) = verify_dataset(dataset, folder, options).await?;
        report.findings.extend(findings);
        self.input.apply_strictness(&mut report);
        Ok((report, pieces))
    }

    async fn verify_one(&self, car: &Path) -> Result<Report> {
        let mut report = self.input.check().await?;
        let Some(dataset) = valid_super_manifest(&report) else { return Ok(report) };
        let count = dataset.pieces.len();
        note(format_args!("only {} is checked, of the dataset's {count} pieces", car.display()));
        let findings = verify_piece_of(dataset, car, self.input.options()).await;
        report.findings.extend(findings);
        self.input.apply_strictness(&mut report);
        Ok(report)
    }

    /// The verdict on the input, if that is a piece and no manifest.
    async fn lone_piece(&self, options: Options) -> Result<Option<LonePiece>> {
        if !matches!(self.input.source()?, Source::File) || !is_piece(&self.input.file) {
            return Ok(None);
        }
        let name = self.input.name();
        ensure!(self.pieces.is_none(), "{name} is a piece; --pieces goes with a super-manifest");
        let mut piece = verify_piece(&self.input.file, options).await?;
        self.input.apply_strictness(&mut piece.report);
        Ok(Some(piece))
    }

    fn super_manifest_in<'a>(&self, report: &'a Report) -> Result<&'a dataset::Dataset> {
        valid_super_manifest(report).with_context(|| {
            format!(
                "{} is not a dataset's super-manifest, nor a piece; use `waymark manifest check`",
                self.input.name()
            )
        })
    }
}

fn valid_super_manifest(report: &Report) -> Option<&dataset::Dataset> {
    match &report.manifest {
        Some(Manifest::Dataset(dataset)) if dataset.is_super && report.is_valid() => Some(dataset),
        _ => None,
    }
}
