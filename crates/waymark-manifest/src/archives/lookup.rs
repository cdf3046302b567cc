//! From a page to its links in each archive, and back.

use std::{cell::Cell, cmp::Reverse, str::FromStr};

use jiff::{civil, tz::TimeZone};
use serde::Serialize;

use super::{Archive, Archives, Collections, template::Template};

/// A manifest can list any number of collections.
const MAX_LINKS: usize = 10_000;
/// Each link repeats the URL that was asked for, so their number alone is a poor bound.
const MAX_ANSWER_BYTES: usize = 16 << 20;
/// Parts of one link that are tried as a collection's id.
const MAX_TRIED_IDS: usize = 4096;

/// A time as archives write it: 4 to 14 digits of `YYYYMMDDhhmmss`, in UTC.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Timestamp(String);

/// Where one archive, or one of its collections, would have a page. A URL is `None` if it has no such API.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Links {
    /// The archive's id.
    pub archive: String,
    /// Its name.
    pub name: String,
    /// The page about it.
    pub about: String,
    /// The collection.
    pub collection: Option<String>,
    /// What a collection must match, if one is needed and none was given.
    pub collection_pattern: Option<String>,
    /// Whether one of its domain hints matches.
    pub hinted: bool,
    /// The capture, rewritten for a browser.
    pub replay: Option<String>,
    /// The capture as it was.
    pub raw: Option<String>,
    /// All captures.
    pub calendar: Option<String>,
    /// The Memento TimeGate.
    pub timegate: Option<String>,
    /// The Memento TimeMap.
    pub timemap: Option<String>,
    /// The CDX query.
    pub cdx: Option<String>,
}

/// What a replay link means.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Capture {
    /// The archive's id.
    pub archive: String,
    /// The collection.
    pub collection: Option<String>,
    /// The time, as the link has it.
    pub timestamp: Option<String>,
    /// The page.
    pub url: String,
    /// `raw`, `replay` or `calendar`.
    pub api: &'static str,
}

impl Links {
    fn size(&self) -> usize {
        let Self { replay, raw, calendar, timegate, timemap, cdx, collection, .. } = self;
        let optional =
            [replay, raw, calendar, timegate, timemap, cdx, collection, &self.collection_pattern];
        optional
            .into_iter()
            .flatten()
            .chain([&self.archive, &self.name, &self.about])
            .map(String::len)
            .sum()
    }
}

impl From<jiff::Timestamp> for Timestamp {
    fn from(time: jiff::Timestamp) -> Self {
        Self(time.strftime("%Y%m%d%H%M%S").to_string())
    }
}

impl FromStr for Timestamp {
    type Err = &'static str;

    /// Takes the digits, or an ISO 8601 date or time.
    fn from_str(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        let parsed = if text.bytes().all(|byte| byte.is_ascii_digit()) {
            let is_real = |rest: &str| {
                civil::DateTime::strptime("%Y%m%d%H%M%S", format!("{text}{rest}")).is_ok()
            };
            "00000101000000"
                .get(text.len()..)
                .filter(|rest| text.len() >= 4 && is_real(rest))
                .map(|_| Self(text.to_owned()))
        } else {
            let in_utc = || {
                TimeZone::UTC
                    .to_timestamp(text.parse().or_else(|_| format!("{text}-01").parse()).ok()?)
                    .ok()
            };
            text.parse()
                .ok()
                .or_else(in_utc)
                .filter(|time: &jiff::Timestamp| time.as_second() >= 0)
                .map(Self::from)
        };
        parsed.ok_or(
            "expected 4 to 14 digits of YYYYMMDDhhmmss, or a time such as 2019-06-01T12:00:00Z",
        )
    }
}

impl Archives {
    /// Each archive's links for `url`, those with the closest domain hint first. Without a
    /// `collection`, every listed one is given; with one, an archive whose collections lack it is left out.
    pub fn lookup(
        &self,
        url: &str,
        time: &Timestamp,
        collection: Option<&str>,
    ) -> Result<Vec<Links>, &'static str> {
        let url = url.trim().split('#').next().unwrap_or_default();
        let expected = "expected a URL, such as https://example.com/";
        if url.len() > 8192 {
            return Err(expected);
        }
        let parsed = url::Url::parse(url)
            .ok()
            .filter(url::Url::has_host)
            .or_else(|| format!("http://{url}").parse().ok());
        let host = parsed
            .and_then(|url| Some(format!(".{}", url.host_str()?.trim_end_matches('.'))))
            .ok_or(expected)?;
        let closeness = |archive: &Archive| {
            archive
                .domain_hints
                .iter()
                .filter(|hint| host.ends_with(&format!(".{hint}")))
                .map(String::len)
                .max()
        };
        let mut archives: Vec<_> =
            self.by_id.iter().map(|(id, archive)| (closeness(archive), id, archive)).collect();
        // The longest matching domain hint first, so that the bounds cut off the least likely.
        archives.sort_by_key(|(closeness, ..)| Reverse(*closeness));
        let links = archives.into_iter().flat_map(|(closeness, id, archive)| {
            let (collections, pattern): (Vec<Option<&str>>, _) =
                match (&archive.collections, collection) {
                    (Collections::None, _) => (vec![None], None),
                    (known, Some(wanted)) => {
                        (Vec::from_iter(known.contains(wanted).then_some(collection)), None)
                    }
                    (Collections::Listed(ids), None) => {
                        (ids.iter().map(|id| Some(id.as_str())).collect(), None)
                    }
                    (Collections::Pattern(pattern, _), None) => (vec![None], Some(pattern)),
                };
            collections.into_iter().map(move |collection| {
                let link = |template: &Option<Template>| {
                    template.as_ref()?.expand(url, &time.0, collection)
                };
                Links {
                    archive: id.clone(),
                    name: archive.name.clone(),
                    about: archive.about.clone(),
                    collection: collection.map(str::to_owned),
                    collection_pattern: pattern.cloned(),
                    hinted: closeness.is_some(),
                    replay: link(&archive.rewritten),
                    raw: link(&archive.raw),
                    calendar: link(&archive.calendar),
                    timegate: link(&archive.timegate),
                    timemap: link(&archive.timemap),
                    cdx: link(&archive.cdx),
                }
            })
        });
        let mut bytes = 0;
        let has_room = |links: &Links| {
            bytes += links.size();
            bytes <= MAX_ANSWER_BYTES
        };
        Ok(links.take(MAX_LINKS).take_while(has_room).collect())
    }

    /// Which archive, collection, time and page `link` is of.
    pub fn reverse(&self, link: &str) -> Option<Capture> {
        let tried = &Cell::new(0);
        let may_try = || tried.replace(tried.get() + 1) < MAX_TRIED_IDS;
        let archives = self.by_id.iter().take_while(|_| tried.get() <= MAX_TRIED_IDS);
        let candidates = archives.flat_map(|(id, archive)| {
            [("raw", &archive.raw), ("replay", &archive.rewritten), ("calendar", &archive.calendar)]
                .into_iter()
                .filter_map(move |(api, template)| {
                    let (template, fit) = template.as_ref().and_then(|template| {
                        Some((
                            template,
                            template.fit(link.trim(), &|id| {
                                may_try() && archive.collections.contains(id)
                            })?,
                        ))
                    })?;
                    Some((
                        template.prefix_length(),
                        Capture {
                            archive: id.clone(),
                            collection: fit.collection,
                            timestamp: fit.timestamp,
                            url: fit.url,
                            api,
                        },
                    ))
                })
        });
        candidates
            .min_by_key(|(prefix_length, _)| Reverse(*prefix_length))
            .map(|(_, capture)| capture)
    }
}
