//! One run of bytes from an origin, resumed where it broke and cut to what was asked for.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use bytes::{Buf, Bytes};
use reqwest::{Response, StatusCode, header};
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{sleep, timeout},
};

use crate::{FetchError, Fetcher, Target};

/// 200 ms, then a second. They are counted over the whole download, so a flaky origin cannot hold a slot.
const RETRIES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(200))
    .with_factor(5.0)
    .with_max_times(2);
/// An origin that drips bytes never falls silent, so it must also keep up this rate on average.
const MIN_BYTES_PER_SECOND: f64 = 64.0 * 1024.0;
/// Bounds what is read and dropped from an origin that ignores `Range`.
const MAX_SKIPPED_BYTES: u64 = 4 << 30;
/// No file is this long, and counting on from here cannot overflow.
const MAX_POSITION: u64 = 1 << 62;

/// A fetch under way. It holds one of the fetcher's slots until it is dropped.
#[derive(Debug)]
pub struct Download {
    fetcher: Fetcher,
    _slot: OwnedSemaphorePermit,
    target: Target,
    /// The next byte to hand out, and the one to stop before.
    position: u64,
    end: Option<u64>,
    /// The answer being read, and the position of its next byte.
    response: Option<(Response, u64)>,
    total_size: Option<u64>,
    honours_ranges: bool,
    retries: ExponentialBackoff,
    /// Time that the origin has left. Waiting for our own reader does not use it.
    allowance: Duration,
}

impl Fetcher {
    /// Starts reading at `offset`: exactly `length` bytes, or all that there are.
    pub async fn open(
        &self,
        target: Target,
        offset: u64,
        length: Option<u64>,
    ) -> Result<Download, FetchError> {
        let slot = timeout(self.settings.timeout, Arc::clone(&self.slots).acquire_owned()).await;
        let Ok(Ok(slot)) = slot else { return Err(FetchError::Busy) };
        Download::start(self.clone(), slot, target, offset, length).await
    }

    /// The size of what is at `target`. If the origin does not say, it is counted, up to `maximum`.
    pub async fn size(&self, target: Target, maximum: u64) -> Result<u64, FetchError> {
        // Not HEAD, which a URL signed for GET refuses.
        match self.open(target.clone(), 0, Some(1)).await.map(|download| download.total_size()) {
            Ok(Some(size)) => return Ok(size),
            Ok(None) | Err(FetchError::Truncated) => {}
            Err(error) => return Err(error),
        }
        let mut download = self.open(target, 0, None).await?;
        let mut size = 0;
        while let Some(chunk) = download.next().await? {
            size += chunk.len() as u64;
            if size > maximum {
                return Err(FetchError::TooLarge(maximum));
            }
        }
        Ok(size)
    }
}

impl Download {
    async fn start(
        fetcher: Fetcher,
        slot: OwnedSemaphorePermit,
        target: Target,
        offset: u64,
        length: Option<u64>,
    ) -> Result<Self, FetchError> {
        if offset.saturating_add(length.unwrap_or(0)) > MAX_POSITION {
            return Err(FetchError::Truncated);
        }
        let mut download = Self {
            allowance: fetcher.settings.timeout,
            fetcher,
            _slot: slot,
            target,
            position: offset,
            end: length.map(|length| offset + length),
            response: None,
            total_size: None,
            honours_ranges: false,
            retries: RETRIES.build(),
        };
        while !download.is_finished()
            && let Err(error) = download.request().await
        {
            download.recover(error).await?;
        }
        Ok(download)
    }

    /// The size of the whole resource, if the origin gave it.
    pub fn total_size(&self) -> Option<u64> {
        self.total_size
    }

