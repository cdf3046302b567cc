//! Blocks of JSON and CBOR. Each is served in its own codec: none is converted to another.

use axum::{
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use waymark_block::codec;
use waymark_dag::read;
use waymark_service::RefusalName;

use super::{Form, Visit, pages};
use crate::{
    api::BYTES,
    reply::{Problem, Reply},
};

/// The codecs of JSON and CBOR that have no links.
const JSON_CODEC: u64 = 0x0200;
const CBOR_CODEC: u64 = 0x51;

/// Serves the target as `form`, which is one of the four forms of JSON and CBOR.
pub(super) async fn serve(visit: &Visit, form: Form) -> Reply {
    let target = visit.target();
    let bytes = read::fetch(&visit.source, target).await?;
    if !forms_of(target.codec).contains(&form) {
        return Err(visit.not_acceptable(form));
    }
    if visit.route.ends_inside {
        let message = format!("the path ends inside {target}, and only whole blocks are served");
        return Err(Problem::new(
            StatusCode::NOT_IMPLEMENTED,
            RefusalName::NotImplemented,
            message,
        ));
    }
    let etag = visit.etag(&format!(".{}", form.name()));
    Ok(match visit.part_of(bytes, &etag) {
        Ok(part) => visit.finish_as(form, etag, labelled(visit, form, part)),
        Err(unsatisfiable) => unsatisfiable.into_response(),
    })
}

/// Serves a target that is not UnixFS, to a request that asks for no form.
pub(super) fn serve_as_it_is(visit: &Visit, bytes: Bytes) -> Response {
    let form = forms_of(visit.target().codec).first().copied();
    if let Some(form @ (Form::DagJson | Form::DagCbor)) = form
        && visit.accepted().is_browser()
        && !visit.is_download()
    {
        return pages::value(visit, form, bytes.len());
    }
    let etag = visit.etag(&form.map(|form| format!(".{}", form.name())).unwrap_or_default());
    match (visit.part_of(bytes, &etag), form) {
        (Ok(part), Some(form)) => visit.finish(etag, labelled(visit, form, part)),
        (Ok(part), None) => {
            let disposition = visit.attachment(&format!("{}.bin", visit.target()));
            visit.finish(etag, ([(header::CONTENT_TYPE, BYTES)], disposition, part))
        }
        (Err(unsatisfiable), _) => unsatisfiable.into_response(),
    }
}

/// The forms that a block of `codec` is as it stands, with its own first.
fn forms_of(codec: u64) -> &'static [Form] {
    match codec {
        codec::DAG_JSON => &[Form::DagJson, Form::Json],
        codec::DAG_CBOR => &[Form::DagCbor, Form::Cbor],
        JSON_CODEC => &[Form::Json],
        CBOR_CODEC => &[Form::Cbor],
        _ => &[],
    }
}

fn labelled(visit: &Visit, form: Form, bytes: impl IntoResponse) -> Response {
    let target = visit.target();
    let disposition = match form {
        Form::DagJson | Form::Json => visit.inline(&format!("{target}.json")),
        _ => visit.attachment(&format!("{target}.cbor")),
    };
    ([(header::CONTENT_TYPE, form.media_type())], disposition, bytes).into_response()
}
