//! Who may write.

use waymark_block::Digest;
use waymark_client::Agent;
use waymark_ucan::Signer;

use crate::harness::{Server, add, agent, assert_fails, http, refusal};

const PUBLIC: [&str; 2] = ["--public-url", "https://waymark.invalid/prefix"];

#[tokio::test]
async fn a_public_service_admits_only_allowed_spaces_and_remembers_them() {
    let server = Server::start(&PUBLIC);
    let (client, writer) = (server.client().await, agent());
    let space = writer.space().to_string();
    assert!(
        refusal(add(&client, &writer, "one").await)
            .contains(&format!("waymark space allow {space}"))
    );

    server.cli_json(&["space", "allow", &space, "--data-dir", "data"]);
    let server = server.crash_and_restart(&PUBLIC);
    let client = server.client().await;
    add(&client, &writer, "one").await.unwrap();
    assert!(refusal(add(&client, &agent(), "two").await).starts_with("SpaceNotAdmitted"));

    let open_allocation =
        client.allocate(&writer, &Digest::sha256(b"late"), 4).await.unwrap().unwrap();
    server.cli_json(&["space", "disallow", &space, "--data-dir", "data"]);
    assert!(refusal(add(&client, &writer, "two").await).starts_with("SpaceNotAdmitted"));
    assert_eq!(http().put(open_allocation).body("late").send().await.unwrap().status(), 403);
    assert_eq!(server.chain().await.len(), 1);
}

#[tokio::test]
async fn only_the_service_key_can_allow_a_space() {
    let server = Server::start(&PUBLIC);
    let (client, stranger) = (server.client().await, Agent::owner(Signer::generate().unwrap()));
    assert!(
        refusal(client.set_allowed(&stranger, stranger.space(), true).await)
            .starts_with("Unauthorized")
    );
    let on_service = waymark_ucan::Capability::new("waymark/space/allow", client.service());
    let on_service = on_service.with("space", stranger.space().as_str());
    assert!(refusal(client.invoke(&stranger, on_service).await).starts_with("Unauthorized"));
    assert_fails(&server.cli(&["space", "allow", stranger.space().as_str()]), "--data-dir");
    assert!(refusal(add(&client, &stranger, "text").await).starts_with("SpaceNotAdmitted"));
}

#[tokio::test]
async fn pages_from_elsewhere_write_only_to_an_open_service() {
    for (flags, from_elsewhere) in [(&[][..], 403), (&["--open", PUBLIC[0], PUBLIC[1]], 200)] {
        let server = Server::start(flags);
        let url = server
            .client()
            .await
            .allocate(&agent(), &Digest::sha256(b"text"), 4)
            .await
            .unwrap()
            .unwrap();
        let put = async |origin: &str| {
            http().put(&url).header("origin", origin).body("text").send().await.unwrap()
        };
        assert_eq!(put("https://elsewhere.example").await.status(), from_elsewhere);
        let accepted = put("http://localhost:5173").await;
        assert_eq!(accepted.status(), 200);
        assert_eq!(accepted.headers()["access-control-allow-origin"], "*");

        let post = http()
            .post(&server.url)
            .header("origin", "https://elsewhere.example")
            .send()
            .await
            .unwrap();
        assert_eq!(post.status() == 403, from_elsewhere == 403);
    }
}

#[tokio::test]
async fn a_local_service_takes_no_write_through_a_proxy() {
    for (flags, is_local) in [(&[][..], true), (&["--open"], false)] {
        let server = Server::start(flags);
        let address = server.client().await.allocate(&agent(), &Digest::sha256(b"text"), 4).await;
        let url = address.unwrap().unwrap();
        let put = async |name: &str, value: &str| {
            http().put(&url).header(name, value).body("text").send().await.unwrap()
        };
        for (name, value, named) in [
            ("host", "waymark.example", "waymark.example"),
            ("host", "localhost.example:7470", "localhost.example"),
            ("host", "192.0.2.1", "192.0.2.1"),
            ("forwarded", "for=192.0.2.1", "forwarded"),
            ("via", "1.1 Caddy", "via"),
            ("x-forwarded-for", "127.0.0.1", "x-forwarded-for"),
            ("x-forwarded-proto", "https", "x-forwarded-proto"),
            ("x-real-ip", "192.0.2.1", "x-real-ip"),
        ] {
            let answer = put(name, value).await;
            assert_eq!(answer.status(), if is_local { 403 } else { 200 }, "{name}: {value}");
            let text = answer.text().await.unwrap();
            let names_all =
                ["NotLocal", named, "--public-url"].iter().all(|part| text.contains(part));
            assert_eq!(names_all, is_local, "{text}");
            let read = http().get(&server.url).header(name, value).send().await.unwrap();
            assert_eq!(read.status(), 200);
        }
        for host in ["localhost", "LOCALHOST:1", "app.localhost", "127.0.0.2:80", "[::1]:7470"] {
            assert_eq!(put("host", host).await.status(), 200, "{host}");
        }
    }
}
