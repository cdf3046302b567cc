//! An API's URL, with `{url}`, `{timestamp}` and `{collection}`.

use percent_encoding::{
    AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode,
};

use super::MAX_COLLECTION_BYTES;
use crate::quote;

/// Archives take a URL in a path as it is, so only what no URL may hold is escaped.
const IN_PATH: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'`').add(b'{').add(b'}');
const IN_QUERY: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

#[derive(Debug, Clone)]
pub(super) struct Template(Vec<Piece>);

#[derive(Debug, Clone, PartialEq)]
enum Piece {
    Text(String),
    Url,
    Timestamp,
    Collection,
}

/// What a link says, by the template that it fits.
#[derive(Debug, Default)]
pub(super) struct Fit {
    pub(super) url: String,
    pub(super) timestamp: Option<String>,
    pub(super) collection: Option<String>,
}

impl Template {
    /// Without `{url}`, the URL goes where it is customary: in a `url` parameter for a query, or else at the end.
    /// A replay API, which is the `key` `rewritten` or `raw`, then has the time just before it.
    pub(super) fn parse(text: &str, key: &str) -> Result<Self, String> {
        let mut pieces = Vec::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('{') {
            let (name, after) = after.split_once('}').ok_or("has a { with no }")?;
            let variable = match name {
                "url" => Piece::Url,
                "timestamp" => Piece::Timestamp,
                "collection" => Piece::Collection,
                _ => {
                    return Err(format!(
                        "has {}; the variables are {{url}}, {{timestamp}} and {{collection}}",
                        quote(&format!("{{{name}}}"))
                    ));
                }
            };
            if pieces.iter().filter(|piece| **piece == variable).count() == 2 {
                return Err(format!("has {{{name}}} more than twice"));
            }
            pieces.extend([Piece::Text(before.to_owned()), variable]);
            rest = after;
        }
        pieces.push(Piece::Text(rest.to_owned()));
        if !pieces.contains(&Piece::Url) {
            let joint = match (key == "query", text.contains('?')) {
                _ if text.ends_with('=') => "",
                (true, true) if text.ends_with(['?', '&']) => "url=",
                (true, true) => "&url=",
                (true, false) => "?url=",
                _ if text.ends_with('/') => "",
                _ => "/",
            };
            pieces.push(Piece::Text(joint.to_owned()));
            let after_time = match key {
                _ if text.contains('?') || pieces.contains(&Piece::Timestamp) => None,
                "rewritten" => Some("/"),
                "raw" => Some("id_/"),
                _ => None,
            };
            if let Some(after_time) = after_time {
                pieces.extend([Piece::Timestamp, Piece::Text(after_time.to_owned())]);
            }
            pieces.push(Piece::Url);
        }
        let template = Self(pieces);
        let is_web = template.expand("x", "1", Some("x")).is_some_and(|sample| is_web_url(&sample))
            && text.contains("://");
        if is_web { Ok(template) } else { Err("must be an http or https URL".to_owned()) }
    }

    pub(super) fn needs_collection(&self) -> bool {
        self.0.contains(&Piece::Collection)
    }

    /// `None` if it needs a collection and has none.
    pub(super) fn expand(
        &self,
        url: &str,
        timestamp: &str,
        collection: Option<&str>,
    ) -> Option<String> {
        let mut link = String::new();
        let mut is_in_query = false;
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => {
                    link.push_str(text);
                    is_in_query |= text.contains('?');
                }
                Piece::Url => link
                    .extend(utf8_percent_encode(url, if is_in_query { IN_QUERY } else { IN_PATH })),
                Piece::Timestamp => link.push_str(timestamp),
                Piece::Collection => link.extend(utf8_percent_encode(collection?, IN_QUERY)),
            }
        }
        Some(link)
    }

    /// How much text comes before its first variable. Of two that fit a link, the longer is meant.
    pub(super) fn prefix_length(&self) -> usize {
        if let Some(Piece::Text(text)) = self.0.first() { without_scheme(text).len() } else { 0 }
    }

    /// Reads `link` back, whatever its scheme.
    pub(super) fn fit(&self, link: &str, is_collection: &dyn Fn(&str) -> bool) -> Option<Fit> {
        let [Piece::Text(prefix), rest @ ..] = &self.0[..] else { return None };
        let prefix = without_scheme(prefix);
        let link = without_scheme(link);
        let after = link
            .get(..prefix.len())
            .filter(|start| start.eq_ignore_ascii_case(prefix))
            .map(|_| &link[prefix.len()..])?;
        let mut fit = fit(rest, after, is_collection)?;
        if self
            .0
            .iter()
            .take_while(|piece| **piece != Piece::Url)
            .any(|piece| matches!(piece, Piece::Text(text) if text.contains('?')))
        {
            fit.url = percent_decode_str(&fit.url).decode_utf8_lossy().into_owned();
        }
        Some(fit)
    }
}

fn fit(pieces: &[Piece], link: &str, is_collection: &dyn Fn(&str) -> bool) -> Option<Fit> {
    match pieces {
        [] => link.is_empty().then(Fit::default),
        [Piece::Text(text), rest @ ..] => fit(rest, link.strip_prefix(text)?, is_collection),
        [Piece::Url, rest @ ..] => {
            let end = match rest {
                [Piece::Text(next), ..] if !next.is_empty() => link.rfind(next)?,
                _ => link.len(),
            };
            if end == 0 {
                return None;
            }
            Some(Fit { url: link[..end].to_owned(), ..fit(rest, &link[end..], is_collection)? })
        }
        [Piece::Timestamp, rest @ ..] => {
            let (digits, after) =
                link.split_at(link.bytes().take_while(u8::is_ascii_digit).count());
            // From a year alone to YYYYMMDDhhmmss.
            if !(4..=14).contains(&digits.len()) {
                return None;
            }
            // Replay pages add a modifier of their own, such as `im_` for an image.
            let after_modifier = || {
                if let [b'a'..=b'z', b'a'..=b'z', b'_', ..] = after.as_bytes() {
                    fit(rest, &after[3..], is_collection)
                } else {
                    None
                }
            };
            let found = fit(rest, after, is_collection).or_else(after_modifier)?;
            Some(Fit { timestamp: Some(digits.to_owned()), ..found })
        }
        [Piece::Collection, rest @ ..] => {
            let follows = if let [Piece::Text(next), ..] = rest { next.as_str() } else { "" };
            (1..=link.len().min(MAX_COLLECTION_BYTES)).find_map(|end| {
                let (id, after) =
                    link.split_at_checked(end).filter(|cut| cut.1.starts_with(follows))?;
                let id =
                    percent_decode_str(id).decode_utf8().ok().filter(|id| is_collection(id))?;
                Some(Fit { collection: Some(id.into_owned()), ..fit(rest, after, is_collection)? })
            })
        }
    }
}

pub(super) fn is_web_url(text: &str) -> bool {
    text.parse::<url::Url>().is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
}

fn without_scheme(link: &str) -> &str {
    link.split_once("://")
        .filter(|(scheme, _)| !scheme.contains('/'))
        .map_or(link, |(_, rest)| rest)
}
