//! The commands and their settings.

use std::{fs, io::Read, process::Stdio, sync::Arc};

use tempfile::TempDir;
use waymark_block::{Block, codec};
use waymark_dag::car;

use crate::harness::{Server, assert_fails, waymark};

#[tokio::test]
async fn publish_then_find_then_publish_again() {
    let server = Server::start(&[]);
    fs::write(server.path("hello.txt"), "hello world").unwrap();
    let root = "bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e";
    assert_fails(&server.cli(&["find", root]), "is not published");

    let published = server.cli_json(&["publish", "hello.txt"]);

    assert_eq!(published["root"], root);
    let found = &server.cli_json(&["find", root])["locations"][0];
    assert_eq!((&found["index"], &found["length"]), (&published["index"], &11.into()));
    assert_eq!(server.cli_json(&["publish", "hello.txt"]), published);
    assert_eq!(server.chain().await.len(), 1);
    assert!(
        String::from_utf8(server.cli(&["publish", "hello.txt"]).stdout).unwrap().contains(root)
    );
}

#[tokio::test]
async fn serve_publishes_a_folder_but_never_its_own_keys() {
    let home = Arc::new(TempDir::new().unwrap());
    fs::write(home.path().join("page.txt"), "text").unwrap();
    let flags = ["--publish", ".", "--public-url", "https://waymark.invalid"];
    let mut server = Server::start_in(home, "127.0.0.1:0", &flags);

    let published = server.next_result();

    // The folder and its page, and nothing of the data folder beside them.
    assert_eq!(published["blocks"], 2);
    assert_eq!(published["advertisement"], server.chain().await[0].0.to_string());
    let path = published["url"].as_str().unwrap().strip_prefix("https://waymark.invalid").unwrap();
    assert_eq!(server.get(path).await.status(), 200);
    for private in ["data", "data/service.key", "data/blobs", ".config/waymark/spaces/default"] {
        assert_fails(&server.cli(&["publish", private]), "private keys");
    }
}

#[tokio::test]
async fn a_proxy_is_not_used_for_loopback() {
    let (home, proxy) = (Arc::new(TempDir::new().unwrap()), Server::start(&[]));
    fs::write(home.path().join("file"), "text").unwrap();
    let mut command = waymark(home.path());
    command.env("http_proxy", &proxy.url).args([
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--publish",
        "file",
    ]);
    let mut server = Server::spawn(command, home);
    assert_eq!(server.next_result()["advertisement"], server.chain().await[0].0.to_string());
}

#[tokio::test]
async fn every_error_has_a_name() {
    let server = Server::start(&[]);
    for (path, name) in
        [("/nope", "NotFound"), ("/cid/%ff", "InvalidRequest"), ("/bridge", "MethodNotAllowed")]
    {
        assert_eq!(server.get(path).await.json::<serde_json::Value>().await.unwrap()["name"], name);
    }
}

#[tokio::test]
async fn a_path_that_cannot_be_published_is_named_and_advertises_nothing() {
    let server = Server::start(&[]);
    let child = Block::new(codec::RAW, "child");
    let root = Block::dag_cbor(child.cid()).unwrap();
    let whole = car::encode(&[*root.cid()], [&root, &child]).unwrap();
    fs::create_dir(server.path("empty")).unwrap();
    fs::write(server.path("text.car"), "text").unwrap();
    fs::write(server.path("cut.car"), &whole[..whole.len() - 1]).unwrap();
    fs::write(server.path("partial.car"), car::encode(&[*root.cid()], [&root]).unwrap()).unwrap();
    for (path, reason) in [
        ("absent", "absent: No such file"),
        ("empty", "no files to publish"),
        ("text.car", "--no-car"),
        ("cut.car", "middle of a block"),
        ("partial.car", &format!("IncompleteDAG: block {}", child.cid())),
    ] {
        assert_fails(&server.cli(&["publish", path]), reason);
    }
    assert_eq!(server.chain().await, []);

    let server = server.crash_and_restart(&["--allow-partial-dags"]);
    assert_eq!(server.cli_json(&["publish", "partial.car"])["root"], root.cid().to_string());
}

#[test]
fn flags_win_over_variables_and_variables_over_the_file() {
    let settings = "# é\r\nlisten = '127.0.0.1:0'\r\ndata_dir = 'data'\r\n\
        public-url = 'http://file.invalid'\r\nopen = true\r\n";
    let utf16: Vec<u8> = "\u{feff}"
        .encode_utf16()
        .chain(settings.encode_utf16())
        .flat_map(u16::to_le_bytes)
        .collect();
    for (file, variable, flag, expected) in [
        (settings.into(), None, None, "http://file.invalid"),
        (utf16, Some("http://variable.invalid"), None, "http://variable.invalid"),
        (
            format!("\u{feff}{settings}").into(),
            Some("http://variable.invalid"),
            Some("--public-url=http://flag.invalid"),
            "http://flag.invalid",
        ),
    ] {
        let home = Arc::new(TempDir::new().unwrap());
        fs::create_dir(home.path().join("etc")).unwrap();
        fs::write(home.path().join("etc/waymark.toml"), file).unwrap();
        let mut command = waymark(home.path());
        command.args(["serve", "--config", "etc/waymark.toml"]).args(flag);
        command.envs(variable.map(|url| ("WAYMARK_PUBLIC_URL", url)));
        let server = Server::spawn(command, home);
        assert_eq!(
            (&server.ready["url"], &server.ready["admits"]),
            (&expected.into(), &"every space".into())
        );
        assert!(server.path("etc/data/service.key").exists());
    }
}

