use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, OnceLock},
};

use cid::Cid;
use futures_util::FutureExt;
use iroh_car::{CarHeader, CarReader, CarWriter};
use waymark_block::{
    Block, EncodeError,
    cbor::{self, ScanError},
    codec,
};

use super::{Token, TokenError};
use crate::Limits;

/// The hash-checked blocks of one message. Each token among them is decoded at most once.
#[derive(Debug, Default)]
pub struct Bundle {
    entries: HashMap<Cid, Entry>,
}

#[derive(Debug)]
struct Entry {
    block: Block,
    token: OnceLock<Result<Arc<Token>, TokenError>>,
}

/// A request or response body is no message.
#[derive(Debug, thiserror::Error)]
pub enum MessageError {
    /// It cannot be decoded.
    #[error("not an agent message: {0}")]
    Malformed(String),
    /// It passes one of the [`Limits`].
    #[error("the message passes the limit {limit} of {maximum}")]
    OverLimit {
        /// The setting's name.
        limit: &'static str,
        /// The setting's value.
        maximum: usize,
    },
}

impl MessageError {
    pub(crate) fn malformed(cause: impl std::fmt::Display) -> Self {
        Self::Malformed(format!("{:.300}", cause.to_string()))
    }
}

impl Bundle {
    /// The block named `cid`.
    pub fn block(&self, cid: &Cid) -> Option<&Block> {
        self.entries.get(cid).map(|entry| &entry.block)
    }

    /// The token named `cid`.
    pub fn token(&self, cid: &Cid) -> Result<Arc<Token>, TokenError> {
        let missing = || TokenError("its block is not in the message".to_owned());
        let entry = self.entries.get(cid).ok_or_else(missing)?;
        entry.token.get_or_init(|| Token::decode(&entry.block).map(Arc::new)).clone()
    }

    /// Reads a CAR, and returns its first root block beside all its blocks.
    pub(super) fn from_car(car: &[u8], limits: &Limits) -> Result<(Block, Self), MessageError> {
        let mut reader = at_once(CarReader::new(car)).map_err(MessageError::malformed)?;
        let mut bundle = Self::default();
        let mut values = 0;
        while let Some((cid, bytes)) =
            at_once(reader.next_block()).map_err(MessageError::malformed)?
        {
            let block = Block::checked(cid, bytes).map_err(MessageError::malformed)?;
            values += weigh(&block, limits)?;
            if values > limits.values {
                let (limit, maximum) = ("max-message-values", limits.values);
                return Err(MessageError::OverLimit { limit, maximum });
            }
            let token = OnceLock::new();
            bundle.entries.insert(cid, Entry { block, token });
        }
        let root = reader.header().roots().first().and_then(|root| bundle.block(root));
        let root = root.ok_or_else(|| MessageError::malformed("the root block is missing"))?;
        Ok((root.clone(), bundle))
    }
}

/// How many values decoding `block` could build.
fn weigh(block: &Block, limits: &Limits) -> Result<usize, MessageError> {
    if block.cid().codec() != codec::DAG_CBOR {
        // It may be a JWT, where a value takes at least two bytes.
        return Ok(1 + block.bytes().len() / 2);
    }
    let mut values = 1;
    match cbor::scan(block.bytes(), limits.nesting, |_| values += 1) {
        Err(ScanError::TooDeep(maximum)) => {
            Err(MessageError::OverLimit { limit: "max-nesting", maximum })
        }
        // A malformed block fails only the invocations that need it.
        Ok(()) | Err(ScanError::Malformed(_)) => Ok(values),
    }
}

/// Writes `blocks` once each, and then `root`.
pub(super) fn to_car<'a>(
    root: &Block,
    blocks: impl IntoIterator<Item = &'a Block>,
) -> Result<Vec<u8>, EncodeError> {
    let mut writer = CarWriter::new(CarHeader::new_v1(vec![*root.cid()]), Vec::new());
    let mut written = HashSet::from([*root.cid()]);
    let mut write = |block: &Block| {
        at_once(writer.write(*block.cid(), block.bytes())).map_err(EncodeError::new)
    };
    for block in blocks {
        if written.insert(*block.cid()) {
            write(block)?;
        }
    }
    write(root)?;
    Ok(writer.into_inner())
}

/// Runs one of iroh-car's operations over memory, where it never has to wait.
fn at_once<T>(
    operation: impl Future<Output = Result<T, iroh_car::Error>>,
) -> Result<T, iroh_car::Error> {
    let pending = || Err(iroh_car::Error::Parsing("a read from memory did not finish".to_owned()));
    operation.now_or_never().unwrap_or_else(pending)
}
