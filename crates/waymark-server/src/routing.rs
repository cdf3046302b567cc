//! Delegated routing (`/routing/v1`), by which IPFS clients find providers.

use axum::{
    Json,
    extract::{Path, Query, State},
    http::{HeaderMap, header},
    response::IntoResponse,
};
use serde::Deserialize;
use serde_json::json;
use waymark_ipni::Multiaddr;
use waymark_service::Service;

use crate::{
    media::MediaTypes,
    reply::{NDJSON, NO_STORE, Reply},
    request::parse_link,
};

const PROTOCOL: &str = "transport-ipfs-gateway-http";

#[derive(Deserialize, Default)]
#[serde(rename_all = "kebab-case", default)]
pub(crate) struct Filters {
    filter_protocols: String,
    filter_addrs: String,
}

pub(crate) async fn providers(
    State(service): State<Service>,
    Path(cid): Path<String>,
    Query(filters): Query<Filters>,
    headers: HeaderMap,
) -> Reply {
    let publisher = service.publisher();
    let places = service.locate(&parse_link(&cid)?.digest).await?;
    let is_provider =
        places.iter().any(|place| !place.index.is_withdrawn()) && filters.pass(publisher.address());
    let record = is_provider.then(|| {
        json!({
            "Schema": "peer",
            "ID": publisher.peer_id().to_string(),
            "Addrs": [publisher.address().to_string()],
            "Protocols": [PROTOCOL],
        })
    });
    Ok(if MediaTypes::of(&headers, header::ACCEPT).has_any(&[NDJSON]) {
        (
            [(header::CONTENT_TYPE, NDJSON), NO_STORE],
            record.map(|record| format!("{record}\n")).unwrap_or_default(),
        )
            .into_response()
    } else {
        ([NO_STORE], Json(json!({"Providers": Vec::from_iter(record)}))).into_response()
    })
}

impl Filters {
    fn pass(&self, address: &Multiaddr) -> bool {
        let names = |list: &str| {
            list.split(',')
                .map(|name| name.trim().to_ascii_lowercase())
                .filter(|name| !name.is_empty())
                .collect::<Vec<_>>()
        };
        let has = |name: &str| address.protocol_stack().any(|protocol| protocol == name);
        let protocols = names(&self.filter_protocols);
        let (unwanted, wanted): (Vec<String>, Vec<String>) =
            names(&self.filter_addrs).into_iter().partition(|name| name.starts_with('!'));
        (protocols.is_empty() || protocols.iter().any(|name| name == PROTOCOL))
            && (wanted.is_empty() || wanted.iter().any(|name| has(name)))
            && !unwanted.iter().any(|name| has(&name[1..]))
    }
}
