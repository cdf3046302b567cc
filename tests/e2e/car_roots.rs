//! `waymark publish` of CARs with several roots, and with blocks under none.

use axum::{Router, routing::get};
use serde_json::json;
use waymark_block::{Block, Digest};

use crate::{
    dags::{
        assert_checks, car_of, count_listed, is_served, leaf, name, node, result_despite,
        upload_of, write,
    },
    harness::{Server, assert_fails, serve},
};

#[tokio::test(flavor = "multi_thread")]
async fn each_root_is_an_upload_of_its_own_and_other_blocks_are_left_out() {
    let [a, b, common, stray] = ["a", "b", "common", "stray"].map(leaf);
    let first = node(&[&a, &common]);
    let second = node(&[&b, &common]);
    let car = car_of(&[&first, &second, &first], &[&a, &stray, &second, &common, &b, &first]);
    let served = car.clone();
    let origin = serve(Router::new().route("/two.car", get(async || served))).await;

    for at in [&[][..], &["--at", &format!("{origin}/two.car")]] {
        let server = Server::start(&["--fetch-allow", "127.0.0.1"]);
        write(&server, "two.car", &car);
        let result = server.cli_json(&[&["publish", "two.car"], at].concat());
        assert_eq!(result["root"], name(&first));
        assert_eq!(upload_of(&result, &second)["blocks"], 3);
        assert_eq!(
            result["unreached"],
            json!({"count": 1, "bytes": 100, "blocks": [name(&stray)]})
        );
        assert_eq!(count_listed(&server), 2);
        assert!(!is_served(&server, &stray).await);
        let chain = server.chain().await;
        assert!(chain.iter().all(|(_, entries)| !entries.contains(&Digest::of(stray.cid()))));

        server.cli_json(&["rm", &name(&first)]);
        assert!(!is_served(&server, &a).await);
        for block in [&second, &b, &common] {
            assert!(is_served(&server, block).await);
        }
        assert_checks(&server);
    }
}

#[tokio::test]
async fn an_incomplete_root_is_refused_alone_and_root_picks_one() {
    let server = Server::start(&[]);
    let [a, b, absent] = ["a", "b", "absent"].map(leaf);
    let whole = node(&[&a]);
    let holed = node(&[&b, &absent]);
    write(&server, "two.car", &car_of(&[&holed, &whole], &[&a, &b, &whole, &holed]));

    let result = result_despite(&server, 4, &["publish", "two.car"]);
    assert_eq!(result["root"], name(&whole));
    assert_eq!(result["failed"][0]["root"], name(&holed));
    assert!(!is_served(&server, &holed).await && !is_served(&server, &b).await);
    assert_eq!(count_listed(&server), 1);

    let picked = server.cli(&["publish", "two.car", "--root", &name(&b)]);
    assert!(String::from_utf8_lossy(&picked.stderr).contains("left out 3 blocks"), "{picked:?}");
    assert!(is_served(&server, &b).await);
    assert_fails(&server.cli(&["publish", "two.car", "--root", &name(&absent)]), &name(&holed));
}

#[tokio::test]
async fn nothing_is_left_out_under_a_codec_whose_links_are_not_read() {
    let server = Server::start(&[]);
    let payload = leaf("payload");
    let dag_jose = Block::new(0x85, payload.cid().to_bytes());
    write(&server, "signed.car", &car_of(&[&dag_jose], &[&dag_jose, &payload]));
    assert_eq!(server.cli_json(&["publish", "signed.car"])["unreached"]["count"], 0);
    assert!(is_served(&server, &payload).await);
}
