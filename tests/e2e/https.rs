//! HTTPS from certificate files. ACME, proxies and IPFS clients are in `conformance/test`.

use std::{
    fs::{self, File},
    path::Path,
    process::Output,
    sync::Arc,
    time::Duration,
};

use futures_util::stream;
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, SanType, date_time_ymd};
use reqwest::{ClientBuilder, Version};
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use waymark_ucan::Dialect;

use crate::{
    harness::{SERVE, Server, assert_fails, eventually, http, waymark},
    sites::write_folder,
};

const FILES: [&str; 4] = ["--tls-cert", "cert.pem", "--tls-key", "key.pem"];
const SPACE: &str = "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK";

/// A certificate that signs itself.
struct Pair {
    certificate: String,
    key: String,
}

impl Pair {
    fn new(name: &str) -> Self {
        Self::with(name, |_| {})
    }

    fn with(name: &str, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut fields = CertificateParams::new([name.to_owned()]).unwrap();
        change(&mut fields);
        let key = KeyPair::generate().unwrap();
        Self { certificate: fields.self_signed(&key).unwrap().pem(), key: key.serialize_pem() }
    }

    fn write(&self, home: &Path) {
        fs::write(home.join("cert.pem"), &self.certificate).unwrap();
        fs::write(home.join("key.pem"), &self.key).unwrap();
    }

    /// A client that trusts this certificate alone.
    fn trusting(&self) -> ClientBuilder {
        waymark_fetch::install_tls();
        let root = reqwest::Certificate::from_pem(self.certificate.as_bytes()).unwrap();
        reqwest::Client::builder().no_proxy().tls_certs_only([root])
    }

    fn client(&self) -> reqwest::Client {
        self.trusting().build().unwrap()
    }

    async fn is_served_by(&self, server: &Server) -> bool {
        self.client().get(&server.url).send().await.is_ok()
    }
}

fn expire(fields: &mut CertificateParams) {
    fields.not_after = date_time_ymd(2020, 1, 1);
}

fn start(pair: &Pair, flags: &[&str]) -> Server {
    let home = Arc::new(TempDir::new().unwrap());
    pair.write(home.path());
    let mut command = waymark(home.path());
    command.args(SERVE).args(FILES).args(flags);
    if !flags.contains(&"--log") {
        command.args(["--log", "info"]);
    }
    command.stderr(File::create(home.path().join("log")).unwrap());
    Server::spawn(command, home)
}

fn log(server: &Server) -> String {
    fs::read_to_string(server.path("log")).unwrap()
}

fn trusting_cli(server: &Server, arguments: &[&str]) -> Output {
    waymark(server.home.path()).env("SSL_CERT_FILE", "cert.pem").args(arguments).output().unwrap()
}