    /// A header of the answer that is being read, if it is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.response.as_ref()?.0.headers().get(name)?.to_str().ok()
    }

    /// Whether the origin answered with just the range asked for.
    pub fn honours_ranges(&self) -> bool {
        self.honours_ranges
    }

    /// The next bytes, or `None` once all have come.
    pub async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        while !self.is_finished() {
            match self.read().await {
                Ok(bytes) if bytes.is_empty() => {}
                Ok(bytes) => return Ok(Some(bytes)),
                Err(error) => self.recover(error).await?,
            }
        }
        Ok(None)
    }

    /// All the remaining bytes, if there are at most `maximum`.
    pub async fn collect(mut self, maximum: u64) -> Result<Bytes, FetchError> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.next().await? {
            if (bytes.len() + chunk.len()) as u64 > maximum {
                return Err(FetchError::TooLarge(maximum));
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }

    fn is_finished(&self) -> bool {
        self.end == Some(self.position)
    }

    async fn recover(&mut self, error: FetchError) -> Result<(), FetchError> {
        if !error.is_passing() {
            return Err(error);
        }
        let delay = self.retries.next().ok_or(error)?;
        self.response = None;
        sleep(delay).await;
        Ok(())
    }

    async fn request(&mut self) -> Result<(), FetchError> {
        let last = self.end.map(|end| (end - 1).to_string());
        let range = (self.position > 0 || last.is_some())
            .then(|| format!("bytes={}-{}", self.position, last.unwrap_or_default()));
        let request = self.fetcher.get(&self.target, range.as_deref());
        let response =
            within(&mut self.allowance, self.fetcher.settings.timeout, request).await??;

        self.honours_ranges = response.status() == StatusCode::PARTIAL_CONTENT;
        let (start, total_size) = if self.honours_ranges {
            content_range(&response)
                .filter(|range| range.0 <= self.position)
                .ok_or(FetchError::Protocol("it answered with another range"))?
        } else {
            (0, response.content_length())
        };
        if self.position - start > MAX_SKIPPED_BYTES {
            return Err(FetchError::Protocol("it ignores Range, and the bytes lie too far in"));
        }
        self.total_size = total_size;
        self.end = self.end.or(total_size.filter(|&size| size >= self.position));
        self.response = Some((response, start));
        Ok(())
    }

    /// The wanted part of the next chunk, which may be none of it.
    async fn read(&mut self) -> Result<Bytes, FetchError> {
        let Some((response, at)) = &mut self.response else {
            self.request().await?;
            return Ok(Bytes::new());
        };
        let chunk =
            within(&mut self.allowance, self.fetcher.settings.timeout, response.chunk()).await?;
        let mut bytes = match chunk {
            Ok(Some(bytes)) => bytes,
            Ok(None) if self.end.is_none() && *at >= self.position => {
                self.end = Some(self.position);
                return Ok(Bytes::new());
            }
            Ok(None) | Err(_) => return Err(FetchError::Truncated),
        };
        let length = bytes.len() as u64;
        self.allowance += Duration::from_secs_f64(length as f64 / MIN_BYTES_PER_SECOND);
        bytes.advance(self.position.saturating_sub(*at).min(length) as usize);
        bytes.truncate(self.end.map_or(length, |end| (end - self.position).min(length)) as usize);
        *at += length;
        self.position += bytes.len() as u64;
        Ok(bytes)
    }
}

async fn within<T>(
    allowance: &mut Duration,
    silence: Duration,
    waiting: impl Future<Output = T>,
) -> Result<T, FetchError> {
    let started = Instant::now();
    let outcome = timeout(silence.min(*allowance), waiting).await;
    *allowance = allowance.saturating_sub(started.elapsed());
    outcome.map_err(|_| FetchError::Timeout)
}

/// The first byte and the total size in `bytes first-last/total`.
fn content_range(response: &Response) -> Option<(u64, Option<u64>)> {
    let (first, rest) = response
        .headers()
        .get(header::CONTENT_RANGE)?
        .to_str()
        .ok()?
        .strip_prefix("bytes ")?
        .split_once('-')?;
    Some((first.parse().ok()?, rest.split_once('/')?.1.parse().ok()))
}
