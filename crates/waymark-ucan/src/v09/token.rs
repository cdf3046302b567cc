//! Signs, encodes and decodes the tokens of UCAN 0.9.1.

use std::sync::OnceLock;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use cid::Cid;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, EncodeError, codec};

use super::signature::{self, Signature};
use crate::{
    Arguments, Capability, Did, Limits, PublicKey, Signer, TokenError, TokenId, dag_json,
    fields::{Fields, as_expiry, as_list, as_text, as_time},
};

const VERSION: &str = "0.9.1";

/// A signed UCAN 0.9.1. Invocations and delegations share this form.
#[derive(Debug)]
pub struct Token {
    block: Block,
    issuer: Did,
    content: Draft,
    signature: Option<Signature>,
    signing_input: String,
    signature_holds: OnceLock<bool>,
    id: OnceLock<TokenId>,
}

/// What a token says.
#[derive(Debug, Clone)]
pub struct Draft {
    /// Who receives the capabilities, or runs the task.
    pub audience: Did,
    /// What is granted or asked for.
    pub capabilities: Vec<Capability>,
    /// Delegations that give the issuer these capabilities.
    pub proofs: Vec<Cid>,
    /// The Unix second from which the token is void, if any.
    pub expires: Option<i64>,
    /// The Unix second from which the token is valid, if any.
    pub not_before: Option<i64>,
    /// Tells otherwise equal tokens apart.
    pub nonce: Option<String>,
    /// Signed statements that grant nothing.
    pub facts: Vec<Ipld>,
}

impl Draft {
    /// A token for one capability that never expires.
    pub fn new(audience: &Did, capability: Capability) -> Self {
        Self {
            audience: audience.clone(),
            capabilities: vec![capability],
            proofs: Vec::new(),
            expires: None,
            not_before: None,
            nonce: None,
            facts: Vec::new(),
        }
    }

    /// Signs the token and encodes it as DAG-CBOR.
    pub fn sign(self, issuer: &Signer) -> Result<Token, EncodeError> {
        self.encode(issuer.did(), signature::EDDSA, |message| signature::sign(issuer, message))
    }

    /// For an account, which has no key.
    pub(super) fn leave_unsigned(self, issuer: &Did) -> Result<Token, EncodeError> {
        self.encode(issuer, "", |_| signature::absent())
    }

    fn encode(
        self,
        issuer: &Did,
        algorithm: &str,
        sign: impl FnOnce(&[u8]) -> Vec<u8>,
    ) -> Result<Token, EncodeError> {
        let granted = self.capabilities.iter().map(capability_to_ipld).collect();
        let mut fields = self.signed_fields(issuer, granted);
        let signing_input = signing_input(algorithm, VERSION, &fields.clone().into());
        let signature = sign(signing_input.as_bytes());
        let binary_fields = [
            ("v", VERSION.into()),
            ("s", signature.clone().into()),
            ("iss", issuer.as_bytes().into()),
            ("aud", self.audience.as_bytes().into()),
            ("prf", Ipld::List(self.proofs.iter().map(Ipld::from).collect())),
        ];
        fields.extend(binary_fields.map(|(name, value)| (name.to_owned(), value)));
        Ok(Token {
            block: Block::dag_cbor(&fields)?,
            issuer: issuer.clone(),
            content: self,
            signature: Signature::decode(&signature),
            signing_input,
            signature_holds: OnceLock::new(),
            id: OnceLock::new(),
        })
    }

