//! The headers that the gateway's answers share. What they quote of a request or a DAG is escaped.

use std::collections::BTreeMap;

use axum::{
    http::{HeaderName, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use percent_encoding::utf8_percent_encode;
use url::form_urlencoded;

use super::{ESCAPED, Form, Visit};
use crate::{
    api::CAR,
    range::Selected,
    reply::{IMMUTABLE, NO_SNIFF},
    request::is_cached,
};

/// Proxies and clients refuse long headers, and this one is only a hint for caches.
const MAX_ROOTS_BYTES: usize = 1024;

impl Visit {
    /// The target's `ETag`. `suffix` tells apart the forms of one path.
    pub(super) fn etag(&self, suffix: &str) -> String {
        format!("\"{}{suffix}\"", self.target())
    }

    /// Adds what every answer has, or turns it into a 304.
    pub(super) fn finish(&self, etag: String, answer: impl IntoResponse) -> Response {
        let answer = if is_cached(&self.headers, &etag) {
            StatusCode::NOT_MODIFIED.into_response()
        } else {
            answer.into_response()
        };
        let roots: Vec<String> = self.route.roots.iter().map(ToString::to_string).collect();
        let roots = roots.join(",");
        let roots = (roots.len() <= MAX_ROOTS_BYTES).then_some([("x-ipfs-roots", roots)]);
        let fixed = [IMMUTABLE, NO_SNIFF, (header::VARY, "Accept")];
        (fixed, [("etag", etag), ("x-ipfs-path", self.ipfs_path())], roots, answer).into_response()
    }

    /// As [`Visit::finish`], for an answer in `form`. One that only `Accept` chose names its own URL.
    pub(super) fn finish_as(
        &self,
        form: Form,
        etag: String,
        answer: impl IntoResponse,
    ) -> Response {
        let location = self.parameters.format.is_none().then(|| self.location_of(form));
        (location.map(|url| [(header::CONTENT_LOCATION, url)]), self.finish(etag, answer))
            .into_response()
    }

    /// The part of `bytes` that the request asks for. The error is the 416 to send.
    pub(super) fn part_of(
        &self,
        bytes: Bytes,
        etag: &str,
    ) -> Result<impl IntoResponse + use<>, impl IntoResponse + use<>> {
        Selected::from_request(&self.headers, etag, bytes.len() as u64).map(|selected| {
            let part = bytes.slice(selected.range.start as usize..selected.range.end as usize);
            selected.respond(part.into())
        })
    }

    pub(super) fn filename(&self) -> Option<&str> {
        self.parameters.filename.as_deref().filter(|name| !name.is_empty())
    }

    pub(super) fn is_download(&self) -> bool {
        self.parameters.download.as_deref() == Some("true")
    }

    /// A `Content-Disposition` to save it, under the name that the request gives, or else `default`.
    pub(super) fn attachment(&self, default: &str) -> [(HeaderName, String); 1] {
        disposition("attachment", self.filename().unwrap_or(default))
    }

    /// The same, to show it unless the request asks for a download.
    pub(super) fn inline(&self, default: &str) -> [(HeaderName, String); 1] {
        if self.is_download() {
            return self.attachment(default);
        }
        disposition("inline", self.filename().unwrap_or(default))
    }

    fn ipfs_path(&self) -> String {
        let escape = |segment: &String| format!("/{}", utf8_percent_encode(segment, ESCAPED));
        let path: String = self.segments.iter().map(escape).collect();
        let slash = if self.uri.path().ends_with('/') { "/" } else { "" };
        format!("/ipfs/{}{path}{slash}", self.root)
    }

    fn location_of(&self, form: Form) -> String {
        let given = form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes());
        let mut query: BTreeMap<String, String> = given.into_owned().collect();
        query.insert("format".to_owned(), form.name().to_owned());
        if form == Form::Car {
            for name in ["version", "order", "dups"] {
                if let Some(value) = self.accepted().parameter(CAR, name) {
                    query.entry(format!("car-{name}")).or_insert_with(|| value.to_owned());
                }
            }
        }
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
        format!("{}?{query}", self.mount.own_path(&self.source.service, &self.uri))
    }
}

fn disposition(kind: &str, name: &str) -> [(HeaderName, String); 1] {
    let ascii = name.replace(|character: char| !character.is_ascii(), "_");
    let mut value = format!("{kind}; filename=\"{}\"", utf8_percent_encode(&ascii, ESCAPED));
    let exact = utf8_percent_encode(name, ESCAPED).to_string();
    if exact != name {
        value += &format!("; filename*=UTF-8''{exact}");
    }
    [(header::CONTENT_DISPOSITION, value)]
}
