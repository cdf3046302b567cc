//! A server that is not trusted to be well: a service's public face, or an indexer.

use std::time::Duration;

use reqwest::{RequestBuilder, Response, StatusCode, header};
use serde::de::DeserializeOwned;
use url::Url;
use waymark_fetch::root_cause;

use crate::{Error, Result, reads::bounded};

/// A popular multihash has many providers.
const MAX_ANSWER_BYTES: usize = 16 << 20;
const TIMEOUT: Duration = Duration::from_secs(30);

/// A failure is a phrase for a person, such as "it answers 502 Bad Gateway".
pub(crate) type Checked<T> = std::result::Result<T, String>;

pub(crate) struct Peer {
    http: reqwest::Client,
    pub(crate) base: String,
}

/// A JSON answer, which a cache may have kept.
pub(crate) struct Answer<T> {
    /// `None` for a 404.
    pub(crate) value: Option<T>,
    /// For how many seconds a cache has had it, if it came from one.
    pub(crate) age: Option<u64>,
}

impl Peer {
    pub(crate) fn at(url: &Url) -> Result<Self> {
        Ok(Self {
            http: waymark_fetch::client_for(url).timeout(TIMEOUT).build()?,
            base: url.as_str().trim_end_matches('/').to_owned(),
        })
    }

    pub(crate) async fn get(&self, path: &str) -> Checked<Response> {
        send(self.request(path)).await
    }

    pub(crate) async fn get_as(&self, user_agent: &str, path: &str) -> Checked<Response> {
        send(self.request(path).header(header::USER_AGENT, user_agent)).await
    }

    pub(crate) async fn json<T: DeserializeOwned>(&self, path: &str) -> Checked<Answer<T>> {
        let response = send(self.request(path).header(header::ACCEPT, "application/json")).await?;
        let age = response.headers().get(header::AGE);
        let age = age.and_then(|age| age.to_str().ok()?.parse().ok());
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(Answer { value: None, age });
        }
        match serde_json::from_slice(&body(response).await?) {
            Ok(value) => Ok(Answer { value: Some(value), age }),
            Err(_) => Err("its answer is not JSON".to_owned()),
        }
    }

    fn request(&self, path: &str) -> RequestBuilder {
        self.http.get(format!("{}{path}", self.base))
    }
}

/// The body of a 200.
pub(crate) async fn body(response: Response) -> Checked<bytes::Bytes> {
    bounded(expect_ok(response)?, MAX_ANSWER_BYTES).await.map_err(plainly)
}

pub(crate) fn expect_ok(response: Response) -> Checked<Response> {
    if response.status() == StatusCode::OK {
        Ok(response)
    } else {
        Err(format!("it answers {}", response.status()))
    }
}

pub(crate) fn plainly(error: Error) -> String {
    match error {
        Error::Protocol(cause) => cause,
        other => describe(&other),
    }
}

async fn send(request: RequestBuilder) -> Checked<Response> {
    request.send().await.map_err(|error| describe(&error))
}

fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let cause = root_cause(error);
    match waymark_fetch::tls_advice(error) {
        Some(advice) => format!("{cause} ({advice})"),
        None => cause.to_string(),
    }
}
