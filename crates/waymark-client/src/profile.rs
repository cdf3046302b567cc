//! A user's keys and delegations on disk.
//!
//! ```text
//! agent.key
//! current                    the name of the space in use
//! spaces/NAME/space.key      if the space was made here
//! spaces/NAME/CID.ucan       each delegation received for it
//! issued/CID.ucan            each delegation made here, so that it can be revoked
//! ```

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use waymark_block::Cid;
use waymark_ucan::{Did, Signer};

use crate::{Agent, Error, Proof, Result, keyfile};

const DEFAULT_SPACE: &str = "default";
const SPACE_KEY: &str = "space.key";

/// One agent and its spaces.
#[derive(Debug)]
pub struct Profile {
    folder: PathBuf,
    signer: Signer,
}

/// A space in a profile.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Space {
    /// What it is called here.
    pub name: String,
    /// Whether its key is here.
    pub is_owned: bool,
    /// The profile's agent, acting on it.
    pub agent: Agent,
}

impl Profile {
    /// Opens the profile in `folder`, making its agent on first use.
    pub fn open(folder: &Path) -> Result<Self> {
        Ok(Self {
            folder: folder.to_owned(),
            signer: keyfile::load_or_create(&folder.join(keyfile::AGENT_KEY))?,
        })
    }

    /// Whether `folder` has a profile, so that opening it makes none.
    pub fn exists(folder: &Path) -> bool {
        folder.join(keyfile::AGENT_KEY).exists()
    }

    /// The agent's DID, to which others delegate.
    pub fn did(&self) -> &Did {
        self.signer.did()
    }

    /// The agent, acting for itself.
    pub fn agent(&self) -> Agent {
        Agent::owner(self.signer.clone())
    }

    /// A warning for each of its keys that others can read.
    pub fn exposures(&self) -> Vec<String> {
        let spaces = list(&self.folder.join("spaces")).unwrap_or_default();
        let keys = spaces.into_iter().map(|space| space.join(SPACE_KEY));
        let keys = keys.chain([self.folder.join(keyfile::AGENT_KEY)]);
        keys.filter_map(|key| keyfile::exposure(&key)).collect()
    }

    /// Every space, by name.
    pub fn spaces(&self) -> Result<Vec<Space>> {
        let names = list(&self.folder.join("spaces"))?
            .into_iter()
            .filter_map(|path| Some(path.file_name()?.to_str()?.to_owned()));
        names.filter(|name| is_name(name)).filter_map(|name| self.load(&name).transpose()).collect()
    }