#[test]
fn a_private_address_with_a_public_indexer_gets_a_warning() {
    let home = Arc::new(TempDir::new().unwrap());
    // Nothing is sent to an indexer while the chain is empty.
    let mut child = waymark(home.path())
        .args(["serve", "--listen", "127.0.0.1:0", "--announce", "https://indexer.invalid"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    child.kill().unwrap();
    let log = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
    assert!(log.contains("WARN") && log.contains("private address"), "{log}");
}

#[test]
fn a_bad_setting_is_named_and_nothing_is_created() {
    let home = TempDir::new().unwrap();
    for (settings, reason) in [
        (&b"lisen = 'x'"[..], "`lisen` is not a setting"),
        (b"max-slices = 'many'", "`max-slices`: \"many\""),
        (b"open = 'perhaps'", "`open`"),
        (b"listen = ['a', 'b']", "found array"),
        (b"announce = ['cid.contact']", "http://"),
        (b"store = 'mysql://db'", "expected fjall:PATH"),
        (b"public-url = 'http://0.0.0.0:80'", "unspecified address"),
        (
            b"publish = '~/absent'",
            &format!("cannot publish {}", home.path().join("absent").display()),
        ),
        (b"peer = '/ip4/127.0.0.1/tcp/1'", "/p2p/ID"),
        (b"p2p-listen = '/ip4/127.0.0.1/udp/0/quic-v1'", "TCP multiaddr"),
        (b"indexer-patience = 0", "`indexer-patience`"),
        (b"origin = 'https://bucket.invalid/{cid}'", "{blobCID}"),
        (b"fetch-allow = 'localhost'", "IP address"),
        (b"did = 'waymark.invalid'", "did:web"),
        (b"\n\nopen =", "line 3"),
        (b"# caf\xe9", "save it as UTF-8"),
    ] {
        fs::write(home.path().join("bad.toml"), settings).unwrap();
        let arguments = ["serve", "--config", "bad.toml", "--listen", "127.0.0.1:0"];
        assert_fails(&waymark(home.path()).args(arguments).output().unwrap(), reason);
        assert_eq!(home.path().read_dir().unwrap().count(), 1, "{reason}");
    }
}

#[test]
fn exit_codes_and_json_errors_tell_failures_apart() {
    let server = Server::start(&["--max-blob-size", "1"]);
    fs::write(server.path("file"), "text").unwrap();
    let absent = Block::new(codec::RAW, "absent").cid().to_string();
    let stopped = Server::start(&[]).url.clone();
    for (arguments, code, name) in [
        (&["publish", "nothing"][..], 1, "Failed"),
        (&["find", &absent], 3, "NotFound"),
        (&["status", &absent], 3, "NotFound"),
        (&["get", &absent], 3, "NotFound"),
        (&["rm", &absent], 3, "UploadNotFound"),
        (&["entity", "show", &"0".repeat(26)], 3, "NotFound"),
        (&["publish", "file"], 4, "BlobSizeOutsideOfSupportedRange"),
        (&["ls", "--url", &stopped], 5, "Unavailable"),
    ] {
        let output = server.cli(&[arguments, &["--json"]].concat());
        let error: serde_json::Value = serde_json::from_slice(&output.stderr).unwrap();
        assert_eq!(
            (output.status.code(), error["error"]["name"].as_str()),
            (Some(code), Some(name)),
            "{error}"
        );
        assert!(output.stdout.is_empty());
    }
    assert_eq!(server.cli(&["status", &format!("{absent}/path")]).status.code(), Some(2));
}

#[test]
fn bash_completes_a_command() {
    let home = TempDir::new().unwrap();
    fs::write(
        home.path().join("script"),
        waymark(home.path()).args(["completions", "bash"]).output().unwrap().stdout,
    )
    .unwrap();
    let press_tab = "source ./script; COMP_WORDS=(waymark pub); COMP_CWORD=1; \
        _waymark waymark pub waymark; echo $COMPREPLY";
    let offered = std::process::Command::new("bash")
        .args(["-c", press_tab])
        .current_dir(home.path())
        .output()
        .unwrap();
    assert_eq!(offered.stdout, b"publish\n");
}

#[tokio::test]
async fn an_interrupted_publish_sends_no_finished_shard_again() {
    use std::os::unix::fs::MetadataExt;

    let server = Server::start(&[]);
    fs::create_dir(server.path("folder")).unwrap();
    (0..200).for_each(|number| {
        fs::write(server.path(&format!("folder/{number}")), format!("{number:500}")).unwrap()
    });
    let publish = ["publish", "folder", "--shard-size", "1000"];
    let mut first =
        waymark(server.home.path()).args(publish).args(["--url", &server.url]).spawn().unwrap();
    crate::harness::eventually(|| server.blob_files() > 5).await;
    first.kill().and_then(|()| first.wait()).unwrap();
    assert_eq!(server.chain().await, []);
    // A blob that is sent again is a new file.
    let inodes = || -> std::collections::HashSet<(std::path::PathBuf, u64)> {
        let shelves = (0..=255).map(|shelf| server.path(&format!("data/blobs/{shelf:02x}")));
        let files = shelves.flat_map(|shelf| shelf.read_dir().unwrap().flatten());
        files.map(|file| (file.path(), file.metadata().unwrap().ino())).collect()
    };
    let before = inodes();

    let root = server.cli_json(&publish)["root"].as_str().unwrap().to_owned();

    // The one shard that was on its way may have been stored and not yet recorded.
    assert!(before.len() >= 5 && before.difference(&inodes()).count() <= 1);
    assert_eq!(
        server.cli_json(&["find", &format!("ipfs://{root}/199")])["locations"][0]["length"],
        500
    );
}
