//! `waymark import --from`, from another service and from gateways that misbehave.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use axum::{
    Router,
    extract::{Path, RawQuery},
    http::StatusCode,
    routing::get,
};
use serde_json::json;
use waymark_block::Block;

use crate::{
    dags::{car_of, count_listed, is_served, leaf, name, node, result_despite, upload_of, write},
    harness::{Server, assert_fails, serve},
};

/// `answer` gets the CID, and whether a CAR is asked for. Returns the count of requests too.
async fn gateway(
    answer: impl Fn(&str, bool) -> Result<Vec<u8>, StatusCode> + Clone + Send + Sync + 'static,
) -> (String, Arc<AtomicUsize>) {
    let requests = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&requests);
    let handler = async move |Path(cid): Path<String>, RawQuery(query): RawQuery| {
        counted.fetch_add(1, Relaxed);
        answer(&cid, query.unwrap().contains("format=car"))
    };
    (serve(Router::new().route("/ipfs/{cid}", get(handler))).await, requests)
}

/// The root first.
fn tree() -> Vec<Block> {
    let [a, b, c] = ["a", "b", "c"].map(leaf);
    let inner = node(&[&a, &b, &a]);
    vec![node(&[&inner, &c, &b]), inner, a, b, c]
}

fn raw(cid: &str) -> Result<Vec<u8>, StatusCode> {
    let block = tree().into_iter().find(|block| name(block) == cid);
    Ok(block.ok_or(StatusCode::NOT_FOUND)?.bytes().to_vec())
}

#[tokio::test]
async fn dags_come_from_another_service_and_those_with_gaps_are_reported() {
    let source = Server::start(&["--allow-partial-dags"]);
    let server = Server::start(&[]);
    let blocks = tree();
    let [here, absent, unknown] = ["here", "absent", "unknown"].map(leaf);
    let holed = node(&[&absent, &here]);
    let all = Vec::from_iter(blocks.iter().chain([&holed, &here]));
    write(&source, "all.car", &car_of(&[&blocks[0], &holed], &all));
    source.cli_json(&["publish", "all.car"]);

    let roots = [&unknown, &holed, &blocks[0]].map(name);
    let import =
        ["import", "--from", &format!("{}/ipfs/", source.url), &roots[0], &roots[1], &roots[2]];
    let result = result_despite(&server, 1, &import);

    for (root, missing) in [(&unknown, &unknown), (&holed, &absent)] {
        let upload = upload_of(&result, root);
        assert_eq!(upload["state"], "incomplete");
        assert_eq!(upload["missing"], json!([name(missing)]));
    }
    for block in &blocks {
        assert!(is_served(&server, block).await);
    }
    assert_eq!(count_listed(&server), 1);
    assert_eq!(server.cli_json(&["rm", "--unused"])["blobs"], 0);
    assert_eq!(upload_of(&result_despite(&server, 1, &import), &blocks[0])["state"], "present");
    assert_fails(
        &server.cli(&["import", "--from", &source.url, "shards/"]),
        "\"shards/\" for a CID",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn any_order_a_cut_answer_and_raw_blocks_alone_all_give_the_same_shards() {
    let blocks = tree();
    let foreign = leaf("foreign");
    let backwards = car_of(&[&blocks[0]], &Vec::from_iter(blocks.iter().chain([&foreign]).rev()));
    let mut cut = car_of(&[&blocks[0]], &[&blocks[0], &blocks[1], &blocks[2]]);
    cut.pop();
    let root = name(&blocks[0]);
    let of_root = root.clone();
    let gateways = [
        gateway(move |_, _| Ok(backwards.clone())).await,
        gateway(move |cid, is_car| {
            if is_car && cid == of_root {
                Ok(cut.clone())
            } else if is_car {
                Err(StatusCode::NOT_FOUND)
            } else {
                raw(cid)
            }
        })
        .await,
        gateway(|cid, is_car| if is_car { Err(StatusCode::NOT_ACCEPTABLE) } else { raw(cid) })
            .await,
    ];

    let server = Server::start(&[]);
    let mut indexes = Vec::new();
    for (url, _) in &gateways {
        indexes.push(
            server.cli_json(&["import", "--from", url, &root])["uploads"][0]["index"].clone(),
        );
        assert!(is_served(&server, &blocks[4]).await && !is_served(&server, &foreign).await);
        server.cli_json(&["rm", &root]);
    }
    assert!(indexes[0].is_string() && indexes.iter().all(|index| *index == indexes[0]));
    assert_eq!(gateways.map(|(_, requests)| requests.load(Relaxed)), [1, 7, 6]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_false_block_is_never_stored_and_the_next_try_sends_only_the_rest() {
    let server = Server::start(&[]);
    let blocks = tree();
    let last = name(&blocks[4]);
    let mut false_car = car_of(&[&blocks[0]], &Vec::from_iter(&blocks));
    *false_car.last_mut().unwrap() ^= 1;
    let (liar, _) =
        gateway(move |_, is_car| Ok(if is_car { false_car.clone() } else { b"false".to_vec() }))
            .await;
    let (honest, _) =
        gateway(|cid, is_car| if is_car { Err(StatusCode::NOT_FOUND) } else { raw(cid) }).await;
    let root = name(&blocks[0]);
    let import = |url| ["import", "--shard-size", "1", "--from", url, &root];

    let failed = result_despite(&server, 1, &import(&liar))["uploads"][0].clone();
    let error = failed["error"].as_str().unwrap();
    assert!(error.contains(&format!("the bytes sent for {last} do not match")), "{error}");
    assert_eq!((count_listed(&server), server.chain().await.len()), (0, 0));

    let resumed = server.cli_json(&import(&honest))["uploads"][0].clone();
    assert_eq!(
        resumed["sent"],
        car_of(&[], &[&blocks[3]]).len() + car_of(&[&blocks[0]], &[&blocks[4]]).len()
    );
}
