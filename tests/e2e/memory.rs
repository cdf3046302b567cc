//! Each default limit, just passed, against a service that dies if it takes more than 1 GiB.

use std::{fs, sync::Arc};

use futures_util::future::join_all;
use ipld_core::{ipld, ipld::Ipld};
use tempfile::TempDir;
use waymark_block::{Block, Digest, codec};
use waymark_client::{Agent, Terms};
use waymark_dag::{IndexBuilder, Slice, car};
use waymark_ucan::{
    Dialect, Signer,
    v1::{Serialization, encode_container},
};

use crate::harness::{SERVE, Server, add, agent, http, refusal, waymark_after};

fn capped(flags: &[&str]) -> Server {
    let home = Arc::new(TempDir::new().unwrap());
    let mut command = waymark_after("ulimit -d 1048576", home.path());
    // Every thread's stack counts, and there would be one for each core.
    command.args(SERVE).args(flags).env("TOKIO_WORKER_THREADS", "2").env("RAYON_NUM_THREADS", "2");
    Server::spawn(command, home)
}

async fn post(
    server: &Server,
    body: impl Into<reqwest::Body>,
) -> reqwest::Result<reqwest::Response> {
    http()
        .post(&server.url)
        .header("content-type", Dialect::V09.content_type())
        .body(body)
        .send()
        .await
}

fn head(length: usize) -> String {
    let content_type = Dialect::V09.content_type();
    format!(
        "POST / HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\ncontent-type: {content_type}\r\n\
            content-length: {length}\r\n\r\n"
    )
}

fn deep(open: &str, close: &str) -> String {
    format!("{}1{}", open.repeat(129), close.repeat(129))
}

