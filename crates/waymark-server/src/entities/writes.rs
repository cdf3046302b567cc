use axum::{
    Extension, Json,
    body::{Body, Bytes},
    extract::{Multipart, Path, Request, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use serde_json::{Value, json};
use waymark_manifest::entity::{Append, Edit, MAX_MANIFEST_BYTES, Version};
use waymark_service::{Service, Writer};
use waymark_ucan::{Limits, Weight};

use super::{
    error::{Error, Reply},
    form::{self, Feed},
    pi_in_url,
};
use crate::{
    load::Charge,
    reply::NO_STORE,
    request::{content_length, credentials, read_body},
};

const MAX_FILES: usize = 1000;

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
    let request = Append::from_version_request(&json_body(&headers, body, &charge).await?)?;
    let pi = pi_in_url(&pi)?;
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

pub(crate) async fn upload(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    request: Request,
) -> Reply {
    let mut writer = writer(&service, request.headers()).await?;
    let size = content_length(request.headers()).unwrap_or(u64::MAX);
    charge.begin_upload(Writer::upload_memory(size)).await?;
    let (form, feed) = form::open(request).await?;
    let files = publish_files(&mut writer, form, feed).await;
    writer.drop_loose().await;
    Ok(([NO_STORE], Json(files?)).into_response())
}

async fn publish_files(
    writer: &mut Writer,
    mut form: Multipart,
    mut feed: Feed,
) -> Result<Vec<Value>, Error> {
    let mut files = Vec::new();
    while let Some(mut field) = feed.read(form.next_field()).await? {
        if files.len() == MAX_FILES {
            return Err(Error::bad_request(
                "VALIDATION_ERROR",
                format!("one upload has at most {MAX_FILES} files"),
            ));
        }
        if field.file_name().is_some() {
            let mut file = writer.upload();
            while let Some(bytes) = feed.read(field.chunk()).await? {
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

/// Authority is checked before any of the body is read.
async fn writer(service: &Service, headers: &HeaderMap) -> Result<Writer, Error> {
    let writer = match service.anonymous_writer() {
        Some(anonymous) if !headers.contains_key(header::AUTHORIZATION) => anonymous,
        _ => service.writer(credentials(headers, &service.config().limits.message)?)?,
    };
    writer.check_authority().await?;
    Ok(writer)
}

async fn json_body(headers: &HeaderMap, body: Body, charge: &Charge) -> Result<Bytes, Error> {
    let if_larger = "an entity's body has at most 2 MiB";
    let body = read_body(headers, body, charge, MAX_MANIFEST_BYTES as u64, if_larger).await?;
    charge.begin_work(body.len(), Weight::of_json(&body, &Limits::default())).await?;
    Ok(body)
}

fn created(version: &Version) -> Reply {
    let manifest = version.manifest();
    let cid = version.cid().to_string();
    Ok((
        StatusCode::CREATED,
        [NO_STORE],
        Json(json!({"pi": manifest.pi, "ver": manifest.ver, "manifest_cid": cid, "tip": cid})),
    )
        .into_response())
}
