//! `waymark entity`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::{Map, Value, json};
use waymark_block::{Cid, Link};
use waymark_client::{Agent, Client, PublishOptions};
use waymark_manifest::entity::{Edit, Manifest, Pi, Version};

use super::{Actor, Connection};
use crate::{
    output::{Output, spaced, table},
    values,
};

const TRANSFERRED: [&str; 4] = ["entities", "versions", "components", "elsewhere"];

#[derive(Args)]
pub(crate) struct Command {
    #[command(subcommand)]
    action: Action,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Action {
    /// Make an entity
    Create {
        /// Its PI [default: a new one]
        #[arg(long)]
        pi: Option<Pi>,
        /// Its parent, which gains it as a child
        #[arg(long, alias = "parent-pi", value_name = "PI")]
        parent: Option<Pi>,
        /// The entity that it was extracted from
        #[arg(long, alias = "source-pi", value_name = "PI")]
        source: Option<Pi>,
        #[command(flatten)]
        additions: Additions,
    },
    /// Make the next version of an entity, unless nothing would change
    Update {
        /// The entity
        pi: Pi,
        /// Fail unless this is its tip [default: the tip as it is now]
        #[arg(long, value_name = "CID", value_parser = values::link)]
        expect_tip: Option<Link>,
        /// A component to drop. May be repeated
        #[arg(long, value_name = "LABEL")]
        remove_component: Vec<String>,
        /// A child to drop. May be repeated
        #[arg(long, value_name = "PI")]
        remove_child: Vec<Pi>,
        #[command(flatten)]
        additions: Additions,
    },
    /// Show an entity
    Show {
        /// The entity
        pi: Pi,
        /// The version's number [default: the newest]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        ver: Option<u64>,
    },
    /// List an entity's versions, newest first
    Log {
        /// The entity
        pi: Pi,
    },
    /// List every entity on the service
    Ls,
    /// Drop an entity and its whole history. Its components stay
    Rm {
        /// The entity
        pi: Pi,
        #[command(flatten)]
        actor: Actor,
    },
    /// Write every entity to a folder, as .tip files and a CAR
    Export {
        /// A new or empty folder
        folder: PathBuf,
    },
    /// Publish the entities of an export in your space
    Import {
        /// The folder that `export` wrote
        folder: PathBuf,
        #[command(flatten)]
        actor: Actor,
    },
}

#[derive(Args)]
struct Additions {
    /// A component: a CID, or a file or folder to publish. May be repeated
    #[arg(long, short, value_name = "LABEL=CID|PATH", value_parser = labelled)]
    component: Vec<(String, String)>,

    /// A child to add. May be repeated
    #[arg(long, value_name = "PI")]
    child: Vec<Pi>,

    /// What kind of thing it is, such as person
    #[arg(long = "type", value_name = "TYPE")]
    entity_type: Option<String>,

    /// Its name, for people. An empty one drops it
    #[arg(long, value_name = "TEXT")]
    label: Option<String>,

    /// What it is, for people. An empty one drops it
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,

    /// All its properties, as a JSON object. An empty one drops them
    #[arg(long, value_name = "JSON")]
    properties: Option<String>,

    /// What this version is for
    #[arg(long, short = 'm')]
    note: Option<String>,

