//! The media types that `Accept` and `Content-Type` list.
//!
//! Weights are not read: a route picks its form by whether a type is listed at all.

use axum::http::{HeaderMap, HeaderName};
use mediatype::{MediaType, Name, Value};

use crate::api::{HTML, JSON};

/// The items of one header, in order. `None` is an item that names no media type.
pub(crate) struct MediaTypes<'a>(Vec<Option<MediaType<'a>>>);

impl<'a> MediaTypes<'a> {
    pub(crate) fn of(headers: &'a HeaderMap, name: HeaderName) -> Self {
        let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
        let items = lines.flat_map(|line| line.split(',')).map(str::trim);
        Self(items.filter(|item| !item.is_empty() && !item.starts_with(';')).map(parse).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any of `names` is listed. A wildcard matches only itself.
    pub(crate) fn has_any(&self, names: &[&str]) -> bool {
        self.first_of(names).is_some()
    }

    /// Whether this is the `Accept` of a browser that will show the answer as a page.
    pub(crate) fn is_browser(&self) -> bool {
        // Java's stock client asks for HTML too, and is told by its GIFs.
        self.first_of(&[HTML, JSON]) == Some(HTML) && !self.has_any(&["image/gif"])
    }

    /// The first item, in lower case and without parameters.
    pub(crate) fn first(&self) -> Option<String> {
        let first = self.0.first()?.as_ref()?;
        Some(first.essence().to_string().to_ascii_lowercase())
    }

    /// Whichever of `names` is listed first.
    pub(crate) fn first_of<'n>(&self, names: &[&'n str]) -> Option<&'n str> {
        let mut listed = self.0.iter().flatten();
        listed.find_map(|item| names.iter().copied().find(|name| is_named(item, name)))
    }

    /// A parameter of the first item that is `name`, as it was written.
    pub(crate) fn parameter(&self, name: &str, parameter: &str) -> Option<&'a str> {
        let item = self.0.iter().flatten().find(|item| is_named(item, name))?;
        let (_, value) = item.params.iter().find(|(key, _)| key.as_str() == parameter)?;
        Some(value.as_str())
    }
}

fn is_named(item: &MediaType<'_>, name: &str) -> bool {
    MediaType::parse(name).is_ok_and(|named| named == item.essence())
}

/// Clients send parameters that the grammar forbids, such as a bare URL. Such a one is dropped alone.
fn parse(item: &str) -> Option<MediaType<'_>> {
    if let Ok(media_type) = MediaType::parse(item) {
        return Some(media_type);
    }
    let (name, parameters) = item.split_once(';')?;
    let mut media_type = MediaType::parse(name).ok()?;
    let well_formed = parameters.split(';').filter_map(|parameter| {
        let (key, value) = parameter.trim().split_once('=')?;
        Name::new(key).zip(Value::new(value))
    });
    media_type.params = well_formed.collect();
    Some(media_type)
}

#[cfg(test)]
mod tests {
    use axum::http::header::ACCEPT;

    use super::*;
    use crate::api::{CAR, RAW};

    fn accept(lines: &[&str]) -> HeaderMap {
        lines.iter().map(|line| (ACCEPT, line.parse().unwrap())).collect()
    }

    #[test]
    fn a_type_is_found_whatever_stands_around_it() {
        for (lines, is_listed) in [
            (&["application/json"][..], true),
            (&["APPLICATION/Json ; q=0"], true),
            (&["text/html", "application/json"], true),
            (&["text/html, image/gif, *; q=.2,, application/json;"], true),
            (&["application/json ; profile=https://example.org/a"], true),
            (&["application/json; charset"], true),
            (&["text/plain; open=\", application/json"], true),
            (&["application/json+more", "application/jsonl", "*/*", "json"], false),
            (&["application/json more"], false),
            (&["text/plain; like=application/json"], false),
        ] {
            let headers = accept(lines);
            let listed = MediaTypes::of(&headers, ACCEPT);
            assert_eq!(listed.has_any(&["application/json"]), is_listed, "{lines:?}");
        }
    }

    #[test]
    fn nonsense_is_an_item_and_a_blank_is_not() {
        for (line, is_empty, first) in [
            ("", true, None),
            (" , ;q=1", true, None),
            ("nonsense, text/html", false, None),
            (", Image/SVG+xml; a=b", false, Some("image/svg+xml")),
        ] {
            let headers = accept(&[line]);
            let listed = MediaTypes::of(&headers, ACCEPT);
            assert_eq!(listed.is_empty(), is_empty, "{line}");
            assert_eq!(listed.first().as_deref(), first, "{line}");
        }
    }

    #[test]
    fn the_first_listed_wins_and_keeps_its_own_parameters() {
        let headers = accept(&[
            "text/html; dups=n",
            &format!("{CAR}; q=0.1; junk; dups=y, {RAW}, {CAR}; version=2"),
        ]);
        let listed = MediaTypes::of(&headers, ACCEPT);
        assert_eq!(listed.first_of(&[RAW, CAR]), Some(CAR));
        assert_eq!(listed.parameter(CAR, "dups"), Some("y"));
        assert_eq!(listed.parameter(CAR, "version"), None);
    }
}