    /// The name of the space in use.
    pub fn current_name(&self) -> Result<String> {
        let path = self.folder.join("current");
        match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(DEFAULT_SPACE.to_owned()),
            read => Ok(read.map_err(|error| Error::file(path, error))?.trim().to_owned()),
        }
    }

    /// The space with this name or DID, or else the one in use, which is made on first use.
    pub fn space(&self, name_or_did: Option<&str>) -> Result<Space> {
        let wanted =
            name_or_did.map_or_else(|| self.current_name(), |wanted| Ok(wanted.to_owned()))?;
        match self
            .spaces()?
            .into_iter()
            .find(|space| space.name == wanted || space.agent.space().as_str() == wanted)
        {
            Some(space) => Ok(space),
            None if name_or_did.is_none() && wanted == DEFAULT_SPACE => self.make(DEFAULT_SPACE),
            None => Err(Error::Usage(format!(
                "there is no space {wanted:?}; `waymark space ls` lists them"
            ))),
        }
    }

    /// Makes a space.
    pub fn create(&self, name: &str) -> Result<Space> {
        self.check_free(name)?;
        self.make(name)
    }

    /// Uses `space` from now on.
    pub fn select(&self, space: &Space) -> Result<()> {
        save(&self.folder.join("current"), space.name.as_bytes())
    }

    /// Takes a delegation to the agent. A new space is called `name`, or what its issuer calls it.
    pub fn add(&self, proof: &Proof, name: Option<&str>) -> Result<Space> {
        let did = proof
            .space()
            .ok_or_else(|| Error::Usage("the delegation names no space".to_owned()))?;
        let delegations = proof.delegations();
        let Some((cid, _)) = delegations.iter().find(|(_, audience)| *audience == self.did())
        else {
            let audience = delegations.first().map_or("nobody", |(_, audience)| audience.as_str());
            return Err(Error::Usage(format!(
                "the delegation is to {audience}, but your agent is {}",
                self.did()
            )));
        };
        let name =
            match (self.spaces()?.into_iter().find(|space| *space.agent.space() == did), name) {
                (Some(known), _) => known.name,
                (None, Some(name)) => self.check_free(name).map(|()| name.to_owned())?,
                (None, None) => {
                    let from_did = || {
                        did.as_str()
                            .chars()
                            .filter(char::is_ascii_alphanumeric)
                            .skip("didkey".len())
                            .take(16)
                            .collect()
                    };
                    proof
                        .space_name()
                        .filter(|name| self.check_free(name).is_ok())
                        .map_or_else(from_did, str::to_owned)
                }
            };
        save(&self.space_folder(&name).join(format!("{cid}.ucan")), &proof.to_bytes()?)?;
        self.space(Some(&name))
    }

    /// Keeps a delegation that the agent made.
    pub fn remember(&self, proof: &Proof) -> Result<()> {
        proof
            .delegations()
            .iter()
            .try_for_each(|(cid, _)| save(&self.issued_path(cid), &proof.to_bytes()?))
    }

    /// A delegation that the agent made.
    pub fn issued(&self, cid: &Cid) -> Result<Proof> {
        let path = self.issued_path(cid);
        if !path.exists() {
            return Err(Error::Usage(format!(
                "{cid} was not issued from this profile; give the delegation's file instead"
            )));
        }
        Self::read_proof(&path)
    }

    /// Every delegation and token that the agent made. It does not know which were revoked.
    pub fn all_issued(&self) -> Result<Vec<Proof>> {
        let mut proofs = Vec::new();
        for path in list(&self.folder.join("issued"))? {
            if path.extension().is_none_or(|extension| extension != "ucan") {
                continue;
            }
            let proof = Self::read_proof(&path)?;
            // One of several commands is kept under each of their CIDs.
            if proof.delegations().first().is_some_and(|(cid, _)| self.issued_path(cid) == path) {
                proofs.push(proof);
            }
        }
        Ok(proofs)
    }

    /// Reads a delegation file.
    pub fn read_proof(path: &Path) -> Result<Proof> {
        Proof::decode(&fs::read(path).map_err(|error| Error::file(path, error))?)
            .map_err(|error| Error::file(path, error))
    }

    fn make(&self, name: &str) -> Result<Space> {
        keyfile::load_or_create(&self.space_folder(name).join(SPACE_KEY))?;
        self.space(Some(name))
    }

    fn check_free(&self, name: &str) -> Result<()> {
        if !is_name(name) {
            return Err(Error::Usage(
                "a space's name is 1 to 64 letters, digits, spaces and - _ . \
                 and starts with a letter or digit"
                    .to_owned(),
            ));
        }
        if self.load(name)?.is_some() {
            return Err(Error::Usage(format!("there is already a space {name:?}")));
        }
        Ok(())
    }

    fn load(&self, name: &str) -> Result<Option<Space>> {
        let folder = self.space_folder(name);
        let is_owned = folder.join(SPACE_KEY).exists();
        let agent = if is_owned {
            Some(Agent::delegate(self.signer.clone(), &keyfile::load(&folder.join(SPACE_KEY))?)?)
        } else {
            let files = list(&folder)?
                .into_iter()
                .filter(|path| path.extension().is_some_and(|extension| extension == "ucan"));
            let proofs = files.map(|path| Self::read_proof(&path)).collect::<Result<Vec<_>>>()?;
            proofs
                .first()
                .and_then(Proof::space)
                .map(|space| Agent::new(self.signer.clone(), space, proofs))
        };
        Ok(agent.map(|agent| Space { name: name.to_owned(), is_owned, agent }))
    }

    fn space_folder(&self, name: &str) -> PathBuf {
        self.folder.join("spaces").join(name)
    }

    fn issued_path(&self, cid: &Cid) -> PathBuf {
        self.folder.join("issued").join(format!("{cid}.ucan"))
    }
}

/// A name becomes a folder, and may come from someone else's delegation.
fn is_name(name: &str) -> bool {
    name.starts_with(char::is_alphanumeric)
        && name.len() <= 64
        && name.chars().all(|c| c.is_alphanumeric() || " -_.".contains(c))
}

fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries.and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()),
    }
    .map_err(|error| Error::file(folder, error))?;
    paths.sort();
    Ok(paths)
}

fn save(path: &Path, bytes: &[u8]) -> Result<()> {
    crate::files::draft_beside(path, bytes)
        .and_then(|draft| Ok(draft.persist(path)?))
        .map_err(|error| Error::file(path, error))?;
    Ok(())
}
