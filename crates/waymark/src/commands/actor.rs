//! The flags that say whose keys a command uses, and on which space.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, builder::TypedValueParser};
use waymark_client::{Profile, Space};
use waymark_ucan::Dialect;

use crate::output::note;

#[derive(Args)]
pub(crate) struct ProfileFolder {
    /// The folder of your keys, made on first use [default: waymark in the user's configuration folder]
    #[arg(long, env = "WAYMARK_PROFILE", value_name = "DIR")]
    profile: Option<PathBuf>,
}

impl ProfileFolder {
    fn path(&self) -> Option<PathBuf> {
        self.profile.clone().or_else(|| Some(dirs::config_dir()?.join("waymark")))
    }

    pub(crate) fn open(&self) -> Result<Profile> {
        let profile =
            Profile::open(&self.path().context("there is no home folder; give --profile")?)?;
        for exposure in profile.exposures() {
            note(format_args!("warning: {exposure}"));
        }
        Ok(profile)
    }
}

/// Who acts, on which space, in which dialect.
#[derive(Args)]
pub(crate) struct Actor {
    /// The space's name or DID [default: the one in use]
    #[arg(long, env = "WAYMARK_SPACE")]
    space: Option<String>,

    /// The UCAN version to speak [default: 0.9.1, unless you have only 1.0 delegations for the space]
    #[arg(long, env = "WAYMARK_UCAN", value_name = "VERSION", value_parser = dialect())]
    ucan: Option<Dialect>,

    #[command(flatten)]
    profile: ProfileFolder,
}

impl Actor {
    pub(crate) fn open(&self) -> Result<(Profile, Space)> {
        let profile = self.profile.open()?;
        let mut space = profile.space(self.space.as_deref())?;
        if let Some(dialect) = self.ucan {
            space.agent = space.agent.speaking(dialect);
        }
        Ok((profile, space))
    }

    /// For a command that needs no keys, and so should make none.
    pub(super) fn has_profile(&self) -> bool {
        self.profile.path().is_some_and(|folder| Profile::exists(&folder))
    }
}

fn dialect() -> impl TypedValueParser<Value = Dialect> {
    let versions = [
        clap::builder::PossibleValue::new("0.9.1").alias("0.9"),
        clap::builder::PossibleValue::new("1.0").aliases(["1", "1.0.0"]),
    ];
    clap::builder::PossibleValuesParser::new(versions)
        .map(|version| if version.starts_with('1') { Dialect::V1 } else { Dialect::V09 })
}
