//! A site's [`_redirects` file](https://specs.ipfs.tech/http-gateways/web-redirects-file/). No IO.

use std::{collections::HashSet, fmt::Display};

use axum::http::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use url::form_urlencoded;
use waymark_manifest::text;
use waymark_service::RefusalName;

use crate::reply::Problem;

pub(super) const FILE: &str = "_redirects";
pub(super) const MAX_BYTES: usize = 64 << 10;
/// A rule may repeat a placeholder thousands of times, and a request chooses how long it is.
const MAX_TARGET_BYTES: usize = 8 << 10;
const STATUSES: [u16; 9] = [200, 301, 302, 303, 307, 308, 404, 410, 451];
const SCHEMES: [&str; 4] = ["http://", "https://", "ipfs://", "ipns://"];
const SPLAT: &str = "splat";

/// What is escaped in a rule's own text, in a request's text that goes into a path, and into a query.
const IN_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');
const IN_PATH: &AsciiSet = &IN_URL.add(b'%').add(b'?').add(b'#');
const IN_QUERY: &AsciiSet = &IN_PATH.add(b'&').add(b'=').add(b'+').add(b';');

#[derive(Default)]
pub(super) struct Rules(Vec<Rule>);

/// What to do about a path that the site lacks.
#[derive(Debug, PartialEq)]
pub(super) enum Outcome {
    /// Send the client to this URL.
    Redirect(StatusCode, String),
    /// Answer with this path of the same site, which is decoded.
    Rewrite(StatusCode, String),
}

struct Rule {
    line: usize,
    from: Vec<Segment>,
    /// If `from` ends in `*`, what is between its last slash and that.
    before_splat: Option<String>,
    to: String,
    status: StatusCode,
}

enum Segment {
    Literal(String),
    Placeholder(String),
}

/// The text that each placeholder matched, by its name.
type Captures<'a> = Vec<(&'a str, String)>;

pub(super) fn invalid(reason: impl Display) -> Problem {
    let message = format!("the site's {FILE} cannot be used: {reason}");
    Problem::new(StatusCode::INTERNAL_SERVER_ERROR, RefusalName::InvalidRedirects, message)
}

impl Rules {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Problem> {
        if bytes.len() > MAX_BYTES {
            return Err(invalid(format_args!("it has over {MAX_BYTES} bytes")));
        }
        // Text in another encoding does no harm in a comment.
        let text = text::decode(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes).into());
        let mut rules = Vec::new();
        for (text, line) in text.lines().flat_map(|line| line.split('\r')).zip(1..) {
            let text = text.trim();
            if !text.is_empty() && !text.starts_with('#') {
                let rule = Rule::parse(line, text);
                rules.push(rule.map_err(|reason| invalid(format_args!("line {line}: {reason}")))?);
            }
        }
        Ok(Self(rules))
    }

    /// What the first rule that matches says. `path` is decoded, and `query` is as it was sent.
    pub(super) fn apply(
        &self,
        path: &[String],
        query: Option<&str>,
    ) -> Result<Option<Outcome>, Problem> {
        let first = self.0.iter().find_map(|rule| Some((rule, rule.captures(path)?)));
        let Some((rule, captures)) = first else { return Ok(None) };
        let target = rule.target(&captures)?;
        if rule.status.is_redirection() {
            let location = with_query(&target, query.unwrap_or_default());
            return Ok(Some(Outcome::Redirect(rule.status, location)));
        }
        if !target.starts_with('/') {
            return Err(invalid(format_args!(
                "line {}: status {} needs a path of this site, and \"{:.200}\" is not one",
                rule.line,
                rule.status.as_u16(),
                rule.to
            )));
        }
        let path = target.split(['?', '#']).next().unwrap_or_default();
        Ok(Some(Outcome::Rewrite(rule.status, decode(path))))
    }
}

