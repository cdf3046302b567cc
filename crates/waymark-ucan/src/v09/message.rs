//! Agent messages: a CAR whose root lists invocations to run, or the receipts for them.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use cid::Cid;
use serde::{Deserialize, Serialize};
use waymark_block::{Block, EncodeError};

use super::car;
use crate::{Bundle, InvalidInvocation, Invocation, Limits, MessageError, Receipt, v1::gzip};

#[derive(Serialize, Deserialize)]
struct Root {
    #[serde(rename = "ucanto/message@7.0.0")]
    message: Message,
}

#[derive(Default, Serialize, Deserialize)]
struct Message {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    execute: Vec<Cid>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    report: BTreeMap<String, Cid>,
}

/// Writes a request to run `tasks`. `blocks` are their tokens, proofs and attachments.
pub fn encode_request<'a>(
    tasks: &[Cid],
    blocks: impl IntoIterator<Item = &'a Block>,
) -> Result<Vec<u8>, EncodeError> {
    let message = Message { execute: tasks.to_vec(), ..Message::default() };
    car::write(&Block::dag_cbor(&Root { message })?, blocks)
}

/// Writes a request to run `task` as the value of an `X-Agent-Message` header.
pub fn encode_header<'a>(
    task: Cid,
    blocks: impl IntoIterator<Item = &'a Block>,
) -> Result<String, EncodeError> {
    Ok(format!("m{}", STANDARD_NO_PAD.encode(gzip(&encode_request(&[task], blocks)?)?)))
}

pub(crate) fn decode_request(
    body: &[u8],
    limits: &Limits,
) -> Result<Vec<Result<Invocation, InvalidInvocation>>, MessageError> {
    let (message, bundle) = decode(body, limits)?;
    MessageError::check_count(message.execute.len(), limits)?;
    let bundle = Arc::new(bundle);
    // The report has one place for each task.
    let mut listed = HashSet::new();
    let distinct = message.execute.into_iter().filter(|task| listed.insert(*task));
    Ok(distinct.map(|task| Invocation::from_v09(task, &bundle)).collect())
}

pub(crate) fn decode_response(
    body: &[u8],
    limits: &Limits,
) -> Result<(Vec<Receipt>, Bundle), MessageError> {
    let (message, bundle) = decode(body, limits)?;
    let read = |cid: &Cid| Receipt::from_bundle(cid, &bundle).map_err(MessageError::malformed);
    let receipts = message.report.values().map(read).collect::<Result<_, _>>()?;
    Ok((receipts, bundle))
}

pub(crate) fn encode_response<'a>(
    receipts: &'a [Receipt],
    also: impl Iterator<Item = &'a Block>,
) -> Result<Vec<u8>, EncodeError> {
    let report = receipts
        .iter()
        .map(|receipt| (receipt.task().to_string(), *receipt.block().cid()))
        .collect();
    let message = Message { report, ..Message::default() };
    car::write(
        &Block::dag_cbor(&Root { message })?,
        also.chain(receipts.iter().flat_map(Receipt::blocks)),
    )
}

fn decode(body: &[u8], limits: &Limits) -> Result<(Message, Bundle), MessageError> {
    let (root, bundle) = car::read(body, limits)?;
    let root: Root = serde_ipld_dagcbor::from_slice(root.bytes())
        .map_err(|_| MessageError::malformed("the root block is not a ucanto/message@7.0.0"))?;
    Ok((root.message, bundle))
}