fn nested(depth: usize) -> Ipld {
    (0..depth).fold(Ipld::Null, |inner, _| ipld!([inner]))
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limits_on_a_message_hold() {
    let server = capped(&[]);
    let (client, owner) = (server.client().await, Agent::owner(Signer::generate().unwrap()));
    let info = || owner.capability("space/info");
    let batch = |count: usize| {
        let sign = |_| owner.sign(client.service(), info(), Default::default(), None).unwrap().0;
        Dialect::V09.encode_request(&Vec::from_iter((0..count).map(sign)), []).unwrap()
    };
    assert_eq!(post(&server, batch(256)).await.unwrap().status(), 200);
    assert!(
        post(&server, batch(257)).await.unwrap().text().await.unwrap().contains("max-invocations")
    );

    let filler = [1, 2].map(|byte| {
        Block::new(
            codec::DAG_CBOR,
            [&[0x5a, 0, 0x3f, 0xf0, 0][..], &vec![byte; 0x3f_f000]].concat(),
        )
    });
    client.invoke_with(&owner, info(), &filler).await.unwrap();
    let mut socket = std::net::TcpStream::connect(server.url.replace("http://", "")).unwrap();
    std::io::Write::write_all(&mut socket, head((8 << 20) + 1).as_bytes()).unwrap();
    assert!(std::io::read_to_string(socket).unwrap().contains("max-message-size"));

    let attach = async |value: Ipld| {
        client.invoke_with(&owner, info(), &[Block::dag_cbor(&value).unwrap()]).await
    };
    attach(nested(128)).await.unwrap();
    assert!(refusal(attach(nested(129)).await).contains("max-nesting"));
    assert!(refusal(attach(vec![Ipld::Null; 250_000].into()).await).contains("max-message-values"));

    let mut holder = owner.clone();
    for depth in 1..=33 {
        let (key, terms) = (
            Signer::generate().unwrap(),
            Terms { abilities: vec!["*".into()], expires: None, space_name: None },
        );
        holder = Agent::new(
            key.clone(),
            owner.space().clone(),
            vec![holder.grant(key.did(), &terms).unwrap()],
        );
        match depth {
            32 => drop(client.invoke(&holder, info()).await.unwrap()),
            33 => {
                assert!(refusal(client.invoke(&holder, info()).await).contains("max-proof-depth"))
            }
            _ => {}
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_heavy_messages_gets_503s_and_the_service_lives() {
    let server = capped(&["--max-wait", "0"]);
    let (client, owner) = (server.client().await, Agent::owner(Signer::generate().unwrap()));
    // 240 KB, and 20 MB once it is decoded: all of them together would be twice the cap.
    let heavy = owner.capability("space/info").with("ballast", vec![Ipld::Null; 240_000]);
    let (task, _) = owner.sign(client.service(), heavy, Default::default(), None).unwrap();
    let message = axum::body::Bytes::from(Dialect::V09.encode_request(&[task], []).unwrap());

    // Until a message is whole it counts only for its bytes, so these keep nobody out.
    let stall = |_| {
        let mut socket = std::net::TcpStream::connect(server.url.replace("http://", "")).unwrap();
        std::io::Write::write_all(
            &mut socket,
            &[head(message.len()).as_bytes(), &message[1..]].concat(),
        )
        .unwrap();
        socket
    };
    let _stalled = Vec::from_iter((0..20).map(stall));

    let answers = join_all((0..100).map(|_| post(&server, message.clone()))).await;

    let (served, refused): (Vec<_>, Vec<_>) = answers
        .iter()
        .map(|answer| answer.as_ref().unwrap())
        .partition(|answer| answer.status() == 200);
    assert!(!served.is_empty() && !refused.is_empty());
    assert!(
        refused
            .iter()
            .all(|answer| answer.status() == 503 && answer.headers().contains_key("retry-after"))
    );
    add(&client, &agent(), "text").await.unwrap();
    println!("peak resident memory: {} MiB", server.peak_mib());
}

#[tokio::test(flavor = "multi_thread")]
async fn small_messages_sent_at_once_are_all_answered() {
    let gzipped = Some(Serialization::Gzip);
    for (flag, packing, count) in [
        // They fit as they are, with no waiting.
        ("--max-wait=0", gzipped, 16),
        ("--max-wait=0", None, 300),
        ("--max-concurrent-writes=4", None, 700),
        ("--max-message-memory=10kB", gzipped, 50),
    ] {
        let server = capped(&[flag]);
        let dialect = if packing.is_some() { Dialect::V1 } else { Dialect::V09 };
        let (client, http) = (server.client().await, http());
        let owner = Agent::owner(Signer::generate().unwrap()).speaking(dialect);
        let send = async |number: u32| {
            let root = *Block::new(codec::RAW, number.to_string()).cid();
            let add = owner.capability("upload/add").with("root", root);
            let (task, _) = owner.sign(client.service(), add, Default::default(), None).unwrap();
            let body = match packing {
                Some(packing) => encode_container([&task.block], packing),
                None => dialect.encode_request(&[task], []),
            };
            let request = http.post(&server.url).header("content-type", dialect.content_type());
            request.body(body.unwrap()).send().await.unwrap().status()
        };

        let statuses = join_all((0..count).map(send)).await;

        assert!(statuses.iter().all(|status| *status == 200), "{flag}: {statuses:?}");
        assert_eq!(client.uploads(&owner).await.unwrap().len(), count as usize);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn forms_sent_at_once_take_turns_in_memory() {
    let server = capped(&["--anonymous-entities", "--max-wait", "300"]);
    let head = "--edge\r\nContent-Disposition: form-data; name=a; filename=a\r\n\r\n";
    let form = [head.as_bytes(), &vec![7; 17 << 20], b"\r\n--edge--\r\n"].concat();
    let form = axum::body::Bytes::from(form);
    let upload = async |_| {
        let request = http().post(format!("{}/upload", server.url)).body(form.clone());
        let request = request.header("content-type", "multipart/form-data; boundary=edge");
        request.send().await.unwrap().status()
    };

    let statuses = join_all((0..40).map(upload)).await;

    assert!(statuses.iter().all(|status| *status == 200), "{statuses:?}");
    println!("peak resident memory: {} MiB", server.peak_mib());
    assert!(server.peak_mib() < 400);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limits_on_blobs_and_indexes_hold() {
    let server = capped(&[]);
    let (client, agent) = (server.client().await, agent());
    let unsent = Digest::sha256(b"unsent");
    client.allocate(&agent, &unsent, 4 << 30).await.unwrap();
    assert!(
        refusal(client.allocate(&agent, &unsent, (4 << 30) + 1).await).contains("max-blob-size")
    );
    let add_archive = async |bytes: Vec<u8>| {
        client.add_index(&agent, &client.add_bytes(&agent, bytes).await?).await
    };
    assert!(refusal(add_archive(vec![0; (512 << 20) + 1]).await).contains("max-index-size"));

    // The shortest slice that there is, ten million and one times.
    let shard = client.add_bytes(&agent, vec![7; 1000]).await.unwrap();
    let list = [
        &[0x82, 0x58, 34],
        shard.as_bytes(),
        &[0x9a],
        &10_000_001_u32.to_be_bytes(),
        &[0x83, 0x42, 0, 0, 0, 0].repeat(10_000_001),
    ];
    let (list, content) =
        (Block::new(codec::DAG_CBOR, list.concat()), shard.to_cid(codec::RAW).unwrap());
    let root = Block::dag_cbor(
        &ipld!({"index/sharded/dag@0.1": {"content": content, "shards": [list.cid()]}}),
    )
    .unwrap();
    assert!(
        refusal(add_archive(car::encode(&[*root.cid()], [&root, &list]).unwrap()).await)
            .contains("max-slices")
    );

    let covering = |times: u64| {
        let mut index = IndexBuilder::default();
        let slice = |offset: u64| Slice {
            digest: Digest::sha256(&vec![7; 1000 - offset as usize]),
            offset,
            length: 1000 - offset,
        };
        index.add(shard.clone(), (0..times).map(slice));
        index.encode(content).unwrap()
    };
    add_archive(covering(8)).await.unwrap();
    assert!(refusal(add_archive(covering(9)).await).contains("max-coverage"));

    for (codec, bytes) in [
        (codec::DAG_CBOR, Block::dag_cbor(&nested(129)).unwrap().bytes().to_vec()),
        (codec::DAG_JSON, deep("[", "]").into()),
    ] {
        let (length, mut index) = (bytes.len() as u64, IndexBuilder::default());
        let digest = client.add_bytes(&agent, bytes).await.unwrap();
        index.add(digest.clone(), [Slice { digest: digest.clone(), offset: 0, length }]);
        assert!(
            refusal(add_archive(index.encode(digest.to_cid(codec).unwrap()).unwrap()).await)
                .contains("max-nesting")
        );
    }
    add(&client, &agent, "text").await.unwrap();
}

#[tokio::test]
async fn the_limits_on_manifests_hold() {
    let server = capped(&[]);
    let aliases: String = (1..40)
        .map(|level| format!("a{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(10)))
        .collect();
    let folder = r#""contents": [{"@type": "directory", "name": "a", "#;
    let start = "version: '1.0'\nwebarchives: {}\n";
    for (text, reason) in [
        (format!("{start}a0: &a0 x\n{aliases}"), "max-manifest-size"),
        (format!("{start}#{}", " ".repeat(64 << 20)), "max-manifest-size"),
        (format!("{start}deep: {}", deep("[", "]")), "128"),
        (format!("{start}long: [[{}]]", "a,".repeat(6_000_000)), "one item to a line"),
        (
            format!(
                r#"{{"@spec": "", {}"contents": [{}0]{}}}"#,
                folder.repeat(60),
                "0,".repeat(2_000_000),
                "}]".repeat(60)
            ),
            "findings are shown",
        ),
    ] {
        fs::write(server.path("manifest"), text).unwrap();
        let root = server.cli_json(&["publish", "manifest"])["root"].as_str().unwrap().to_owned();
        let answer = server.json(&format!("/manifests/{root}")).await;
        assert!(
            answer["valid"] != true
                && (answer["name"] == "NotAManifest" || answer.to_string().contains(reason)),
            "{answer}"
        );
    }
    add(&server.client().await, &agent(), "text").await.unwrap();
    println!("peak resident memory: {} MiB", server.peak_mib());
}

#[tokio::test]
async fn a_rest_write_past_the_rate_limit_gets_429() {
    let server = capped(&["--max-invocation-rate", "1"]);
    let token = agent()
        .bridge_token(&Terms { abilities: vec!["*".into()], expires: None, space_name: None })
        .unwrap();
    let create = |_| {
        let request = http().post(format!("{}/entities", server.url)).bearer_auth(token.bearer());
        request.body(r#"{"components": {"a": "bafkqaaa"}}"#).send()
    };
    let answers = join_all((0..8).map(create)).await;
    assert!(
        answers
            .iter()
            .flatten()
            .any(|answer| answer.status() == 429 && answer.headers().contains_key("retry-after"))
    );
}
