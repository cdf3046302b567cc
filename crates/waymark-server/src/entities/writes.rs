use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Extension, Json,
    body::{Body, Bytes},
    extract::{FromRequest, Multipart, Path, Request, State, multipart::MultipartError},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use futures_util::TryStreamExt;
use serde_json::{Value, json};
use waymark_manifest::entity::{Append, Edit, MAX_MANIFEST_BYTES, Version};
use waymark_service::{Service, Writer};

use super::{
    error::{Error, Reply},
    pi_in_url,
};
use crate::{
    load::Charge,
    reply::NO_STORE,
    request::{credentials, read_body},
};

/// A stalled upload holds a shard in memory.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_FILES: usize = 1000;
/// The parser keeps a form's preamble, and each part's headers, whole.
const MAX_UNPARSED_BYTES: usize = 4 << 20;

pub(crate) async fn create(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let writer = writer(&service, &headers).await?;
    let (pi, edit) = Edit::to_create(&json_body(&headers, body, &charge).await?)?;
    created(&writer.create(pi, edit).await?)
}

pub(crate) async fn append(
    State(service): State<Service>,
    Path(pi): Path<String>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let writer = writer(&service, &headers).await?;
    let (request, pi) = (
        Append::from_version_request(&json_body(&headers, body, &charge).await?)?,
        pi_in_url(&pi)?,
    );
    created(&writer.append(&pi, request).await?)
}

pub(crate) async fn relate(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let writer = writer(&service, &headers).await?;
    let (pi, request) = Append::from_relations_request(&json_body(&headers, body, &charge).await?)?;
    created(&writer.append(&pi, request).await?)
}

pub(crate) async fn upload(State(service): State<Service>, request: Request) -> Reply {
    let (mut writer, pace) = (writer(&service, request.headers()).await?, Pace::default());
    let form = Multipart::from_request(request.map(|body| pace.bound(body)), &())
        .await
        .map_err(|_| Error::bad_request("VALIDATION_ERROR", "send files as multipart/form-data"))?;
    let files = publish_files(&mut writer, form, &pace).await;
    writer.drop_loose().await;
    Ok(([NO_STORE], Json(files?)).into_response())
}

async fn publish_files(
    writer: &mut Writer,
    mut form: Multipart,
    pace: &Pace,
) -> Result<Vec<Value>, Error> {
    let mut files = Vec::new();
    while let Some(mut field) = pace.read(form.next_field()).await? {
        if files.len() == MAX_FILES {
            return Err(Error::bad_request(
                "VALIDATION_ERROR",
                format!("one upload has at most {MAX_FILES} files"),
            ));
        }
        if field.file_name().is_some() {
            let mut file = writer.upload();
            while let Some(bytes) = pace.read(field.chunk()).await? {
                file.write(bytes).await?;
            }
            let uploaded = file.finish().await?;
            files.push(json!({"name": field.name(), "cid": uploaded.cid.to_string(), "size": uploaded.size}));
        }
    }
    if files.is_empty() {
        Err(Error::bad_request("VALIDATION_ERROR", "the form has no file"))
    } else {
        Ok(files)
    }
}

/// Bounds the time and the bytes that a form may take before it gives anything. It holds those bytes' count.
#[derive(Default)]
struct Pace(Arc<AtomicUsize>);

impl Pace {
    fn bound(&self, body: Body) -> Body {
        let unparsed = Arc::clone(&self.0);
        Body::from_stream(body.into_data_stream().map_err(io::Error::other).and_then(
            move |chunk| {
                let is_within = unparsed.fetch_add(chunk.len(), Relaxed) <= MAX_UNPARSED_BYTES;
                async move {
                    // Or the parser would take every chunk that is ready before it looked at one.
                    tokio::task::yield_now().await;
                    if is_within { Ok(chunk) } else { Err(io::ErrorKind::FileTooLarge.into()) }
                }
            },
        ))
    }

    async fn read<T>(
        &self,
        next: impl Future<Output = Result<T, MultipartError>>,
    ) -> Result<T, Error> {
        let outcome = tokio::time::timeout(IDLE_TIMEOUT, next).await;
        let cause = match (outcome, self.0.swap(0, Relaxed)) {
            (Ok(Ok(value)), _) => return Ok(value),
            (_, MAX_UNPARSED_BYTES..) => "over 4 MiB of it is outside any file".to_owned(),
            (Ok(Err(error)), _) => error.body_text(),
            (Err(_), _) => "nothing came for a minute".to_owned(),
        };
        Err(Error::bad_request("VALIDATION_ERROR", format!("the form cannot be read: {cause}")))
    }
}

/// Authority is checked before any of the body is read.
async fn writer(service: &Service, headers: &HeaderMap) -> Result<Writer, Error> {
    let writer =
        match service.anonymous_writer().filter(|_| !headers.contains_key(header::AUTHORIZATION)) {
            Some(anonymous) => anonymous,
            None => service.writer(credentials(headers, &service.config().limits.message)?)?,
        };
    writer.check_authority().await?;
    Ok(writer)
}

async fn json_body(headers: &HeaderMap, body: Body, charge: &Charge) -> Result<Bytes, Error> {
    Ok(read_body(
        headers,
        body,
        charge,
        MAX_MANIFEST_BYTES as u64,
        "an entity's body has at most 2 MiB",
    )
    .await?)
}

fn created(version: &Version) -> Reply {
    let (manifest, cid) = (version.manifest(), version.cid().to_string());
    Ok((
        StatusCode::CREATED,
        [NO_STORE],
        Json(json!({"pi": manifest.pi, "ver": manifest.ver, "manifest_cid": cid, "tip": cid})),
    )
        .into_response())
}
