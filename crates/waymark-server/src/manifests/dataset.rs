//! Files and pieces of Filecoin datasets.

use axum::{
    body::Body,
    extract::{Path, State},
    http::{HeaderMap, HeaderValue, header},
    response::IntoResponse,
};
use futures_util::{StreamExt, stream};
use serde_json::json;
use waymark_block::{Cid, Digest, Link};
use waymark_dag::{
    piece::Commitment,
    read::{self, Node, ReadError},
};
use waymark_manifest::dataset::{Dataset, File};
use waymark_service::{Fault, RefusalName, Service};

use super::answer;
use crate::{
    blobs,
    gateway::{SANDBOX, check_trust_allowed, file_stream},
    locate::describe,
    range::Selected,
    reply::{IMMUTABLE, NO_SNIFF, Problem, Reply},
    request::parse_cid,
    sniff::media_type,
};

/// Each is read before an answer starts.
const MAX_PARTS: usize = 10_000;

pub(super) async fn serve(
    service: &Service,
    dataset: &Dataset,
    path: &str,
    wants_json: bool,
    headers: &HeaderMap,
) -> Reply {
    let file = dataset.files.get(path.trim_matches('/'));
    if file.is_some_and(|file| file.parts.len() > MAX_PARTS) {
        return Err(Problem::bad_request(
            RefusalName::LimitExceeded,
            format!("the file has over {MAX_PARTS} parts"),
        ));
    }
    if let Some(file) = file
        && !wants_json
    {
        return download(service, file, path, headers).await;
    }
    let mut resolved = dataset.resolve(path).ok_or_else(|| {
        Problem::not_found(format!("the dataset has no path {:?}", format!("{path:.500}")))
    })?;
    for (position, part) in file.iter().flat_map(|file| &file.parts).enumerate() {
        let in_piece = match &part.piece_cid {
            Some(piece) => service.piece_blob(piece).await?.map(|(blob, _)| blob),
            None => None,
        };
        let best = service
            .locate(&Digest::of(&part.cid))
            .await?
            .into_iter()
            .min_by_key(|place| Some(&place.location.blob) != in_piece.as_ref());
        if let Some(place) = best {
            resolved["parts"][position]["location"] = describe(service, place).await?;
        }
    }
    answer(resolved)
}

async fn download(service: &Service, file: &File, path: &str, headers: &HeaderMap) -> Reply {
    check_trust_allowed(service)?;
    let mut links = Vec::new();
    for part in &file.parts {
        let link = Link::from(&part.cid);
        let bytes =
            read::fetch(service, &link).await.map_err(|error| match (error, part.piece_cid) {
                (ReadError::Missing(_), Some(piece)) => Problem::not_found(format!(
                    "{link} is in the piece {piece}, which is not published here"
                )),
                (other, _) => other.into(),
            })?;
        match Node::decode::<Fault>(&link, &bytes)? {
            Node::File(node) if node.size() == part.byte_length => {
                links.push((link, part.byte_length))
            }
            _ => {
                return Err(ReadError::<Fault>::Invalid(
                    link,
                    "it is not a file of the size that the manifest gives",
                )
                .into());
            }
        }
    }
    let etag = format!(
        "\"{}\"",
        Digest::sha256(&links.iter().flat_map(|(link, _)| link.to_bytes()).collect::<Vec<u8>>())
    );
    let selected = match Selected::from_request(headers, &etag, file.byte_length) {
        Ok(selected) => selected,
        Err(unsatisfiable) => return Ok(unsatisfiable.into_response()),
    };
    let mut start = 0;
    let mut wanted = Vec::new();
    for (link, size) in links {
        let within = read::overlap(&selected.range, start, size);
        wanted.extend((!within.is_empty()).then(|| read::FileReader::of_link(link, size, within)));
        start += size;
    }
    let service = service.clone();
    let bytes = stream::iter(wanted).flat_map(move |reader| file_stream(service.clone(), reader));
    let declared =
        file.media_type.as_deref().and_then(|declared| HeaderValue::try_from(declared).ok());
    let media_type = declared
        .or_else(|| media_type(Some(path), None).try_into().ok())
        .map(|value| [(header::CONTENT_TYPE, value)]);
    Ok((
        [IMMUTABLE, NO_SNIFF, SANDBOX],
        [(header::ETAG, etag)],
        media_type,
        selected.respond(Body::from_stream(bytes)),
    )
        .into_response())
}

pub(crate) async fn describe_piece(
    State(service): State<Service>,
    Path(cid): Path<String>,
) -> Reply {
    let (piece, commitment) = parse_piece(&cid)?;
    let datasets = service.datasets_of(commitment).await?;
    let blob = service.piece_blob(&piece).await?;
    if datasets.is_empty() && blob.is_none() {
        return Err(Problem::not_found(format!(
            "no dataset here lists {piece}, and no blob is known to be it"
        )));
    }
    let blob = blob.map(|(blob, size)| {
        json!({
            "digest": blob.to_string(),
            "size": size,
            "url": service.blob_url(&blob),
        })
    });
    answer(json!({
        "piece": commitment.to_cid().to_string(),
        "datasets": datasets.iter().map(Cid::to_string).collect::<Vec<_>>(),
        "blob": blob,
    }))
}

pub(crate) async fn piece_bytes(
    State(service): State<Service>,
    Path(cid): Path<String>,
    headers: HeaderMap,
) -> Reply {
    let (blob, _) = service
        .piece_blob(&parse_piece(&cid)?.0)
        .await?
        .ok_or_else(|| Problem::not_found(format!("no blob here is known to be {cid}")))?;
    blobs::get(State(service), Path(blob.to_string()), headers).await
}

fn parse_piece(text: &str) -> Result<(Cid, Commitment), Problem> {
    let cid = parse_cid(text)?;
    Ok((
        cid,
        Commitment::of(&cid).ok_or_else(|| {
            Problem::bad_request(
                RefusalName::InvalidCID,
                "a piece CID starts with baga or bafkzcib",
            )
        })?,
    ))
}
