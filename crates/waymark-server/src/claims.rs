//! Storacha's query API.

use axum::{
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::IntoResponse,
};
use waymark_service::{ClaimQuery, RefusalName, Service};

use crate::{
    api::CAR,
    batches::batched,
    reply::{NO_STORE, Problem, Reply},
    request::{parse_cid, parse_digest},
};

/// Each may cost dozens of signatures.
const MAX_PARAMETERS: usize = 64;

pub(crate) async fn query(
    State(service): State<Service>,
    Query(parameters): Query<Vec<(String, String)>>,
) -> Reply {
    let invalid = |message: &str| Problem::bad_request(RefusalName::InvalidQuery, message);
    let all = |wanted: &'static str| {
        parameters.iter().filter(move |(name, _)| name == wanted).map(|(_, value)| value.as_str())
    };
    let digests = all("multihash").map(parse_digest).collect::<Result<Vec<_>, _>>()?;
    let spaces = all("spaces")
        .map(str::parse)
        .collect::<Result<Vec<_>, _>>()
        .map_err(|_| invalid("each of `spaces` must be a DID"))?;
    let query = match all("type").collect::<Vec<_>>()[..] {
        _ if digests.is_empty() || parameters.len() > MAX_PARAMETERS => {
            return Err(invalid("give `multihash` at least once, and at most 64 parameters"));
        }
        [] | ["standard"] => ClaimQuery::Standard,
        ["location"] => ClaimQuery::Location,
        ["index_or_location"] => ClaimQuery::IndexOrLocation,
        ["standard_compressed"] if digests.len() == 1 => ClaimQuery::Compressed,
        _ => {
            return Err(invalid(
                "`type` is standard, location, index_or_location or, for one multihash, standard_compressed",
            ));
        }
    };
    let answer = service.stream_claims(&digests, query, &spaces).await?;
    let length = [(header::CONTENT_LENGTH, answer.length.to_string())];
    let body = Body::from_stream(batched(answer.stream));
    Ok(([(header::CONTENT_TYPE, CAR), NO_STORE], length, body).into_response())
}

pub(crate) async fn claim(State(service): State<Service>, Path(cid): Path<String>) -> Reply {
    let cid = parse_cid(&cid)?;
    let archive = service.claim(cid).await?.ok_or_else(|| {
        Problem::not_found(format!("{cid} is not a claim that this service makes"))
    })?;
    Ok(([(header::CONTENT_TYPE, CAR), NO_STORE], archive).into_response())
}