#[track_caller]
fn succeeds(server: &Server, arguments: &[&str]) -> Value {
    let output = trusting_cli(server, &[arguments, &["--json"]].concat());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[tokio::test]
async fn the_commands_work_over_https_once_they_trust_the_certificate() {
    let server = start(&Pair::new("127.0.0.1"), &[]);
    let url = server.url.as_str();
    assert!(url.starts_with("https://127.0.0.1:") && server.ready["url"] == url);
    let bytes: Vec<u8> = (0..3_000_000_u32).flat_map(u32::to_be_bytes).collect();
    fs::write(server.path("file"), &bytes).unwrap();
    assert_fails(&server.cli(&["publish", "file"]), "SSL_CERT_FILE");

    let published = succeeds(&server, &["publish", "file", "--url", url]);
    let root = published["root"].as_str().unwrap();
    succeeds(&server, &["get", root, "--output", "copy", "--url", url]);

    assert!(fs::read(server.path("copy")).unwrap() == bytes);
    assert_eq!(succeeds(&server, &["doctor", "--url", url])["healthy"], true);
    let plain = url.replace("https", "http");
    assert_fails(&trusting_cli(&server, &["doctor", "--url", &plain]), "this port speaks HTTPS");
    let refusal: Value = http().get(&plain).send().await.unwrap().json().await.unwrap();
    assert_eq!(refusal["name"], "HttpsRequired");
}

#[tokio::test]
async fn a_wildcard_certificate_serves_sites_over_both_versions_of_http() {
    let flags = ["--content-host", "sites.invalid"];
    let lacking = start(&Pair::new("127.0.0.1"), &flags);
    assert!(log(&lacking).contains("also names *.ipfs.sites.invalid"), "{}", log(&lacking));

    let wildcard = SanType::DnsName("*.ipfs.sites.invalid".try_into().unwrap());
    let pair = Pair::with("127.0.0.1", |fields| fields.subject_alt_names.push(wildcard));
    let server = start(&pair, &flags);
    assert!(!log(&server).contains("*.ipfs"), "{}", log(&server));
    write_folder(&server, "site", &[("index.html", "home")]);
    let published = succeeds(&server, &["publish", "site", "--url", &server.url]);
    let site: url::Url = published["site"].as_str().unwrap().parse().unwrap();
    let address = ([127, 0, 0, 1], site.port().unwrap()).into();
    let builder = || pair.trusting().resolve(site.host_str().unwrap(), address);
    for (builder, version) in
        [(builder(), Version::HTTP_2), (builder().http1_only(), Version::HTTP_11)]
    {
        let client = builder.build().unwrap();
        let answer = client.get(site.clone()).send().await.unwrap();
        assert_eq!(answer.version(), version);
        assert_eq!(answer.text().await.unwrap(), "home");
        assert_eq!(client.get(format!("{site}healthz")).send().await.unwrap().status(), 404);
    }
}

#[test]
fn a_certificate_that_is_its_own_authority_is_trusted_for_its_name_and_dates_only() {
    let as_openssl_makes_it = |name, is_expired| {
        Pair::with(name, |fields| {
            fields.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            if is_expired {
                expire(fields);
            }
        })
    };
    let doctor = |server: &Server| trusting_cli(server, &["doctor", "--url", &server.url]);
    let server = start(&as_openssl_makes_it("127.0.0.1", false), &[]);
    assert!(doctor(&server).status.success());

    fs::write(server.path("cert.pem"), as_openssl_makes_it("127.0.0.1", false).certificate)
        .unwrap();
    assert_fails(&doctor(&server), "is refused");
    assert_fails(&doctor(&start(&as_openssl_makes_it("127.0.0.2", false), &[])), "not valid for");
    assert_fails(&doctor(&start(&as_openssl_makes_it("127.0.0.1", true), &[])), "expired");
}

/// Nothing asks for the public name's address, and nothing listens at its port.
#[test]
fn the_operator_needs_only_the_data_folder() {
    let flags = ["--public-url", "https://waymark.localhost:1", "--publish", "cert.pem"];
    let mut server = start(&Pair::new("waymark.localhost"), &flags);
    assert!(server.next_result()["root"].is_string());

    succeeds(&server, &["space", "allow", SPACE, "--data-dir", "data"]);
    succeeds(&server, &["backup", "saved", "--data-dir", "data"]);
    assert_eq!(succeeds(&server, &["advertise", "--all", "--data-dir", "data"])["advertised"], 1);

    let home = server.home.clone();
    drop(server);
    assert!(!Server::start_in(home, "127.0.0.1:0", &[]).path("data/https.address").exists());
}

#[tokio::test]
async fn a_hangup_reloads_the_certificate_and_the_lists() {
    let list = tempfile::NamedTempFile::new().unwrap();
    let server = start(&Pair::new("127.0.0.1"), &["--denylist", list.path().to_str().unwrap()]);
    let new = Pair::new("127.0.0.1");
    let hang_up = async |outcome: &str| {
        let kill = ["-c", "kill -HUP $0", &server.pid().to_string()];
        assert!(std::process::Command::new("sh").args(kill).status().unwrap().success());
        eventually(|| log(&server).contains(outcome)).await;
        let probe = new.client().get(format!("{}/ipfs/bafkqaaa", server.url));
        assert_eq!(probe.send().await.unwrap().status(), 410);
    };

    new.write(server.home.path());
    fs::write(list.path(), "/ipfs/bafkqaaa").unwrap();
    hang_up("reloaded failures=0").await;

    fs::remove_file(server.path("cert.pem")).unwrap();
    fs::remove_file(list.path()).unwrap();
    hang_up("reloaded failures=2").await;
    assert!(server.terminate().success());
}

#[tokio::test]
async fn new_files_are_served_and_bad_ones_leave_the_old_certificate() {
    let old = Pair::new("127.0.0.1");
    let new = Pair::new("127.0.0.1");
    let server = start(&old, &[]);
    let open = old.client();
    open.get(&server.url).send().await.unwrap();

    let cut_chain = format!("{}{}", new.certificate, &old.certificate[..100]);
    for (bad, reason) in [
        (Pair { certificate: new.certificate.clone(), key: old.key.clone() }, "is not the key of"),
        (Pair { certificate: cut_chain, key: new.key.clone() }, "cert.pem: its PEM is cut short"),
        (Pair::with("127.0.0.1", expire), "it expired at 2020-01-01"),
        (Pair::new("other.example"), "it does not name 127.0.0.1"),
    ] {
        bad.write(server.home.path());
        eventually(|| log(&server).contains(reason)).await;
        assert!(old.is_served_by(&server).await, "{reason}");
    }

    new.write(server.home.path());
    eventually(|| log(&server).matches("certificate loaded").count() == 2).await;
    assert!(new.is_served_by(&server).await && !old.is_served_by(&server).await);
    assert!(open.get(&server.url).send().await.is_ok(), "an open connection was ended");
}

#[test]
fn bad_settings_are_refused_before_anything_is_made() {
    let home = TempDir::new().unwrap();
    Pair::new("127.0.0.1").write(home.path());
    let write = |name, text: &[u8]| fs::write(home.path().join(name), text).unwrap();
    write("other.pem", Pair::new("127.0.0.1").key.as_bytes());
    write("cert.der", b"\x30\x82\x01\xff");
    write("locked.pem", b"-----BEGIN ENCRYPTED PRIVATE KEY-----\n");
    write("half.toml", b"tls-key = 'key.pem'");
    for (flags, reason) in [
        ("--tls-cert cert.pem", "--tls-cert needs --tls-key"),
        ("--config half.toml", "--tls-key needs --tls-cert"),
        ("--tls-cert none.pem --tls-key key.pem", "none.pem: No such file"),
        ("--tls-cert key.pem --tls-key cert.pem", "key.pem: it contains no PEM certificate"),
        ("--tls-cert cert.pem --tls-key cert.pem", "cert.pem: it contains no PEM private key"),
        ("--tls-cert cert.pem --tls-key other.pem", "other.pem: it is not the key"),
        ("--tls-cert cert.der --tls-key key.pem", "cert.der: it is not PEM text"),
        ("--tls-cert /dev/zero --tls-key key.pem", "too large"),
        ("--tls-cert cert.pem --tls-key locked.pem", "passphrase"),
        ("--acme-directory https://127.0.0.1:1", "--acme-directory needs --acme"),
        ("--acme --acme-directory https://127.0.0.1:1 --tls-key key.pem", "not both"),
        ("--acme --acme-directory https://127.0.0.1:1", "--acme needs a --public-url"),
        ("--acme --acme-directory https://127.0.0.1:1 --public-url http://localhost", "https://"),
    ] {
        let output = waymark(home.path()).args(SERVE).args(flags.split(' ')).output().unwrap();
        assert_fails(&output, reason);
        assert!(!home.path().join("data").exists(), "{flags}");
    }
}

#[tokio::test]
async fn one_file_may_hold_both_as_an_editor_saves_it() {
    let pair = Pair::new("127.0.0.1");
    let both = format!("\u{feff}{}{}", pair.key, pair.certificate).replace('\n', " \r\n  ");
    let server = start(&Pair { certificate: both.clone(), key: both }, &[]);
    assert!(pair.is_served_by(&server).await);
}

#[tokio::test]
async fn both_versions_of_http_have_the_same_limits() {
    let pair = Pair::new("127.0.0.1");
    let server = start(&pair, &["--max-message-size", "1000", "--stall-timeout", "1"]);
    let health = format!("{}/healthz", server.url);
    for (client, version) in
        [(pair.trusting().http1_only(), Version::HTTP_11), (pair.trusting(), Version::HTTP_2)]
    {
        let client = client.build().unwrap();
        let with_headers = async |count: usize, length: usize| {
            let add = |request: reqwest::RequestBuilder, number| {
                request.header(format!("x-{number}"), "a".repeat(length))
            };
            (0..count).fold(client.get(&health), add).send().await.map(|answer| answer.status())
        };
        assert_eq!(client.get(&health).send().await.unwrap().version(), version);
        assert_eq!(with_headers(90, 1).await.unwrap(), 200);
        assert_eq!(with_headers(101, 1).await.unwrap(), 431);
        assert_eq!(with_headers(1, 300_000).await.unwrap(), 200);
        // The refusal may be lost when the connection is closed on the rest.
        assert!(with_headers(1, 1_000_000).await.ok().is_none_or(|status| status == 431));

        let post = |body: reqwest::Body| {
            client.post(&server.url).header("content-type", Dialect::V09.content_type()).body(body)
        };
        let of_unknown_length = stream::iter([std::io::Result::Ok(vec![0; 1001])]);
        let answer = post(reqwest::Body::wrap_stream(of_unknown_length)).send().await.unwrap();
        assert_eq!(answer.status(), 413);

        let endless = reqwest::Body::wrap_stream(stream::pending::<std::io::Result<Vec<u8>>>());
        assert_eq!(post(endless).send().await.unwrap().status(), 408);
    }
}

#[tokio::test]
async fn a_handshake_that_stalls_is_dropped() {
    let server = start(&Pair::new("127.0.0.1"), &[]);
    let stall = async |sent: &[u8]| {
        let mut socket = TcpStream::connect(server.url.replace("https://", "")).await.unwrap();
        socket.write_all(sent).await.unwrap();
        // Well under the time that headers get.
        let read = timeout(Duration::from_secs(60), socket.read(&mut [0])).await.unwrap();
        assert_eq!(read.unwrap(), 0);
    };
    tokio::join!(stall(b""), stall(b"\x16\x03\x01"));
}

#[tokio::test]
async fn a_reader_that_stalls_over_http2_is_dropped() {
    let pair = Pair::new("127.0.0.1");
    let server = start(&pair, &["--stall-timeout", "1", "--log", "debug"]);
    fs::write(server.path("file"), vec![7; 500_000]).unwrap();
    let published = succeeds(&server, &["publish", "file", "--url", &server.url]);
    let url = format!("{}/ipfs/{}", server.url, published["root"].as_str().unwrap());
    let client = pair.trusting().http2_initial_stream_window_size(1 << 16).build().unwrap();
    let download = client.get(url).send().await.unwrap();
    assert_eq!(download.version(), Version::HTTP_2);

    eventually(|| fs::read_to_string(server.path("log")).unwrap().contains("that stalled")).await;

    assert!(download.bytes().await.is_err());
}

#[tokio::test]
async fn a_stop_lets_a_download_over_http2_finish() {
    let pair = Pair::new("127.0.0.1");
    let server = start(&pair, &[]);
    let bytes: Vec<u8> = (0..500_000_u32).flat_map(u32::to_be_bytes).collect();
    fs::write(server.path("file"), &bytes).unwrap();
    let published = succeeds(&server, &["publish", "file", "--url", &server.url]);
    let url = format!("{}/ipfs/{}", server.url, published["root"].as_str().unwrap());
    let client = pair.trusting().http2_initial_stream_window_size(1 << 16).build().unwrap();
    let download = client.get(url).send().await.unwrap();
    assert_eq!(download.version(), Version::HTTP_2);

    let address = server.url.replace("https://", "");
    let home = server.home.clone();
    let stopped = tokio::task::spawn_blocking(|| server.terminate());
    eventually(|| std::net::TcpStream::connect(&address).is_err()).await;

    assert!(download.bytes().await.unwrap() == bytes);
    assert!(stopped.await.unwrap().success());
    assert!(!fs::read_to_string(home.path().join("log")).unwrap().contains("in flight"));
}

#[test]
fn a_failed_connection_leads_with_its_own_cure() {
    let server = start(&Pair::new("127.0.0.1"), &[]);
    let plain = Server::start(&[]);
    for (url, authority, cure) in [
        (server.url.clone(), "absent.pem", "no certificate can be read"),
        (server.url.replace("127.0.0.1", "localhost"), "cert.pem", "is for another name"),
        (server.url.replace("https", "http"), "cert.pem", "speaks HTTPS; give a --url"),
        (plain.url.replace("http", "https"), "cert.pem", "does not speak HTTPS"),
    ] {
        let mut list = waymark(server.home.path());
        list.env("SSL_CERT_FILE", authority).args(["ls", "--url", &url]);
        assert_fails(&list.output().unwrap(), cure);
    }
}
