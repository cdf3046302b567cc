//! `waymark space`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use waymark_block::Cid;
use waymark_client::{Profile, Proof, Space, Terms};
use waymark_ucan::Did;

use super::{Actor, Connection, Operator, ProfileFolder, grants, usage};
use crate::{
    output::{Output, note},
    values::expiry,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a space, and use it
    Create {
        /// What to call it
        name: String,
        #[command(flatten)]
        profile: ProfileFolder,
    },
    /// List your spaces, and show the DID to which others can delegate
    Ls(ProfileFolder),
    /// Use a space from now on
    Use {
        /// Its name or DID
        space: String,
        #[command(flatten)]
        profile: ProfileFolder,
    },
    /// Let another agent act on a space
    Delegate {
        /// The other agent's DID
        audience: Did,
        /// Write the delegation to this file, instead of printing it as text
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        grant: Grant,
    },
    /// Take a delegation that was made to you, and use its space
    Add {
        /// The delegation's file, or its text
        delegation: String,
        /// What to call the space
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        profile: ProfileFolder,
    },
    /// Revoke a delegation or token, on one service
    Revoke {
        /// Its CID, if you made it, or its file
        delegation: String,
        #[command(flatten)]
        connection: Connection,
        #[command(flatten)]
        profile: ProfileFolder,
    },
    /// Print headers with which plain HTTP requests can act on a space
    Token(Grant),
    /// List the tokens and delegations that you have made
    Tokens(ProfileFolder),
    /// Show what your space takes of a service, and its quota
    Usage(usage::Own),
    /// As the operator, let a space write to the running service, and end any ban
    Allow(Admission),
    /// As the operator, ban a space from adding anything. What it published stays published
    Disallow(Admission),
}

#[derive(Args)]
pub(crate) struct Grant {
    /// An ability to grant. May be repeated
    #[arg(long, value_name = "ABILITY", default_values = ["space/*", "upload/*", "filecoin/*", "assert/*"])]
    can: Vec<String>,

    /// When it ends: a span such as 12h or 30d, or an RFC 3339 time [default: never]
    #[arg(long, value_name = "WHEN", value_parser = expiry)]
    expires: Option<i64>,

    #[command(flatten)]
    actor: Actor,
}

#[derive(Args)]
pub(crate) struct Admission {
    /// The space's did:key
    space: Did,

    #[command(flatten)]
    operator: Operator,
}

pub(crate) async fn run(command: Command, output: Output) -> Result<ExitCode> {
    let select = |profile: ProfileFolder, pick: &dyn Fn(&Profile) -> Result<Space>| -> Result<()> {
        let profile = profile.open()?;
        let space = pick(&profile)?;
        profile.select(&space)?;
        Ok(output.print_fields(&describe(&space), &["name", "space"])?)
    };
    match command {
        Command::Create { name, profile } => select(profile, &|profile| Ok(profile.create(&name)?)),
        Command::Use { space, profile } => {
            select(profile, &|profile| Ok(profile.space(Some(&space))?))
        }
        Command::Add { delegation, name, profile } => {
            select(profile, &|profile| Ok(profile.add(&read(&delegation)?, name.as_deref())?))
        }
        Command::Ls(profile) => list(&profile.open()?, output),
        Command::Delegate { audience, output: file, grant } => {
            delegate(&audience, file.as_deref(), grant, output)
        }
        Command::Token(grant) => token(grant, output),
        Command::Tokens(profile) => grants::list(&profile.open()?, output),
        Command::Revoke { delegation, connection, profile } => {
            revoke(&delegation, &connection, &profile.open()?, output).await
        }
        Command::Usage(arguments) => usage::own(arguments, output).await,
        Command::Allow(admission) => set_allowed(admission, true, output).await,
        Command::Disallow(admission) => set_allowed(admission, false, output).await,
    }?;
    Ok(ExitCode::SUCCESS)
}

fn describe(space: &Space) -> Value {
    json!({"name": space.name, "space": space.agent.space(), "owned": space.is_owned})
}

fn list(profile: &Profile, output: Output) -> Result<()> {
    let spaces = profile.spaces()?;
    let current = profile.current_name()?;
    let line = |space: &Space| {
        format!(
            "{} {} {}",
            if space.name == current { '*' } else { ' ' },
            space.agent.space(),
            space.name
        )
    };
    let listed = json!({
        "agent": profile.did(),
        "current": current,
        "spaces": spaces.iter().map(describe).collect::<Vec<_>>(),
    });
    let mut lines = vec![format!("agent {}", profile.did())];
    lines.extend(spaces.iter().map(line));
    Ok(output.print(&listed, &lines)?)
}

fn delegate(audience: &Did, file: Option<&Path>, grant: Grant, output: Output) -> Result<()> {
    let (profile, space) = grant.actor.open()?;
    grants::warn_of_unknown(&grant.can);
    let proof = space.agent.grant(
        audience,
        &Terms { abilities: grant.can, expires: grant.expires, space_name: Some(space.name) },
    )?;
    profile.remember(&proof)?;
    let cids = cids(&proof);
    let text = proof.to_text()?;
    let result =
        json!({"cid": cids[0], "cids": cids, "space": space.agent.space(), "delegation": text});
    if let Some(file) = file {
        fs::write(file, proof.to_bytes()?).with_context(|| file.display().to_string())?;
        return Ok(output.print_fields(&result, &["cid", "space"])?);
    }
    note(format_args!("to revoke it: waymark space revoke {}", cids[0]));
    Ok(output.print(&result, &[text])?)
}

fn token(grant: Grant, output: Output) -> Result<()> {
    let (profile, space) = grant.actor.open()?;
    grants::warn_of_unknown(&grant.can);
    let token = space.agent.bridge_token(&Terms {
        abilities: grant.can,
        expires: grant.expires,
        space_name: None,
    })?;
    profile.remember(&token.proof)?;
    let result = json!({
        "space": space.agent.space(),
        "cid": cids(&token.proof)[0],
        "token": token.bearer(),
        "X-Auth-Secret": token.secret,
        "Authorization": token.authorization,
    });
    Ok(output
        .print_fields(&result, &["space", "cid", "X-Auth-Secret", "Authorization", "token"])?)
}

async fn revoke(
    delegation: &str,
    connection: &Connection,
    profile: &Profile,
    output: Output,
) -> Result<()> {
    let cid = Some(delegation.trim())
        .filter(|text| text.len() < 100)
        .and_then(|text| text.parse::<Cid>().ok());
    let proof = cid.map_or_else(|| read(delegation), |cid| Ok(profile.issued(&cid)?))?;
    connection.open().await?.revoke(&profile.agent(), &proof).await?;
    let revoked = cids(&proof);
    Ok(output.print(&json!({"revoked": revoked}), &[format!("revoked {}", revoked.join(", "))])?)
}

async fn set_allowed(admission: Admission, allowed: bool, output: Output) -> Result<()> {
    let (client, operator) = admission.operator.open().await?;
    client.set_allowed(&operator, &admission.space, allowed).await?;
    Ok(output.print_fields(
        &json!({"space": admission.space, "allowed": allowed}),
        &["space", "allowed"],
    )?)
}

fn cids(proof: &Proof) -> Vec<String> {
    proof.delegations().iter().map(|(cid, _)| cid.to_string()).collect()
}

/// A delegation's text is longer than any name of a file, and the file comes first.
fn read(file_or_text: &str) -> Result<Proof> {
    let path = Path::new(file_or_text);
    Ok(if file_or_text.len() < 256 || path.exists() {
        Profile::read_proof(path)?
    } else {
        Proof::decode(file_or_text.as_bytes())?
    })
}