    #[command(flatten)]
    actor: Actor,
}

pub(crate) async fn run(command: Command, output: Output) -> Result<ExitCode> {
    let client = command.connection.open().await?;
    match command.action {
        Action::Create { pi, parent, source, additions } => {
            // It must be no entity's, or that entity could be neither its parent nor its child.
            let stand_in = Pi::new(0, *b"a new PI..");
            let trial =
                |edit: Edit| Version::first(pi.clone().unwrap_or(stand_in.clone()), edit, 0);
            if let Some(pi) = &pi {
                ensure!(
                    client.entity(pi, None).await.is_err(),
                    "EntityExists: {pi} exists; use `waymark entity update`"
                );
            }
            if let Some(parent) = &parent {
                client.entity(parent, None).await.context("the parent cannot be read")?;
            }
            let mut edit = Edit::default();
            edit.parent_pi = parent;
            edit.source_pi = source;
            let (agent, edit, published) = additions.complete(&client, edit, trial).await?;
            show(
                &client
                    .create_entity(&agent, pi, edit)
                    .await
                    .with_context(|| refused(&published))?,
                output,
            )
        }
        Action::Update { pi, expect_tip, remove_component, remove_child, additions } => {
            let tip = client.entity(&pi, None).await?;
            let mut edit = Edit::default();
            ensure!(
                expect_tip.is_none_or(|expected| expected == Link::from(&tip.cid())),
                "StaleTip: the tip of {pi} is {}",
                tip.cid()
            );
            edit.components_remove = remove_component;
            edit.children_remove = remove_child;
            let (agent, edit, published) =
                additions.complete(&client, edit, |edit| tip.next(edit, 0)).await?;
            let is_changed = !tip.is_unchanged_by(&edit);
            let version = if is_changed {
                let updated = client.update_entity(&agent, &tip, edit).await;
                updated.with_context(|| refused(&published))?
            } else {
                tip
            };
            let (mut shown, mut lines) = describe(&version);
            shown["changed"] = json!(is_changed);
            if !is_changed {
                let ver = version.manifest().ver;
                lines = vec![format!("nothing changed, so {pi} stays at version {ver}")];
            }
            output.print(&shown, &lines)
        }
        Action::Show { pi, ver } => show(&client.entity(&pi, ver).await?, output),
        Action::Log { pi } => {
            let versions = client.entity_history(&pi).await?;
            let lines = versions.iter().map(|version| {
                (format!("{:<5} {} {}", version.ver, version.cid, version.ts), &version.note)
            });
            output.print(&json!({"pi": pi, "versions": versions}), &with_notes(lines))
        }
        Action::Ls => {
            let tips = client.entities().await?;
            let mut lines = with_notes(tips.iter().map(|tip| {
                let words = if tip.label.is_some() { &tip.label } else { &tip.note };
                (format!("{} {:<5} {}", tip.pi, tip.ver, tip.tip), words)
            }));
            if lines.is_empty() {
                lines.push("there are no entities".to_owned());
            }
            output.print(&json!({"entities": tips}), &lines)
        }
        Action::Rm { pi, actor } => {
            let removed = client.remove_entity(&actor.open()?.1.agent, &pi).await?;
            output.print(&json!({"pi": pi, "bytes": removed.size}), &[format!("removed {pi}")])
        }
        Action::Export { folder } => {
            output.print_fields(&json!(client.export_entities(&folder).await?), &TRANSFERRED)
        }
        Action::Import { folder, actor } => {
            let imported = client.import_entities(&actor.open()?.1.agent, &folder).await;
            let imported =
                imported.context("the import did not finish; run it again, and it goes on")?;
            output.print_fields(&json!(imported), &TRANSFERRED)
        }
    }?;
    Ok(ExitCode::SUCCESS)
}

impl Additions {
    /// Adds these to `edit`. No file is published until `trial` has accepted the edit without it.
    async fn complete<E: std::error::Error + Send + Sync + 'static>(
        self,
        client: &Client,
        mut edit: Edit,
        trial: impl Fn(Edit) -> Result<Version, E>,
    ) -> Result<(Agent, Edit, Vec<Cid>)> {
        let agent = self.actor.open()?.1.agent;
        let mut files = Vec::new();
        edit.children_add = self.child;
        edit.note = self.note;
        edit.entity_type = self.entity_type;
        edit.label = self.label;
        edit.description = self.description;
        edit.properties = self.properties.as_deref().map(str::parse).transpose()?;
        for (label, value) in self.component {
            let cid = match values::link(&value) {
                // A manifest links only in version 1.
                Ok(link) if !PathBuf::from(&value).exists() => link.digest.to_cid(link.codec)?,
                _ => {
                    PathBuf::from(&value)
                        .metadata()
                        .with_context(|| format!("{value} is neither a CID nor a file"))?;
                    files.push((label.clone(), value));
                    Cid::new_v1(0, Default::default())
                }
            };
            ensure!(
                edit.components.insert(label.clone(), cid).is_none(),
                "the label {label:?} is given twice"
            );
        }
        trial(edit.clone())?;
        let mut published = Vec::new();
        for (label, path) in files {
            let mut as_it_is = PublishOptions::default();
            as_it_is.car = Some(false);
            let root = client.publish(&agent, path.as_ref(), as_it_is).await?.root;
            edit.components.insert(label, root);
            published.push(root);
        }
        Ok((agent, edit, published))
    }
}

/// The files are not withdrawn, since they may have been published before.
fn refused(published: &[Cid]) -> String {
    match &published.iter().map(Cid::to_string).collect::<Vec<_>>()[..] {
        [] => "no version was made".to_owned(),
        roots => format!(
            "no version was made, and its files stay published until `waymark rm` ({})",
            roots.join(", ")
        ),
    }
}

fn show(version: &Version, output: Output) -> std::io::Result<()> {
    let (shown, lines) = describe(version);
    output.print(&shown, &lines)
}

/// As JSON, and for people.
fn describe(version: &Version) -> (Value, Vec<String>) {
    let Manifest { pi, ver, ts, prev, components, note, .. } = version.manifest();
    let components: Map<String, Value> =
        components.iter().map(|(label, cid)| (label.clone(), cid.to_string().into())).collect();
    let mut shown = json!({
        "pi": pi,
        "id": pi,
        "ver": ver,
        "ts": ts,
        "manifest_cid": version.cid().to_string(),
        "prev_cid": prev.map(|prev| prev.to_string()),
        "components": components,
        "children_pi": version.manifest().children(),
        "note": note,
    });
    for (name, value) in version.manifest().later_fields() {
        shown[name] = value;
    }
    let mut fields = vec![
        "pi",
        "type",
        "label",
        "description",
        "ver",
        "ts",
        "created_at",
        "manifest_cid",
        "prev_cid",
        "parent_pi",
        "children_pi",
        "source_pi",
        "properties",
        "note",
    ];
    fields.retain(|field| !shown[*field].is_null() && shown[*field] != json!([]));
    let labels: Vec<&str> = components.keys().map(String::as_str).collect();
    let mut tables = vec![table(&shown, &fields), table(&shown["components"], &labels)];
    tables.retain(|lines| !lines.is_empty());
    (shown, spaced(&tables))
}

/// Ends each line with the first line of its note.
fn with_notes<'a>(lines: impl Iterator<Item = (String, &'a Option<String>)>) -> Vec<String> {
    let line = |(start, note): (String, &Option<String>)| {
        let headline = note.iter().flat_map(|note| note.lines()).next().unwrap_or_default();
        format!("{start} {headline}").trim_end().to_owned()
    };
    lines.map(line).collect()
}

fn labelled(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(label, value)| (label.to_owned(), value.to_owned()))
        .ok_or("expected LABEL=CID or LABEL=PATH")
}
