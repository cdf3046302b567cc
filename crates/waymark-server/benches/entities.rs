//! Whether reads of entities slow down as there are more of them.
//!
//! It fills two services, one with 100 entities and 100 versions and one with 100,000 and 10,000,
//! and alternates the same HTTP requests between them. Filling goes straight to the catalog, with
//! proven indexes and signed advertisements, but with no invocations and no blob files.
#![allow(clippy::unwrap_used)]

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tempfile::TempDir;
use waymark_block::{Block, Digest, codec};
use waymark_dag::{InMemory, IndexBuilder, Policy, Slice};
use waymark_manifest::entity::{Edit, History, Pi, Version};
use waymark_service::{Config, Service};
use waymark_store::{
    Catalog, Change, DiskBlobs, EmbeddedCatalog, Epoch, Holding, Publication, StoredReceipt,
};
use waymark_ucan::Signer;

const REQUESTS: u64 = 2000;

struct Filled {
    url: String,
    entities: u64,
    history: Vec<String>,
    _folder: TempDir,
}

fn pi(number: u64) -> Pi {
    Pi::new(number, [0; 10])
}

async fn publish(service: &Service, catalog: &dyn Catalog, version: Version) {
    let bytes = version.block().bytes().clone();
    let cid = version.cid();
    let mut index = IndexBuilder::default();
    index.add(
        Digest::of(&cid),
        [Slice { digest: Digest::of(&cid), offset: 0, length: bytes.len() as u64 }],
    );
    let blobs = [bytes, index.encode(cid).unwrap().into()];
    let mut held = InMemory::default();
    let mut policy = Policy::default();
    let [_, index] = blobs.clone().map(|blob| held.add(blob));
    policy.allow_partial_dags = true;
    let hold = |bytes: &Bytes| {
        Change::Hold(
            service.did().clone(),
            Holding {
                digest: Digest::sha256(bytes),
                size: bytes.len() as u64,
                cause: cid,
                inserted: 0,
            },
            Epoch(0),
        )
    };
    let publication = Publication {
        replay_key: Digest::of(&cid),
        changes: blobs.iter().map(hold).collect(),
        quota: Default::default(),
        space: service.did().clone(),
        index: waymark_dag::verify(&index, None, &held, &policy).unwrap(),
        history: Some(History::new(version)),
        claim: None,
        publisher: Arc::new(service.publisher().clone()),
        receipt: Box::new(move |_| {
            Ok(StoredReceipt {
                task: cid,
                root: Block::new(codec::RAW, ""),
                attached: Vec::new(),
                expires: None,
            })
        }),
        now: 0,
    };
    catalog.publish(publication).await.unwrap();
}

async fn fill(entities: u64, versions: u64) -> Filled {
    let folder = TempDir::new().unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let catalog = Arc::new(EmbeddedCatalog::open_fjall(&folder.path().join("catalog")).unwrap());
    let blobs = Arc::new(DiskBlobs::open(&folder.path().join("blobs")).unwrap());
    let service = Service::open(
        Config::new(url.parse().unwrap()),
        Signer::generate().unwrap(),
        catalog.clone(),
        blobs,
    )
    .await
    .unwrap();
    let edit = Edit::to_create(br#"{"components": {"text": "bafkqaaa"}}"#).unwrap().1;
    let first = |number: u64| Version::first(pi(number), edit.clone(), 0).unwrap();
    let others = stream::iter(1..entities)
        .for_each_concurrent(64, |number| publish(&service, &*catalog, first(number)));
    let long = async {
        let mut version = first(0);
        let mut history = Vec::new();
        for _ in 0..versions {
            history.push(version.cid().to_string());
            publish(&service, &*catalog, version.clone()).await;
            version = version.next(edit.clone(), 0).unwrap();
        }
        history
    };
    others.await;
    let history = long.await;
    tokio::spawn(waymark_server::serve(listener, service, std::future::pending()));
    Filled { url, entities, history, _folder: folder }
}

#[tokio::main]
async fn main() {
    let services = [fill(100, 100).await, fill(100_000, 10_000).await];
    let http = waymark_fetch::client_for(&services[0].url.parse().unwrap()).build().unwrap();
    type Route = fn(&Filled, u64) -> String;
    // Each cursor leaves a full page after it.
    let routes: [(&str, Route); 4] = [
        ("resolve", |service, any| format!("/resolve/{}", pi(any % service.entities))),
        ("ver:N", |service, any| {
            format!("/entities/{}/versions/ver:{}", pi(0), 1 + any % service.history.len() as u64)
        }),
        ("page of 50 entities", |service, any| {
            format!("/entities?limit=50&cursor={}", pi(any % (service.entities - 50)))
        }),
        ("page of 50 versions", |service, any| {
            format!(
                "/entities/{}/versions?cursor={}",
                pi(0),
                service.history[50 + any as usize % (service.history.len() - 50)]
            )
        }),
    ];
    println!("{:<22}{:>10}{:>10}{:>8}", "median", "small", "large", "ratio");
    for (name, route) in routes {
        let mut times: [Vec<Duration>; 2] = Default::default();
        for request in 0..REQUESTS {
            for (service, times) in services.iter().zip(&mut times) {
                let url = format!("{}{}", service.url, route(service, request * 7919));
                let started = Instant::now();
                http.get(url)
                    .send()
                    .await
                    .unwrap()
                    .error_for_status()
                    .unwrap()
                    .bytes()
                    .await
                    .unwrap();
                times.push(started.elapsed());
            }
        }
        let [small, large] =
            times.map(|mut times| *times.select_nth_unstable(REQUESTS as usize / 2).1);
        println!("{name:<22}{small:>10.0?}{large:>10.0?}{:>8.2}", large.div_duration_f64(small));
    }
}
