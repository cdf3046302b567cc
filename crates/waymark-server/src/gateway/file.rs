//! A UnixFS file's bytes, whole or as one range.

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use waymark_block::Link;
use waymark_dag::read::{FileNode, FileReader, ReadError};
use waymark_service::{Fault, Service};

use super::Visit;
use crate::{
    range::Selected,
    reply::{Problem, Reply},
    sniff::{self, SNIFFED_BYTES},
};

/// Bounds the reads that it takes to learn the type of a file in very small parts.
const MAX_SNIFFED_PARTS: usize = 32;

pub(super) async fn serve(visit: &Visit, file: &FileNode, name: Option<&str>) -> Reply {
    let etag = visit.etag("");
    let selected = match Selected::from_request(&visit.headers, &etag, file.size()) {
        Ok(selected) => selected,
        Err(unsatisfiable) => return Ok(unsatisfiable.into_response()),
    };
    // The first part is read now, while its absence can still be a status.
    let mut reader = FileReader::new(file, selected.range.clone());
    let first = reader.next(&visit.source).await?.unwrap_or_default();

    let name = visit.filename().or(name);
    let start = if !sniff::needs_start(name) {
        None
    } else if selected.range.start == 0 && first.len() as u64 >= SNIFFED_BYTES.min(file.size()) {
        Some(first.clone())
    } else {
        read_start(visit, file).await?
    };
    let media_type = [(header::CONTENT_TYPE, sniff::media_type(name, start.as_deref()))];
    let disposition = visit.inline(&name.map_or_else(|| visit.target().to_string(), str::to_owned));

    let bytes = stream::iter([Ok(first)]).chain(file_stream(visit.source.service.clone(), reader));
    Ok(visit.finish(etag, (media_type, disposition, selected.respond(Body::from_stream(bytes)))))
}

/// The bytes of `file` that a request with `headers` asks for. The error is the 416 to send.
pub(crate) fn file_bytes(
    service: &Service,
    link: &Link,
    file: &FileNode,
    headers: &HeaderMap,
) -> Result<Response, impl IntoResponse + use<>> {
    Selected::from_request(headers, &format!("\"{link}\""), file.size()).map(|selected| {
        let bytes = file_stream(service.clone(), FileReader::new(file, selected.range.clone()));
        selected.respond(Body::from_stream(bytes)).into_response()
    })
}

pub(crate) fn file_stream(
    service: Service,
    reader: FileReader,
) -> impl Stream<Item = Result<Bytes, ReadError<Fault>>> {
    stream::try_unfold((reader, service.reader()), async |(mut reader, service)| {
        Ok(reader.next(&service).await?.map(|bytes| (bytes, (reader, service))))
    })
}

/// As much of the file's start as can be had. A range must not fail for a part that lies outside it.
async fn read_start(visit: &Visit, file: &FileNode) -> Result<Option<Bytes>, Problem> {
    let mut reader = FileReader::new(file, 0..SNIFFED_BYTES);
    let mut start = Vec::new();
    for _ in 0..MAX_SNIFFED_PARTS {
        match reader.next(&visit.source).await.map_err(Problem::from) {
            Ok(Some(part)) => start.extend_from_slice(&part),
            Err(problem) if problem.status == StatusCode::SERVICE_UNAVAILABLE => {
                return Err(problem);
            }
            Ok(None) | Err(_) => break,
        }
    }
    Ok((!start.is_empty()).then(|| start.into()))
}
