//! The forms that one path can be asked for in, by `format` or by `Accept`.

use axum::http::{HeaderMap, header};
use waymark_service::RefusalName;

use crate::{
    api::{CAR, CBOR, DAG_CBOR, DAG_JSON, JSON, RAW, TAR},
    media::MediaTypes,
    reply::Problem,
};

const IPNS_RECORD: &str = "application/vnd.ipfs.ipns-record";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Raw,
    Car,
    Tar,
    DagJson,
    DagCbor,
    Json,
    Cbor,
}

impl Form {
    const ALL: [Self; 7] =
        [Self::Raw, Self::Car, Self::Tar, Self::DagJson, Self::DagCbor, Self::Json, Self::Cbor];

    /// What a request asks for, if anything. `format` counts for more than `Accept`.
    pub(super) fn asked(
        format: Option<&str>,
        headers: &HeaderMap,
    ) -> Result<Option<Self>, Problem> {
        if let Some(format) = format {
            return Self::named(format).map(Some).ok_or_else(|| {
                let known = Self::ALL.map(Self::name).join(", ");
                let message = format!("`format` is \"{format:.40}\", and must be one of {known}");
                Problem::bad_request(RefusalName::InvalidQuery, message)
            });
        }
        let accepted = MediaTypes::of(headers, header::ACCEPT);
        // Every block has these two forms, so they cannot be refused.
        let first = accepted
            .first_of(&[RAW, CAR])
            .or_else(|| accepted.first_of(&Self::ALL.map(Self::media_type)));
        if first.is_none() && accepted.has_any(&[IPNS_RECORD]) {
            let message = "a path under /ipfs has no IPNS record";
            return Err(Problem::bad_request(RefusalName::InvalidRequest, message));
        }
        Ok(Self::ALL.into_iter().find(|form| Some(form.media_type()) == first))
    }

    pub(super) fn named(format: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|form| form.name() == format)
    }

    /// Its value of `format`.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Car => "car",
            Self::Tar => "tar",
            Self::DagJson => "dag-json",
            Self::DagCbor => "dag-cbor",
            Self::Json => "json",
            Self::Cbor => "cbor",
        }
    }

    pub(super) fn media_type(self) -> &'static str {
        match self {
            Self::Raw => RAW,
            Self::Car => CAR,
            Self::Tar => TAR,
            Self::DagJson => DAG_JSON,
            Self::DagCbor => DAG_CBOR,
            Self::Json => JSON,
            Self::Cbor => CBOR,
        }
    }
}
