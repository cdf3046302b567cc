//! Agent messages: a CAR whose root lists invocations to run, or the receipts for them.

use std::{collections::BTreeMap, sync::Arc};

use cid::Cid;
use serde::{Deserialize, Serialize};
use waymark_block::{Block, EncodeError};

use super::{Bundle, MessageError, Receipt, bundle::to_car};
use crate::{InvalidInvocation, Invocation, Limits};

/// The media type of requests and responses.
pub const CONTENT_TYPE: &str = "application/vnd.ipld.car";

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

/// Reads a request. One bad invocation does not spoil the others in its batch.
pub fn decode_request(
    body: &[u8],
    limits: &Limits,
) -> Result<Vec<Result<Invocation, InvalidInvocation>>, MessageError> {
    let (message, bundle) = decode(body, limits)?;
    if message.execute.len() > limits.invocations {
        let (limit, maximum) = ("max-invocations", limits.invocations);
        return Err(MessageError::OverLimit { limit, maximum });
    }
    let bundle = Arc::new(bundle);
    let read =
        |task: Cid| invocation(task, &bundle).map_err(|reason| InvalidInvocation { task, reason });
    Ok(message.execute.into_iter().map(read).collect())
}

/// Writes a request to run `tasks`. `blocks` are their tokens, proofs and attachments.
pub fn encode_request<'a>(
    tasks: &[Cid],
    blocks: impl IntoIterator<Item = &'a Block>,
) -> Result<Vec<u8>, EncodeError> {
    let message = Message { execute: tasks.to_vec(), ..Message::default() };
    to_car(&Block::dag_cbor(&Root { message })?, blocks)
}

/// Reads a response. The receipts' signatures are not checked.
pub fn decode_response(
    body: &[u8],
    limits: &Limits,
) -> Result<(Vec<Receipt>, Bundle), MessageError> {
    let (message, bundle) = decode(body, limits)?;
    let read = |cid: &Cid| Receipt::from_bundle(cid, &bundle).map_err(MessageError::malformed);
    let receipts = message.report.values().map(read).collect::<Result<_, _>>()?;
    Ok((receipts, bundle))
}

/// Writes a response that reports `receipts`, and carries `also` beside their own blocks.
pub fn encode_response(receipts: &[Receipt], also: &[Block]) -> Result<Vec<u8>, EncodeError> {
    let report =
        receipts.iter().map(|receipt| (receipt.task().to_string(), receipt.cid())).collect();
    let message = Message { report, ..Message::default() };
    let blocks = also.iter().chain(receipts.iter().flat_map(Receipt::blocks));
    to_car(&Block::dag_cbor(&Root { message })?, blocks)
}

fn decode(body: &[u8], limits: &Limits) -> Result<(Message, Bundle), MessageError> {
    let (root, bundle) = Bundle::from_car(body, limits)?;
    let root: Root = serde_ipld_dagcbor::from_slice(root.bytes())
        .map_err(|_| MessageError::malformed("the root block is not a ucanto/message@7.0.0"))?;
    Ok((root.message, bundle))
}

fn invocation(task: Cid, bundle: &Arc<Bundle>) -> Result<Invocation, String> {
    let token = bundle.token(&task).map_err(|error| error.to_string())?;
    let content = token.content();
    let [capability] = &content.capabilities[..] else {
        let count = content.capabilities.len();
        return Err(format!("it has {count} capabilities, and must have exactly one"));
    };
    Ok(Invocation {
        task,
        issuer: token.issuer().clone(),
        audience: content.audience.clone(),
        subject: capability.resource.parse().map_err(|error| format!("`with` is {error}"))?,
        ability: capability.ability.clone(),
        arguments: capability.arguments.clone(),
        bundle: Arc::clone(bundle),
        token,
    })
}
