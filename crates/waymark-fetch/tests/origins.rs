//! The fetcher against scripted servers on loopback.
#![allow(clippy::unwrap_used)]

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};
use waymark_fetch::{AddressRule, FetchError, FetchSettings, Fetcher, Target};

const WHOLE: &str = "200 OK\r\ncontent-length: 10\r\n\r\n0123456789";
const UNSIZED: &str = "200 OK\r\n\r\n0123456789";
const CUT: &str = "200 OK\r\ncontent-length: 10\r\n\r\n0123";

struct Origin {
    target: Target,
    requests: Arc<Mutex<Vec<String>>>,
}

/// Gives each request the next answer. A `~` in an answer is a pause.
async fn origin(host: &str, answers: &[&str]) -> Origin {
    let listener = TcpListener::bind((host, 0)).await.unwrap();
    let target = Target::from(
        format!("http://{}/blob", listener.local_addr().unwrap()).parse::<url::Url>().unwrap(),
    );
    let requests = Arc::new(Mutex::new(Vec::new()));
    let (seen, answers): (_, Vec<String>) =
        (requests.clone(), answers.iter().map(|answer| format!("HTTP/1.0 {answer}")).collect());
    tokio::spawn(async move {
        for answer in answers {
            let (mut connection, mut request) = (listener.accept().await.unwrap().0, vec![0; 4096]);
            let length = connection.read(&mut request).await.unwrap();
            seen.lock().unwrap().push(String::from_utf8_lossy(&request[..length]).into_owned());
            for (position, part) in answer.split('~').enumerate() {
                tokio::time::sleep(Duration::from_millis(if position == 0 { 0 } else { 300 }))
                    .await;
                _ = connection.write_all(part.as_bytes()).await;
            }
        }
    });
    Origin { target, requests }
}

fn fetcher(change: impl FnOnce(&mut FetchSettings)) -> Fetcher {
    let mut settings = FetchSettings::default();
    settings.addresses = AddressRule(vec!["127.0.0.1/32".parse().unwrap()]);
    change(&mut settings);
    Fetcher::new(settings).unwrap()
}

async fn fetch(origin: &Origin, offset: u64, length: Option<u64>) -> Result<String, FetchError> {
    let bytes =
        fetcher(|_| {}).open(origin.target.clone(), offset, length).await?.collect(10).await?;
    Ok(String::from_utf8(bytes.into()).unwrap())
}

fn redirect_to(origin: &Origin) -> String {
    format!("307 Moved\r\nlocation: {}\r\n\r\n", origin.target.url)
}

#[tokio::test]
async fn a_range_is_the_same_whether_or_not_the_origin_honours_it() {
    for answer in [
        "206 Partial\r\ncontent-range: bytes 3-6/10\r\n\r\n3456",
        "206 Partial\r\ncontent-range: bytes 2-9/*\r\n\r\n23456789",
        WHOLE,
        UNSIZED,
    ] {
        let origin = origin("127.0.0.1", &[answer]).await;
        assert_eq!(fetch(&origin, 3, Some(4)).await.unwrap(), "3456");
        assert!(origin.requests.lock().unwrap()[0].contains("range: bytes=3-6"));
    }
    let later =
        origin("127.0.0.1", &["206 Partial\r\ncontent-range: bytes 4-7/10\r\n\r\n4567"]).await;
    assert!(matches!(fetch(&later, 3, Some(4)).await, Err(FetchError::Protocol(_))));
}

#[tokio::test]
async fn passing_faults_are_retried_from_where_they_broke_and_others_are_not() {
    let flaky = origin("127.0.0.1", &["503 Busy\r\n\r\n", CUT, WHOLE]).await;
    assert_eq!(fetch(&flaky, 0, None).await.unwrap(), "0123456789");
    assert!(flaky.requests.lock().unwrap()[2].contains("range: bytes=4-9"));

    let broken = origin("127.0.0.1", &[CUT, CUT, CUT, WHOLE]).await;
    assert!(matches!(fetch(&broken, 0, None).await, Err(FetchError::Truncated)));
    let absent = origin("127.0.0.1", &["404 No\r\n\r\n", WHOLE]).await;
    assert!(matches!(fetch(&absent, 0, None).await, Err(FetchError::Status(404, _))));
}

#[tokio::test]
async fn an_unlisted_address_is_never_dialled_by_literal_or_name() {
    let mut origin = origin("127.0.0.1", &[WHOLE]).await;
    let strict = fetcher(|settings| settings.addresses = AddressRule::default());
    for host in ["127.0.0.1", "localhost"] {
        origin.target.url.set_host(Some(host)).unwrap();
        let opened = strict.open(origin.target.clone(), 0, None).await;
        assert!(matches!(opened, Err(FetchError::Forbidden(_))), "{host}");
    }
    assert_eq!(origin.requests.lock().unwrap().len(), 0);
    assert_eq!(fetch(&origin, 0, None).await.unwrap(), "0123456789");
}

#[tokio::test]
async fn a_redirect_to_another_scheme_is_not_followed() {
    let to_file = origin("127.0.0.1", &["302 Found\r\nlocation: ftp://127.0.0.1/\r\n\r\n"]).await;
    assert!(matches!(fetch(&to_file, 0, None).await, Err(FetchError::Forbidden(_))));
}

// It needs a listed and an unlisted address at once, and macOS has only 127.0.0.1.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_unlisted_address_is_never_dialled_by_redirect() {
    let unlisted = origin("127.0.0.2", &[WHOLE]).await;
    let redirecting = origin("127.0.0.1", &[&redirect_to(&unlisted)]).await;
    for origin in [&unlisted, &redirecting] {
        assert!(matches!(fetch(origin, 0, None).await, Err(FetchError::Forbidden(_))));
    }
    assert_eq!(unlisted.requests.lock().unwrap().len(), 0);
}

#[tokio::test]
async fn a_credential_stays_with_its_origin_and_redirects_end() {
    let second = origin("127.0.0.1", &[WHOLE]).await;
    let mut first = origin("127.0.0.1", &[&redirect_to(&second)]).await;
    first.target.credential = Some(("x-proof", "secret".to_owned()));
    fetch(&first, 0, None).await.unwrap();
    assert_eq!(
        [first, second].map(|origin| origin.requests.lock().unwrap()[0].contains("secret")),
        [true, false]
    );

    let endless = origin("127.0.0.1", &["302 Found\r\nlocation: /blob\r\n\r\n"; 7]).await;
    assert!(matches!(fetch(&endless, 0, None).await, Err(FetchError::Protocol(_))));
}

#[tokio::test]
async fn size_time_and_concurrency_are_capped() {
    let unsized_twice = || origin("127.0.0.1", &[UNSIZED, UNSIZED]);
    assert_eq!(fetcher(|_| {}).size(unsized_twice().await.target, 10).await.unwrap(), 10);
    assert!(matches!(
        fetcher(|_| {}).size(unsized_twice().await.target, 9).await,
        Err(FetchError::TooLarge(9))
    ));

    let tight =
        fetcher(|settings| (settings.timeout, settings.concurrency) = (Duration::from_secs(2), 1));
    // Never silent for as long as the timeout, but far below the minimum rate.
    let dripping = origin("127.0.0.1", &[&format!("200 OK\r\n\r\n{}", "x~".repeat(40))]).await;
    let download = tight.open(dripping.target.clone(), 0, None).await.unwrap();
    assert!(matches!(tight.open(dripping.target, 0, None).await, Err(FetchError::Busy)));
    assert!(matches!(download.collect(100).await, Err(FetchError::Timeout)));
}