impl Rule {
    fn parse(line: usize, text: &str) -> Result<Self, String> {
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err("it is not UTF-8 text; save the file as UTF-8".to_owned());
        }
        let (from, to, status) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [from, to] => (from, to, StatusCode::MOVED_PERMANENTLY),
            [from, to, status] => (from, to, parse_status(status)?),
            _ => return Err(format!("\"{text:.200}\" must be FROM TO, or FROM TO STATUS")),
        };
        let lower = to.to_ascii_lowercase();
        if !to.starts_with('/') && !SCHEMES.iter().any(|scheme| lower.starts_with(scheme)) {
            return Err(format!("\"{to:.200}\" must start with /, {}", SCHEMES.join(", ")));
        }
        let (from, before_splat) =
            parse_from(from).map_err(|reason| format!("\"{from:.200}\" {reason}"))?;
        let to = utf8_percent_encode(to, IN_URL).to_string();
        Ok(Self { line, from, before_splat, to, status })
    }

    fn captures(&self, path: &[String]) -> Option<Captures<'_>> {
        let (start, rest) = path.split_at_checked(self.from.len())?;
        let pairs = || self.from.iter().zip(start);
        if pairs().any(|pair| matches!(pair, (Segment::Literal(text), name) if text != name)) {
            return None;
        }
        let next = rest.first().map_or("", String::as_str);
        let mut captures = match &self.before_splat {
            Some(before) if next.starts_with(before) => {
                vec![(SPLAT, rest.join("/").split_off(before.len()))]
            }
            None if rest.is_empty() => Vec::new(),
            _ => return None,
        };
        for (segment, value) in pairs() {
            if let Segment::Placeholder(name) = segment {
                captures.push((name, value.clone()));
            }
        }
        Some(captures)
    }

    /// `to`, filled in one pass, so that a request's text is never taken for a placeholder.
    fn target(&self, captures: &Captures<'_>) -> Result<String, Problem> {
        let query_start = self.to.find('?').unwrap_or(usize::MAX);
        let mut target = String::new();
        let mut rest = self.to.as_str();
        while let Some((text, after)) = rest.split_once(':') {
            target.push_str(text);
            rest = after;
            let candidates = captures.iter().filter(|(name, _)| after.starts_with(name));
            let Some((name, value)) = candidates.max_by_key(|(name, _)| name.len()) else {
                target.push(':');
                continue;
            };
            let is_in_query = self.to.len() - after.len() > query_start;
            target.extend(utf8_percent_encode(value, if is_in_query { IN_QUERY } else { IN_PATH }));
            rest = &after[name.len()..];
            if target.len() > MAX_TARGET_BYTES {
                let message = format!(
                    "line {} of {FILE} makes over {MAX_TARGET_BYTES} bytes of this path",
                    self.line
                );
                return Err(Problem::bad_request(RefusalName::InvalidPath, message));
            }
        }
        target.push_str(rest);
        // Two slashes would name a host, which only the rule itself may do.
        if target.starts_with("//") && !self.to.starts_with("//") {
            return Ok(format!("/{}", target.trim_start_matches('/')));
        }
        Ok(target)
    }
}

fn parse_status(text: &str) -> Result<StatusCode, String> {
    if text.ends_with('!') {
        return Err(format!("\"{text:.20}\" is forced, but a file always wins; leave out the !"));
    }
    let status = text.parse::<StatusCode>().ok();
    status
        .filter(|status| STATUSES.contains(&status.as_u16()))
        .ok_or_else(|| format!("the status \"{text:.20}\" must be one of {STATUSES:?}"))
}

