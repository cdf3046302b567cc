//! An address that IPFS clients will not dial is named wherever the operator looks.

use std::{
    fs::{self, File},
    sync::Arc,
};

use tempfile::TempDir;

use crate::harness::{SERVE, Server, http, waymark};

#[tokio::test]
async fn the_log_the_status_and_the_page_give_one_verdict() {
    for (url, name) in [
        ("http://waymark.example", Some("PlainHttp")),
        ("https://waymark.example/path", Some("PathDropped")),
        ("https://192.168.1.7", Some("PrivateAddress")),
        ("https://waymark.example", None),
        ("http://127.0.0.1:7470", None),
    ] {
        let home = Arc::new(TempDir::new().unwrap());
        let mut command = waymark(home.path());
        command.args(SERVE).args(["--open", "--public-url", url, "--log", "warn"]);
        command.stderr(File::create(home.path().join("log")).unwrap());
        let server = Server::spawn(command, home);
        fs::write(server.path("file"), "text").unwrap();
        let published = server.cli_json(&["publish", "file"]);
        let root = published["root"].as_str().unwrap();
        let page = async |query: &str| {
            let request = http().get(format!("{}/{query}", server.url));
            request.header("accept", "text/html").send().await.unwrap().text().await.unwrap()
        };

        let reach = &server.json("/status").await["retrieval"];
        assert_eq!(reach["name"].as_str(), name, "{url}");
        let message = reach["message"].as_str().unwrap();
        for command in [&["status"][..], &["status", root]] {
            assert_eq!(&server.cli_json(command)["retrieval"], reach);
            assert!(String::from_utf8(server.cli(command).stdout).unwrap().contains(message));
        }
        assert!(page("").await.contains(message));
        for alarm in
            [fs::read_to_string(server.path("log")).unwrap(), page(&format!("?q={root}")).await]
        {
            assert_eq!(alarm.contains(message), name.is_some(), "{alarm}");
        }
    }
}
