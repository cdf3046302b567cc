//! Requests to an indexer, whose answers are bounded and never trusted.

use std::time::Duration;

use reqwest::{Response, StatusCode, header};
use serde_json::Value;
use url::Url;
use waymark_block::Cid;
use waymark_fetch::root_cause;

use crate::{Fault, identity::join};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// A popular multihash has many providers.
const MAX_ANSWER_BYTES: usize = 16 << 20;

/// A base URL that answers in JSON.
pub(super) struct Endpoint {
    url: Url,
    client: reqwest::Client,
}

pub(super) struct Answer {
    /// Null if there is no such thing.
    pub(super) json: Value,
    /// For how many seconds a cache has kept it, if it came from one.
    pub(super) age: Option<i64>,
}

/// Why there is no answer.
pub(super) struct Unanswered {
    pub(super) cause: String,
    /// Whether the server is up and has no such route, so that asking again soon is useless.
    pub(super) is_lasting: bool,
}

impl Endpoint {
    pub(super) fn new(url: &Url) -> Result<Self, Fault> {
        Ok(Self { url: url.clone(), client: client(url)? })
    }

    pub(super) async fn get(&self, path: &str) -> Result<Answer, Unanswered> {
        let request = self.client.get(join(&self.url, path));
        let mut response = request.header(header::ACCEPT, "application/json").send().await?;
        let age = response.headers().get(header::AGE);
        let age = age.and_then(|age| age.to_str().ok()?.parse::<u32>().ok()).map(i64::from);
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NO_CONTENT | StatusCode::NOT_FOUND => {
                return Ok(Answer { json: Value::Null, age });
            }
            status => {
                let is_passing =
                    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
                return Err(Unanswered { cause: excerpt(response).await, is_lasting: !is_passing });
            }
        }
        let mut body = Vec::new();
        while body.len() <= MAX_ANSWER_BYTES
            && let Some(chunk) = response.chunk().await?
        {
            body.extend_from_slice(&chunk);
        }
        match serde_json::from_slice(&body) {
            Ok(json) => Ok(Answer { json, age }),
            Err(_) => Err(Unanswered { cause: "its answer is not JSON".into(), is_lasting: true }),
        }
    }
}

impl From<reqwest::Error> for Unanswered {
    fn from(error: reqwest::Error) -> Self {
        // The URL may hold a token.
        Self { cause: root_cause(&error.without_url()).to_string(), is_lasting: false }
    }
}

/// A client for one of an indexer's URLs.
pub(super) fn client(url: &Url) -> Result<reqwest::Client, Fault> {
    waymark_fetch::client_for(url)
        .redirect(reqwest::redirect::Policy::none())
        .timeout(REQUEST_TIMEOUT)
        .build()
        .map_err(Fault::new)
}

/// The status of an error answer, and how its body starts.
pub(super) async fn excerpt(mut response: Response) -> String {
    let start = response.chunk().await.ok().flatten().unwrap_or_default();
    format!(
        "{} {:?}",
        response.status(),
        String::from_utf8_lossy(&start[..start.len().min(200)]).trim()
    )
}

pub(super) fn cid_in(value: &Value) -> Option<Cid> {
    // Base58 takes quadratic time, so the text is bounded before it is parsed.
    value.as_str().filter(|text| text.len() < 128)?.parse().ok()
}

/// An indexer's error, if `value` is one. A long one loses its middle, since the cause comes last.
pub(super) fn error_in(value: &Value) -> Option<String> {
    const KEPT_AT_EACH_END: usize = 250;
    let text = value.as_str().filter(|text| !text.is_empty())?;
    match text.char_indices().nth_back(KEPT_AT_EACH_END) {
        Some((end, _)) if text[..end].chars().count() > KEPT_AT_EACH_END => {
            Some(format!("{text:.KEPT_AT_EACH_END$}…{}", &text[end..]))
        }
        _ => Some(text.to_owned()),
    }
}
