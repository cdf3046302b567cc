//! What spaces take, and quotas of their own.

use serde_json::{Value, json};
use waymark_client::Agent;

use crate::{
    harness::{add, agent, assert_fails, refusal},
    site::{Site, on_stores},
};

on_stores!(every: spaces_are_listed_and_each_can_have_its_own_quota);

async fn spaces_are_listed_and_each_can_have_its_own_quota(site: Site) {
    let flags = ["--max-space-bytes", "1000"];
    let server = site.start(&flags);
    let [large, small, idle] = [agent(), agent(), agent()];
    let quota = |agent: &Agent, flags: &[&str]| {
        server.admin(&[&["quota", agent.space().as_str()], flags].concat())["quota"].clone()
    };
    assert_eq!(quota(&large, &["--bytes", "2KiB"]), json!({"bytes": 2048, "slices": null}));
    assert_eq!(quota(&large, &["--slices", "0"]), json!({"bytes": 2048, "slices": 0}));
    assert_eq!(quota(&idle, &["--bytes", "unlimited"]), json!({"bytes": null, "slices": null}));
    assert_eq!(quota(&idle, &["--bytes", "default"]), quota(&small, &[]));
    let nonsense = ["admin", "quota", idle.space().as_str(), "--bytes", "lots"];
    assert_fails(&server.cli(&nonsense), "`unlimited` or `default`");

    let server = site.restart(server, &flags);
    let client = server.client().await;
    client.add_bytes(&large, vec![1; 1500]).await.unwrap();
    assert!(refusal(client.add_bytes(&large, vec![2; 600]).await).starts_with("QuotaExceeded"));
    assert!(refusal(add(&client, &large, "a").await).contains("max-space-slices"));
    assert!(refusal(client.add_bytes(&small, vec![3; 1500]).await).starts_with("QuotaExceeded"));
    client.add_bytes(&small, vec![3; 10]).await.unwrap();

    let listed = server.admin(&["spaces"])["spaces"].as_array().unwrap().clone();
    let spaces = Vec::from_iter(listed.iter().map(|usage| usage["space"].as_str().unwrap()));
    assert_eq!(spaces, [&large, &small, &idle].map(|agent| agent.space().as_str()));
    assert_eq!([&listed[1]["bytes"], &listed[1]["quota"]["bytes"]], [10, 1000]);
    assert!(listed[1]["lastWrite"].is_string());
    assert_eq!(listed[2]["lastWrite"], Value::Null);
    assert_eq!(json!(client.usage(&small).await.unwrap()), listed[1]);
    let table = server.cli(&["admin", "spaces", "--data-dir", "data"]).stdout;
    assert!(String::from_utf8(table).unwrap().contains("10 B of 1000 B"));
}
