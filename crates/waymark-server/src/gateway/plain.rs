//! Files and folders, for browsers and other clients that trust us.

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use maud::{DOCTYPE, html};
use percent_encoding::utf8_percent_encode;
use waymark_block::{Link, codec};
use waymark_dag::read::{self, DirectoryNode, FileNode, FileReader, Node, ReadError};
use waymark_service::{Fault, Service};

use super::{ESCAPED, Visit, trustless};
use crate::{
    range::Selected,
    reply::{IMMUTABLE, Reply},
};

/// Without `allow-same-origin` a user's page has an origin of its own, so it cannot act as ours.
pub(crate) const SANDBOX: (header::HeaderName, &str) = (
    header::CONTENT_SECURITY_POLICY,
    "sandbox allow-scripts allow-forms allow-popups allow-downloads allow-modals",
);
const MAX_LISTED: usize = 10_000;

pub(super) async fn serve(mut visit: Visit) -> Reply {
    let service = &visit.source.service;
    let target = visit.resolved.target.clone();
    let too_large = |place: &waymark_store::Placement| {
        place.location.length > service.config().limits.index.node_bytes
    };
    if service.locate(&target.digest).await?.first().is_some_and(too_large) {
        return trustless::block(visit).await;
    }
    let bytes = read::fetch(&visit.source, &target).await?;
    let response = match Node::decode::<Fault>(&target, &bytes)? {
        Node::File(file) => {
            serve_file(&visit, &file, visit.segments.last().map(String::as_str)).await?
        }
        Node::Directory(_) if !visit.uri.path().ends_with('/') => {
            // Relative, so that it holds behind a proxy that strips a prefix.
            let (last, query) =
                (visit.uri.path().rsplit('/').next().unwrap_or_default(), visit.uri.query());
            let location =
                format!("./{last}/{}", query.map(|query| format!("?{query}")).unwrap_or_default());
            (StatusCode::MOVED_PERMANENTLY, [(header::LOCATION, location)], [IMMUTABLE])
                .into_response()
        }
        Node::Directory(folder) => {
            let index = match read::child(&visit.source, &folder, "index.html").await? {
                Some(link) => Some((
                    Node::decode::<Fault>(&link, &read::fetch(&visit.source, &link).await?)?,
                    link,
                )),
                None => None,
            };
            if let Some((Node::File(file), link)) = index {
                visit.resolved.target = link;
                serve_file(&visit, &file, Some("index.html")).await?
            } else {
                list(&visit, &folder).await?
            }
        }
        Node::Symlink(destination) => {
            visit.finish("", ([(header::CONTENT_TYPE, "inode/symlink")], destination))
        }
        Node::Other => {
            let media_type = match target.codec {
                codec::DAG_CBOR => "application/vnd.ipld.dag-cbor",
                codec::DAG_JSON => "application/vnd.ipld.dag-json",
                _ => "application/octet-stream",
            };
            visit.finish("", ([(header::CONTENT_TYPE, media_type)], bytes))
        }
    };
    Ok(([SANDBOX], response).into_response())
}

async fn serve_file(visit: &Visit, file: &FileNode, name: Option<&str>) -> Reply {
    let name = visit.parameters.filename.as_deref().or(name);
    let start = match name.and_then(|name| mime_guess::from_path(name).first_raw()) {
        Some(_) => None,
        None => FileReader::new(file, 0..512).next(&visit.source).await?,
    };
    let etag = format!("\"{}\"", visit.resolved.target);
    let selected = match Selected::from_request(&visit.headers, &etag, file.size()) {
        Ok(selected) => selected,
        Err(unsatisfiable) => return Ok(unsatisfiable.into_response()),
    };
    // The first part is read now, while its absence can still be a status.
    let mut reader = FileReader::new(file, selected.range.clone());
    let first = reader.next(&visit.source).await?;
    let bytes =
        stream::iter(first.map(Ok)).chain(file_stream(visit.source.service.clone(), reader));
    let bytes = selected.respond(Body::from_stream(bytes));
    let is_download = visit.parameters.download.as_deref() == Some("true");
    let default_name = name.map_or_else(|| visit.resolved.target.to_string(), str::to_owned);
    let headers = [
        (header::CONTENT_TYPE, media_type(name, &start.unwrap_or_default())),
        visit.disposition(if is_download { "attachment" } else { "inline" }, &default_name),
    ];
    Ok(visit.finish("", (headers, bytes)))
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

/// By the file's name, or else by how it starts.
pub(crate) fn media_type(name: Option<&str>, start: &[u8]) -> String {
    let media_type = name
        .and_then(|name| mime_guess::from_path(name).first_raw())
        .unwrap_or_else(|| sniff(start));
    // A page names its own encoding.
    let charset = if media_type.starts_with("text/") && media_type != "text/html" {
        "; charset=utf-8"
    } else {
        ""
    };
    format!("{media_type}{charset}")
}

/// Enough to show a file that has no name.
fn sniff(start: &[u8]) -> &'static str {
    const SIGNATURES: [(&[u8], &str); 7] = [
        (b"<!doctype html", "text/html"),
        (b"<html", "text/html"),
        (b"<!--", "text/html"),
        (b"\x89png", "image/png"),
        (b"\xff\xd8\xff", "image/jpeg"),
        (b"gif8", "image/gif"),
        (b"%pdf-", "application/pdf"),
    ];
    let lower = start
        .strip_prefix(b"\xef\xbb\xbf")
        .unwrap_or(start)
        .trim_ascii_start()
        .to_ascii_lowercase();
    let is_text = !start.contains(&0)
        && str::from_utf8(start).err().is_none_or(|error| error.error_len().is_none());
    let known =
        SIGNATURES.iter().find(|(signature, _)| lower.starts_with(signature)).map(|known| known.1);
    known.unwrap_or(if is_text { "text/plain" } else { "application/octet-stream" })
}

async fn list(visit: &Visit, folder: &DirectoryNode) -> Reply {
    let (entries, has_more) = read::list(&visit.source, folder, MAX_LISTED).await?;
    let title = [&[visit.root.to_string()][..], &visit.segments].concat().join("/");
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
            }
            body style="font: 1rem/1.6 system-ui, sans-serif; margin: 2rem; overflow-wrap: anywhere" {
                h1 style="font-size: 1.1rem" { (title) }
                ul {
                    @if !visit.segments.is_empty() { li { a href="../" { ".." } } }
                    @for entry in &entries {
                        li { a href={ "./" (utf8_percent_encode(&entry.name, ESCAPED)) } { (entry.name) } " (" (entry.dag_size) " bytes)" }
                    }
                }
                @if has_more { p { "This folder has more entries than are shown." } }
            }
        }
    };
    Ok(visit.finish(
        ".listing",
        ([(header::CONTENT_TYPE, "text/html; charset=utf-8")], page.into_string()),
    ))
}
