//! `waymark account`: the operator's side of `storacha login`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use waymark_client::{AccountSpace, AccountSummary, Error, Login, OldProfile, Proof};
use waymark_ucan::{Account, Did};

use super::Operator;
use crate::{
    output::{Output, note},
    values,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the logins that wait. Anyone can ask in any name
    Requests(Operator),
    /// Let one device log in. First have its owner tell you what `storacha whoami` prints
    Approve(Approve),
    /// List the accounts, with their sessions and spaces
    Ls(Operator),
    /// End an account's sessions, or one device's, and drop their requests
    Revoke(Revoke),
    /// Give accounts back the spaces that an old Storacha profile has for them
    Import(Import),
}

#[derive(Args)]
pub(crate) struct Approve {
    /// The account's address
    #[arg(value_parser = values::account)]
    email: Account,

    /// The device's did:key
    #[arg(value_name = "AGENT_DID", value_parser = values::key_did)]
    agent: Did,

    #[command(flatten)]
    operator: Operator,
}

#[derive(Args)]
pub(crate) struct Revoke {
    /// The account's address
    #[arg(value_parser = values::account)]
    email: Account,

    /// One device's did:key [default: every device]
    #[arg(value_name = "AGENT_DID", value_parser = values::key_did)]
    agent: Option<Did>,

    #[command(flatten)]
    operator: Operator,
}

#[derive(Args)]
pub(crate) struct Import {
    /// The profile, such as ~/.config/w3access/storacha-cli.json, or a delegation to an account
    file: PathBuf,

    #[command(flatten)]
    operator: Operator,
}

pub(crate) async fn run(command: Command, output: Output) -> Result<ExitCode> {
    match command {
        Command::Requests(operator) => requests(operator, output).await?,
        Command::Approve(arguments) => approve(arguments, output).await?,
        Command::Ls(operator) => list(operator, output).await?,
        Command::Revoke(arguments) => revoke(arguments, output).await?,
        Command::Import(arguments) => return import(arguments, output).await,
    }
    Ok(ExitCode::SUCCESS)
}

async fn requests(operator: Operator, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let requests = client.login_requests(&operator).await?;
    let line = |Login { account, agent, expires, .. }: &Login| {
        format!("{account} {agent} waits until {}", expires.as_deref().unwrap_or_default())
    };
    let mut lines = Vec::from_iter(requests.iter().map(line));
    if lines.is_empty() {
        lines.push("no login waits".to_owned());
    }
    Ok(output.print(&json!({"requests": describe_all(&requests)}), &lines)?)
}

async fn approve(Approve { email, agent, operator }: Approve, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let session = client.approve_login(&operator, &email, &agent).await?;
    Ok(output.print(&describe(&session), &[format!("{agent} is logged in as {email}")])?)
}

async fn list(operator: Operator, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let mut described = Vec::new();
    let mut lines = Vec::new();
    for AccountSummary { account, sessions, spaces, .. } in client.accounts(&operator).await? {
        lines.push(account.to_string());
        for Login { agent, approved, revoked, .. } in &sessions {
            let approved = approved.as_deref().unwrap_or_default();
            let ending = if *revoked { ", revoked" } else { "" };
            lines.push(format!("  agent {agent} approved {approved}{ending}"));
        }
        lines.extend(spaces.iter().map(|space| format!("  space {space}")));
        described.push(json!({
            "email": account.email(),
            "account": account,
            "sessions": describe_all(&sessions),
            "spaces": spaces,
        }));
    }
    if lines.is_empty() {
        lines.push("there are no accounts".to_owned());
    }
    Ok(output.print(&json!({"accounts": described}), &lines)?)
}

async fn revoke(Revoke { email, agent, operator }: Revoke, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let ended = client.revoke_logins(&operator, &email, agent.as_ref()).await?;
    let mut lines = Vec::new();
    for Login { agent, .. } in &ended.revoked {
        lines.push(format!("revoked the session of {agent}"));
    }
    for Login { agent, .. } in &ended.dismissed {
        lines.push(format!("dropped the request of {agent}"));
    }
    if !ended.revoked.is_empty() {
        note(
            "the account's spaces stay admitted, and a device can still write to, \
             and remove from, each space that it made",
        );
    }
    let result = json!({
        "revoked": describe_all(&ended.revoked),
        "dismissed": describe_all(&ended.dismissed),
    });
    Ok(output.print(&result, &lines)?)
}

/// Goes on past a delegation that is refused. It fails only if it can import none.
async fn import(Import { file, operator }: Import, output: Output) -> Result<ExitCode> {
    let profile = OldProfile::read(&file)?;
    let (client, operator) = operator.open().await?;
    let mut imported = Vec::new();
    let mut skipped = Vec::new();
    let mut lines = Vec::new();
    for delegation in profile.delegations {
        match client.import_delegation(&operator, &delegation).await {
            Ok(AccountSpace { account, space, .. }) => {
                lines.push(format!("imported {space} for {account}"));
                imported
                    .push(json!({"email": account.email(), "account": account, "space": space}));
            }
            // A delegation's own fault is a refusal of an argument, or of its space.
            Err(Error::Refused { name, message, .. })
                if matches!(&*name, "InvalidArguments" | "SpaceNotAdmitted" | "QuotaExceeded") =>
            {
                skipped.push((Proof::V09(delegation).space(), message));
            }
            Err(error) => return Err(error.into()),
        }
    }
    for space in profile.device_spaces {
        let reason = format!(
            "no sound delegation gives it to an account; \
             the profile's own device can use it after `waymark space allow {space}`"
        );
        skipped.push((Some(space), reason));
    }
    for (space, reason) in &skipped {
        lines.push(format!(
            "skipped {}: {reason}",
            space.as_ref().map_or("a delegation", Did::as_str)
        ));
    }
    if profile.damaged > 0 {
        note(format_args!(
            "warning: {} of the file's delegations are damaged, \
             and their spaces may be missing here; try an older copy",
            profile.damaged
        ));
    }
    if imported.is_empty() {
        lines.push(
            "nothing was imported: the file has no usable delegation to an account".to_owned(),
        );
    }
    let skipped = skipped.iter().map(|(space, reason)| json!({"space": space, "reason": reason}));
    output.print(&json!({"imported": imported, "skipped": Vec::from_iter(skipped)}), &lines)?;
    Ok(if imported.is_empty() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn describe_all(logins: &[Login]) -> Value {
    logins.iter().map(describe).collect()
}

fn describe(login: &Login) -> Value {
    let Login { account, agent, abilities, expires, approved, revoked, .. } = login;
    let mut described = json!({
        "email": account.email(),
        "account": account,
        "agent": agent,
        "abilities": abilities,
    });
    if let Some(expires) = expires {
        described["expires"] = json!(expires);
    }
    if let Some(approved) = approved {
        described["approved"] = json!(approved);
        described["revoked"] = json!(revoked);
    }
    described
}
