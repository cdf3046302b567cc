//! The HTTP bridge: tasks as plain data, authorised by a secret and a delegation to its key.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Digest, EncodeError, codec};

use super::Delegation;
use crate::{
    Bundle, Capability, Dialect, Did, Limits, MessageError, Receipt, Signer, Task, fields::as_list,
};

/// Long enough for every task of a batch to have its turn.
const LIFETIME_SECONDS: i64 = 24 * 60 * 60;

/// What the `X-Auth-Secret` and `Authorization` headers hold.
#[derive(Debug, Clone)]
pub struct Credentials {
    signer: Signer,
    delegation: Option<Delegation>,
}

/// The key that `secret` stands for.
pub fn signer(secret: &[u8]) -> Signer {
    Signer::from_seed(Digest::sha256(secret).hash().try_into().unwrap_or_default())
}

/// A header's value for `bytes`: multibase base64url.
pub fn header_value(bytes: &[u8]) -> String {
    format!("u{}", URL_SAFE_NO_PAD.encode(bytes))
}

impl Credentials {
    /// Reads the two headers. An error names the one at fault, and never repeats it.
    pub fn from_headers(
        secret: &str,
        authorization: &str,
        limits: &Limits,
    ) -> Result<Self, String> {
        let decode = |name: &str, text: &str| {
            let bytes = text
                .trim()
                .strip_prefix('u')
                .and_then(|text| URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok());
            bytes.ok_or_else(|| format!("{name} must be multibase base64url"))
        };
        let signer = signer(&decode("X-Auth-Secret", secret)?);
        let delegation = Delegation::from_archive(&decode("Authorization", authorization)?, limits);
        let delegation =
            delegation.map_err(|_| "Authorization must be a delegation archive".to_owned())?;
        Ok(Self { signer, delegation: Some(delegation) })
    }

    /// Those of a space's own key, which needs no delegation.
    pub fn of_owner(signer: Signer) -> Self {
        Self { signer, delegation: None }
    }

    /// The spaces that they claim to be for. Only an invocation shows whether they are.
    pub fn spaces(&self) -> impl Iterator<Item = Did> {
        let granted = self
            .delegation
            .iter()
            .flat_map(|delegation| &delegation.token().content().capabilities);
        let own = self.delegation.is_none().then(|| self.signer.did().clone());
        granted
            .filter_map(|capability| capability.resource.parse().ok())
            .filter(Did::is_key)
            .chain(own)
    }

    /// An ordinary agent message that invokes `capabilities`. `nonce` must differ for each request.
    pub fn sign(
        &self,
        service: &Did,
        capabilities: Vec<Capability>,
        now: i64,
        nonce: &[u8],
    ) -> Result<Vec<u8>, EncodeError> {
        let sign = |(position, capability): (u32, Capability)| {
            let task = Task {
                proofs: self.delegation.iter().map(|delegation| delegation.token().cid()).collect(),
                expires: Some(now + LIFETIME_SECONDS),
                nonce: [nonce, &position.to_be_bytes()].concat(),
                ..Task::new(service, capability)
            };
            Dialect::V09.sign(task, &self.signer)
        };
        let tasks = (0..).zip(capabilities).map(sign).collect::<Result<Vec<_>, _>>()?;
        Dialect::V09.encode_request(&tasks, self.delegation.iter().flat_map(Delegation::blocks))
    }
}

/// Decodes a DAG-CBOR body within `limits`.
pub fn decode_cbor(body: &[u8], limits: &Limits) -> Result<Ipld, MessageError> {
    Bundle::default().insert(Block::new(codec::DAG_CBOR, body.to_vec()), limits)?;
    serde_ipld_dagcbor::from_slice(body).map_err(MessageError::malformed)
}

/// Reads `{"tasks": [[ability, space, arguments], …]}`.
pub fn capabilities(body: Ipld, limits: &Limits) -> Result<Vec<Capability>, MessageError> {
    let tasks = body.take("tasks").ok().flatten().and_then(|tasks| as_list(tasks, Some));
    let tasks = tasks.ok_or_else(|| MessageError::malformed("`tasks` must be a list"))?;
    MessageError::check_count(tasks.len(), limits)?;
    let read = |(position, task): (usize, Ipld)| match as_list(task, Some)
        .and_then(|parts| <[Ipld; 3]>::try_from(parts).ok())
    {
        Some([Ipld::String(ability), Ipld::String(resource), Ipld::Map(arguments)]) => {
            Ok(Capability { ability, resource, arguments })
        }
        _ => Err(MessageError::malformed(format!(
            "`tasks[{position}]` must be [ability, space, arguments]"
        ))),
    };
    tasks.into_iter().enumerate().map(read).collect()
}

/// The answer: each receipt's signed fields as `p`, and its signature as `s`.
pub fn response(receipts: &[Receipt]) -> Result<Ipld, EncodeError> {
    let convert = |receipt: &Receipt| {
        let (signed, signature) = super::receipt::split(receipt.block())
            .ok_or_else(|| EncodeError::new("not a 0.9.1 receipt"))?;
        Ok(ipld!({"p": signed, "s": Ipld::Bytes(signature)}))
    };
    receipts.iter().map(convert).collect::<Result<_, _>>().map(Ipld::List)
}