    /// The JWT payload. `capabilities` come as they were encoded, with any keys that we ignore.
    fn signed_fields(&self, issuer: &Did, capabilities: Vec<Ipld>) -> Arguments {
        let proofs: Vec<Ipld> = self.proofs.iter().map(|cid| cid.to_string().into()).collect();
        let fields: [(&str, Option<Ipld>); 8] = [
            ("iss", Some(issuer.as_str().into())),
            ("aud", Some(self.audience.as_str().into())),
            ("att", Some(capabilities.into())),
            ("prf", Some(proofs.into())),
            ("exp", Some(self.expires.map_or(Ipld::Null, Ipld::from))),
            ("nbf", self.not_before.filter(|&time| time != 0).map(Ipld::from)),
            ("nnc", self.nonce.clone().filter(|nonce| !nonce.is_empty()).map(Ipld::from)),
            ("fct", (!self.facts.is_empty()).then(|| self.facts.clone().into())),
        ];
        let present = |(name, value): (&str, Option<Ipld>)| Some((name.to_owned(), value?));
        fields.into_iter().filter_map(present).collect()
    }
}

impl Token {
    /// Reads a DAG-CBOR token, or a JWT in a raw block. The signature is not checked.
    pub fn decode(block: &Block) -> Result<Self, TokenError> {
        match block.cid().codec() {
            codec::DAG_CBOR => Self::from_cbor(block),
            codec::RAW => Self::from_jwt(block),
            other => Err(TokenError(format!("codec 0x{other:x} encodes no UCAN"))),
        }
    }

    /// The token's CID.
    pub fn cid(&self) -> Cid {
        *self.block.cid()
    }

    /// The token as it travels.
    pub fn block(&self) -> &Block {
        &self.block
    }

    /// Who claims to have signed it.
    pub fn issuer(&self) -> &Did {
        &self.issuer
    }

    /// What it says.
    pub fn content(&self) -> &Draft {
        &self.content
    }

    /// What a revocation of this token is filed under.
    pub fn id(&self) -> TokenId {
        let of_signed = || TokenId::of(self.signing_input.as_bytes());
        self.id.get_or_init(|| self.session_id().unwrap_or_else(of_signed)).clone()
    }

    /// Whether its block is canonical DAG-CBOR, with just the fields that the signature covers.
    pub(crate) fn is_canonical(&self) -> bool {
        let Ok(fields) = serde_ipld_dagcbor::from_slice::<Arguments>(self.block.bytes()) else {
            return false;
        };
        let mut signed = self.content.signed_fields(&self.issuer, Vec::new());
        signed.extend(["s", "v"].map(|name| (name.to_owned(), Ipld::Null)));
        fields.keys().eq(signed.keys())
            && Block::dag_cbor(&fields).is_ok_and(|block| block.cid() == self.block.cid())
    }

    /// Checks the signature once, however many chains pass through this token.
    pub(crate) fn is_signed_by(&self, issuer_key: &PublicKey) -> bool {
        *self.signature_holds.get_or_init(|| {
            let is_valid =
                |signature: &Signature| signature.is_by(issuer_key, self.signing_input.as_bytes());
            self.signature.as_ref().is_some_and(is_valid)
        })
    }

    fn from_cbor(block: &Block) -> Result<Self, TokenError> {
        let fields = serde_ipld_dagcbor::from_slice(block.bytes());
        let mut fields =
            Fields(fields.map_err(|error| TokenError(format!("not a DAG-CBOR map: {error}")))?);
        let version = checked_version(fields.required("v", as_text)?)?;
        let signature = fields.required("s", |value| Vec::<u8>::try_from(value).ok())?;
        let signature = Signature::decode(&signature);
        let as_did = |value: Ipld| Did::from_bytes(&Vec::<u8>::try_from(value).ok()?).ok();
        let (issuer, content, capabilities) =
            payload(&mut fields, as_did, |value| value.try_into().ok())?;
        // The signature would not cover another field, so anyone could have added it.
        if let Some(name) = fields.0.keys().next() {
            return Err(TokenError(format!("unknown field `{name:.40}`")));
        }
        let payload = content.signed_fields(&issuer, capabilities).into();
        let algorithm = signature.as_ref().map_or("", |signature| signature.jwt_name);
        Ok(Self {
            block: block.clone(),
            signing_input: signing_input(algorithm, &version, &payload),
            issuer,
            content,
            signature,
            signature_holds: OnceLock::new(),
            id: OnceLock::new(),
        })
    }

