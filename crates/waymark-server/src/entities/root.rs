//! `/arke`: the entity at the top of Arke's tree, under which its ingests put their collections.

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::IntoResponse,
};
use serde_json::{Value, json};
use waymark_block::{Block, codec};
use waymark_manifest::entity::{Create, DEFAULT_TYPE, Pi};
use waymark_service::{Failure, RefusalName, Service};

use super::{
    error::{Error, Reply},
    reads::describe,
    writes::{writer, written},
};
use crate::reply::NO_STORE;

const METADATA: &str =
    r#"{"name":"Arke","type":"root","description":"The top of this service's tree of entities"}"#;

pub(crate) async fn get(State(service): State<Service>) -> Reply {
    Ok(([NO_STORE], Json(newest(&service).await?)).into_response())
}

pub(crate) async fn init(State(service): State<Service>, headers: HeaderMap) -> Reply {
    let metadata = Block::new(codec::RAW, METADATA.as_bytes());
    let metadata_cid = *metadata.cid();
    let mut request = Create::default();
    request.pi = Some(Pi::root());
    request.edit.entity_type = Some(DEFAULT_TYPE.to_owned());
    request.edit.components.insert("metadata".to_owned(), metadata_cid);
    request.blocks.push(metadata);
    let (status, body) = match writer(&service, &headers).await?.create_as(request).await {
        Ok(made) => {
            let mut body = written(&made.version, &[]);
            body["message"] = json!("Arke origin block initialized");
            body["metadata_cid"] = json!(metadata_cid.to_string());
            (StatusCode::CREATED, body)
        }
        Err(Failure::Refused(refusal)) if refusal.kind() == RefusalName::EntityExists => {
            let mut body = newest(&service).await?;
            body["message"] = json!("Arke origin block already exists");
            (StatusCode::OK, body)
        }
        Err(failure) => return Err(failure.into()),
    };
    Ok((status, [NO_STORE], Json(body)).into_response())
}

async fn newest(service: &Service) -> Result<Value, Error> {
    let pi = Pi::root();
    let missing = || Error::not_found("Entity", pi.as_str()).with_cure("POST /arke/init makes it");
    let tip = service.tip(&pi).await?.ok_or_else(missing)?;
    describe(service, &pi, tip.cid).await
}