fn parse_from(text: &str) -> Result<(Vec<Segment>, Option<String>), String> {
    if !text.starts_with('/') {
        return Err("must start with /".to_owned());
    }
    if text.strip_suffix('*').unwrap_or(text).contains('*') {
        return Err("may have only one *, at its end".to_owned());
    }
    let (fixed, before_splat) = match text.strip_suffix('*').and_then(|text| text.rsplit_once('/'))
    {
        Some((fixed, before)) => (fixed, Some(decode(before))),
        None => (text, None),
    };
    let mut names = HashSet::<&str>::from_iter(before_splat.is_some().then_some(SPLAT));
    let mut segments = Vec::new();
    for segment in fixed.split('/').filter(|segment| !segment.is_empty()) {
        segments.push(match segment.strip_prefix(':') {
            Some("") | None => Segment::Literal(decode(segment)),
            Some(name) if names.insert(name) => Segment::Placeholder(name.to_owned()),
            Some(name) => return Err(format!("has the placeholder :{name:.50} twice")),
        });
    }
    Ok((segments, before_splat))
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Adds a request's `query` to `url`, in place of any parameters of the same names.
fn with_query(url: &str, query: &str) -> String {
    if query.is_empty() {
        return url.to_owned();
    }
    let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
    let (path, own) = url.split_once('?').unwrap_or((url, ""));
    let name_of = |pair: &str| {
        form_urlencoded::parse(pair.as_bytes()).next().map(|(name, _)| name.into_owned())
    };
    let given: HashSet<String> = query.split('&').filter_map(name_of).collect();
    let is_kept = |pair: &&str| name_of(pair).is_some_and(|name| !given.contains(&name));
    let pairs: Vec<&str> = own.split('&').filter(is_kept).chain([query]).collect();
    format!("{path}?{}{fragment}", pairs.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The status and the target, or the error.
    fn answer(file: impl AsRef<[u8]>, request: &str) -> String {
        let (path, query) = request.split_once('?').unwrap_or((request, ""));
        let path = crate::gateway::segments_of(&decode(path)).unwrap();
        match Rules::parse(file.as_ref()).and_then(|rules| rules.apply(&path, Some(query))) {
            Ok(Some(Outcome::Redirect(status, target) | Outcome::Rewrite(status, target))) => {
                format!("{} {target}", status.as_u16())
            }
            Ok(None) => "none".to_owned(),
            Err(problem) => format!("{} {problem}", problem.status.as_u16()),
        }
    }

    fn rule_padded_to(length: usize) -> Vec<u8> {
        let mut file = b"/a /b".to_vec();
        file.resize(length, b' ');
        file
    }

    #[test]
    fn placeholders_and_splats_are_filled_in() {
        for (file, request, expected) in [
            ("/a/:id/:id2 /:id2/:id/:id.html", "/a/x/y/", "301 /y/x/x.html"),
            ("/a/:id /b", "/a/x/y", "none"),
            ("/a/:id /b", "/a", "none"),
            ("/a/* /b/:splat 302", "/a/x/y", "302 /b/x/y"),
            ("/a/* /b/:splat", "/a", "301 /b/"),
            ("/a/* /b/:splat", "/ab", "none"),
            ("/v* /version/:splat", "/v2/x", "301 /version/2/x"),
            ("/:a https://b.example:8443/:a", "/x", "301 https://b.example:8443/x"),
            ("/caf%C3%A9 /thé", "/café", "301 /th%C3%A9"),
            ("/* /a%20b/:splat.html?x#y 200", "/100%25", "200 /a b/100%.html"),
            ("/a /first 404\n/a /second", "/a", "404 /first"),
            ("/A /b", "/a", "none"),
        ] {
            assert_eq!(answer(file, request), expected, "{file}");
        }
    }

    #[test]
    fn a_requests_text_stays_text() {
        for (file, request, expected) in [
            ("/:a/:b /:a/:b", "/:b/x", "301 /:b/x"),
            ("/a/* /:splat", "/a//b.example", "301 /b.example"),
            ("/a* /:splat", "/a/b.example", "301 /b.example"),
            ("/a/* /:splat", "/a/%5Cb.example", "301 /%5Cb.example"),
            ("/:a /b/:a", "/x%0D%0Ay%3F%23", "301 /b/x%0D%0Ay%3F%23"),
            ("/:a /:a?q=:a", "/x&y=1+", "301 /x&y=1+?q=x%26y%3D1%2B"),
        ] {
            assert_eq!(answer(file, request), expected, "{request}");
        }
        let repeats = format!("/:a /{}", ":a".repeat(30_000));
        assert!(answer(repeats, &format!("/{}", "x".repeat(5000))).starts_with("400 line 1"));
    }

    #[test]
    fn a_requests_parameters_overrule_the_rules() {
        assert_eq!(answer("/a /b", "/a?x=%20+"), "301 /b?x=%20+");
        assert_eq!(answer("/a /b?x=1&y=2#top", "/a?%78=3&x=4"), "301 /b?y=2&%78=3&x=4#top");
    }

    #[test]
    fn a_file_is_read_however_it_was_saved() {
        let utf16 = "\u{feff}# é\r\n/a /b\r\n".encode_utf16().flat_map(u16::to_le_bytes);
        for file in [
            &b"\xef\xbb\xbf/a /b"[..],
            b"\r\n \t# caf\xe9\r\n\t/a\t /b \r\n\r\n",
            b"/x /y\r/a /b\r",
            &Vec::from_iter(utf16),
            &rule_padded_to(MAX_BYTES),
        ] {
            assert_eq!(answer(file, "/a"), "301 /b");
        }
    }

    #[test]
    fn an_error_names_its_line_and_value() {
        for (rule, reason) in [
            (&b"/a"[..], "\"/a\" must be FROM TO"),
            (b"/a /b 301 Country=no", "must be FROM TO"),
            (b"a /b", "\"a\" must start with /"),
            (b"/a b", "\"b\" must start with /"),
            (b"/a javascript:alert(1)", "must start with /"),
            (b"/*/a /b", "only one *"),
            (b"/:x/:x /b", ":x twice"),
            (b"/:splat/* /b", ":splat twice"),
            (b"/a /b 418", "\"418\" must be one of"),
            (b"/a /b 301!", "forced"),
            (b"/caf\xe9 /b", "UTF-8"),
            (b"/a https://b.example 200", "needs a path of this site"),
        ] {
            let error = answer([b"# first\n", rule].concat(), "/a");
            let is_told = error.starts_with("500") && error.contains("line 2");
            assert!(is_told && error.contains(reason), "{error}");
        }
        assert!(answer(rule_padded_to(MAX_BYTES + 1), "/a").contains("over 65536"));
    }
}