    fn from_jwt(block: &Block) -> Result<Self, TokenError> {
        let not_jwt = || TokenError("not a JWT".to_owned());
        let text = str::from_utf8(block.bytes()).map_err(|_| not_jwt())?;
        let (signing_input, signature) = text.rsplit_once('.').ok_or_else(not_jwt)?;
        let (header, payload) = signing_input.split_once('.').ok_or_else(not_jwt)?;
        let bytes = |part: &str| URL_SAFE_NO_PAD.decode(part).map_err(|_| not_jwt());
        let fields = |part: &str| {
            let value = dag_json::decode(&bytes(part)?, &Limits::default()).ok();
            value.and_then(|value| value.try_into().ok()).map(Fields).ok_or_else(not_jwt)
        };
        let mut header = fields(header)?;
        checked_version(header.required("ucv", as_text)?)?;
        let (issuer, content, _) = self::payload(
            &mut fields(payload)?,
            |value| as_text(value)?.parse().ok(),
            |value| as_text(value).filter(|text| text.len() < 256)?.parse().ok(),
        )?;
        Ok(Self {
            block: block.clone(),
            issuer,
            content,
            signature: Signature::named(&header.required("alg", as_text)?, bytes(signature)?),
            signing_input: signing_input.to_owned(),
            signature_holds: OnceLock::new(),
            id: OnceLock::new(),
        })
    }
}

/// The issuer, the content, and the capabilities as the signature covers them.
fn payload(
    fields: &mut Fields,
    as_did: fn(Ipld) -> Option<Did>,
    as_link: fn(Ipld) -> Option<Cid>,
) -> Result<(Did, Draft, Vec<Ipld>), TokenError> {
    let (capabilities, encoded) =
        fields.required("att", |value| as_list(value, capability_from_ipld))?.into_iter().unzip();
    let content = Draft {
        audience: fields.required("aud", as_did)?,
        capabilities,
        proofs: fields.optional("prf", |value| as_list(value, as_link))?.unwrap_or_default(),
        expires: fields.required("exp", as_expiry)?,
        not_before: fields.optional("nbf", as_time)?,
        nonce: fields.optional("nnc", as_text)?,
        facts: fields.optional("fct", |value| as_list(value, Some))?.unwrap_or_default(),
    };
    Ok((fields.required("iss", as_did)?, content, encoded))
}

/// `header.payload`, each in base64url. A CBOR token does not carry this text, so it is rebuilt.
fn signing_input(algorithm: &str, version: &str, payload: &Ipld) -> String {
    let header = ipld!({"alg": algorithm, "typ": "JWT", "ucv": version});
    let encode = |value: &Ipld| URL_SAFE_NO_PAD.encode(dag_json::encode(value));
    format!("{}.{}", encode(&header), encode(payload))
}

fn checked_version(version: String) -> Result<String, TokenError> {
    if version.starts_with("0.9.") {
        Ok(version)
    } else {
        Err(TokenError(format!("UCAN version {version:.20} is not {VERSION}")))
    }
}

fn capability_from_ipld(encoded: Ipld) -> Option<(Capability, Ipld)> {
    let mut fields = Arguments::try_from(encoded.clone()).ok()?;
    let capability = Capability {
        ability: as_text(fields.remove("can")?)?.to_lowercase(),
        resource: as_text(fields.remove("with")?)?,
        arguments: match fields.remove("nb") {
            None | Some(Ipld::Null) => Arguments::new(),
            Some(arguments) => arguments.try_into().ok()?,
        },
    };
    Some((capability, encoded))
}

fn capability_to_ipld(capability: &Capability) -> Ipld {
    ipld!({
        "can": capability.ability.to_lowercase(),
        "with": capability.resource.as_str(),
        "nb": Ipld::Map(capability.arguments.clone()),
    })
}
