//! A bare HTTP/1.1 client. It shares the machine with what it measures, so it does little.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

pub(crate) const IN_FLIGHT: usize = 32;

/// A request's bytes, and the status that it must get.
pub(crate) struct Request(Vec<u8>, u16);

impl Request {
    pub(crate) fn get(path: &str, status: u16) -> Self {
        Self(format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n").into(), status)
    }

    pub(crate) fn post(message: &[u8]) -> Self {
        let head = "POST / HTTP/1.1\r\nhost: localhost\r\n\
                    accept: application/vnd.ipld.car\r\n\
                    content-type: application/vnd.ipld.car";
        Self(
            [format!("{head}\r\ncontent-length: {}\r\n\r\n", message.len()).as_bytes(), message]
                .concat(),
            200,
        )
    }
}

pub(crate) struct Connection(TcpStream, Vec<u8>);

impl Connection {
    pub(crate) async fn open(url: &str) -> Result<Self> {
        let socket = TcpStream::connect(url.trim_start_matches("http://")).await?;
        socket.set_nodelay(true)?;
        Ok(Self(socket, Vec::with_capacity(8192)))
    }

    /// Returns the answer's body.
    pub(crate) async fn send(&mut self, Request(bytes, status): &Request) -> Result<&[u8]> {
        self.0.write_all(bytes).await?;
        self.1.clear();
        loop {
            ensure!(self.0.read_buf(&mut self.1).await? > 0, "the connection closed");
            let mut headers = [httparse::EMPTY_HEADER; 24];
            let mut answer = httparse::Response::new(&mut headers);
            let httparse::Status::Complete(start) = answer.parse(&self.1)? else { continue };
            let length = answer
                .headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case("content-length"));
            let length: usize =
                str::from_utf8(length.context("no content-length")?.value)?.parse()?;
            if self.1.len() >= start + length {
                ensure!(answer.code == Some(*status), "{}", String::from_utf8_lossy(&self.1));
                return Ok(&self.1[start..]);
            }
        }
    }
}

/// Sends each request once, as fast as they are answered, and returns how many went in a second.
pub(crate) async fn flood(
    urls: &[&str],
    requests: &[Request],
    take: impl Fn(&[u8]),
) -> Result<f64> {
    let connections =
        try_join_all(urls.iter().cycle().take(IN_FLIGHT).map(|url| Connection::open(url))).await?;
    let next = Cell::new(0);
    let started = Instant::now();
    try_join_all(connections.into_iter().map(async |mut connection| {
        while let Some(request) = requests.get(next.replace(next.get() + 1)) {
            take(connection.send(request).await?);
        }
        anyhow::Ok(())
    }))
    .await?;
    Ok(requests.len() as f64 / started.elapsed().as_secs_f64())
}

/// Sends `rate` requests a second until they run out or `stop` is set. Each is timed from when it
/// was due, so a stall counts against every request that it holds up.
pub(crate) async fn paced(
    url: &str,
    requests: &[Request],
    rate: f64,
    stop: &Cell<bool>,
) -> Result<Vec<Duration>> {
    let connections = try_join_all((0..IN_FLIGHT).map(|_| Connection::open(url))).await?;
    let next = Cell::new(0);
    let started = tokio::time::Instant::now();
    let times = try_join_all(connections.into_iter().map(async |mut connection| {
        let mut times = Vec::new();
        while let Some(request) = requests.get(next.get())
            && !stop.get()
        {
            let due = started + Duration::from_secs_f64(next.replace(next.get() + 1) as f64 / rate);
            if due > tokio::time::Instant::now() {
                tokio::time::sleep_until(due).await;
            }
            connection.send(request).await?;
            times.push(due.elapsed());
        }
        anyhow::Ok(times)
    }));
    Ok(times.await?.concat())
}
