//! The routes that write entities and upload their files.

use axum::{
    Extension, Json,
    body::{Body, Bytes},
    extract::{Multipart, Path, Request, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};
use waymark_manifest::entity::{Append, Create, DEFAULT_TYPE, MAX_MANIFEST_BYTES, Pi, Version};
use waymark_service::{Service, Writer};
use waymark_ucan::{Limits, Weight};

use super::{
    error::{Error, Reply},
    form::{self, Feed},
    pi_in_url,
};
use crate::{
    body::read_body,
    load::Charge,
    reply::NO_STORE,
    request::{content_length, credentials},
};

const MAX_FILES: usize = 1000;

pub(crate) async fn create(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let writer = writer(&service, &headers).await?;
    let request = Create::from_request(&json_body(&headers, body, &charge).await?)?;
    let ignored = request.ignored.clone();
    let made = writer.create_as(request).await?;
    Ok(answer(StatusCode::CREATED, written(&made.version, &ignored)))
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
    let ignored = request.ignored.clone();
    let version = writer.append(&pi_in_url(&pi)?, request).await?;
    Ok(answer(StatusCode::CREATED, written(&version, &ignored)))
}

pub(crate) async fn relate(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let writer = writer(&service, &headers).await?;
    let (pi, request) = Append::from_relations_request(&json_body(&headers, body, &charge).await?)?;
    Ok(answer(StatusCode::CREATED, change_children(writer, &pi, request).await?))
}

pub(crate) async fn hierarchy(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let writer = writer(&service, &headers).await?;
    let (pi, request) = Append::from_hierarchy_request(&json_body(&headers, body, &charge).await?)?;
    Ok(answer(StatusCode::OK, change_children(writer, &pi, request).await?))
}

/// The answer has the fields that early clients read, and those that later ones do.
async fn change_children(writer: Writer, parent: &Pi, request: Append) -> Result<Value, Error> {
    let ignored = request.ignored.clone();
    let made = writer.append_as(parent, request).await?;
    let mut body = written(&made.version, &ignored);
    for name in ["pi", "ver", "tip"] {
        body[format!("parent_{name}")] = body[name].clone();
    }
    body["children_updated"] = json!(made.relinked);
    body["children_failed"] = json!(made.not_relinked);
    Ok(body)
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
pub(super) async fn writer(service: &Service, headers: &HeaderMap) -> Result<Writer, Error> {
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

pub(super) fn written(version: &Version, ignored: &[String]) -> Value {
    let manifest = version.manifest();
    let cid = version.cid().to_string();
    let mut body = json!({
        "pi": manifest.pi,
        "id": manifest.pi,
        "type": manifest.entity_type.as_deref().unwrap_or(DEFAULT_TYPE),
        "ver": manifest.ver,
        "manifest_cid": cid,
        "tip": cid,
    });
    if !ignored.is_empty() {
        body["ignored"] = json!(ignored);
    }
    body
}

fn answer(status: StatusCode, body: Value) -> Response {
    (status, [NO_STORE], Json(body)).into_response()
}
