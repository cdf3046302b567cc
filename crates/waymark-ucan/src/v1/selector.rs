//! The jq-like paths with which a policy picks part of the arguments.

use std::{borrow::Cow, ops::Range};

use ipld_core::ipld::Ipld;

use crate::budget::{Budget, OverBudget};

/// Selection recurses once for each segment.
const MAX_SEGMENTS: usize = 64;

#[derive(Debug, Clone)]
pub(super) struct Selector(Vec<(Segment, IsOptional)>);

type IsOptional = bool;

#[derive(Debug, Clone)]
enum Segment {
    Field(String),
    Index(i64),
    Slice(Option<i64>, Option<i64>),
    /// `[]`: the rest of the path applies to each member.
    Members,
}

impl Selector {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut rest = text.starts_with('.').then_some(text)?;
        let mut segments = Vec::new();
        while !matches!(rest.trim_end_matches('?'), "" | ".") {
            let (segment, after) = match rest.strip_prefix(".[").or(rest.strip_prefix('[')) {
                Some(inside) => bracketed(inside)?,
                None => dotted(rest.strip_prefix('.')?)?,
            };
            segments.push((segment, after.starts_with('?')));
            rest = after.trim_start_matches('?');
            if segments.len() > MAX_SEGMENTS {
                return None;
            }
        }
        Some(Self(segments))
    }

    /// `None` if the path does not resolve.
    pub(super) fn select<'a>(
        &self,
        value: &'a Ipld,
        budget: &mut Budget,
    ) -> Result<Option<Cow<'a, Ipld>>, OverBudget> {
        select(&self.0, value, budget)
    }
}

fn dotted(text: &str) -> Option<(Segment, &str)> {
    let end =
        text.find(|c: char| !(c.is_alphanumeric() || "_$-".contains(c))).unwrap_or(text.len());
    let (name, rest) = text.split_at(end);
    name.starts_with(|c: char| !c.is_ascii_digit()).then(|| (Segment::Field(name.to_owned()), rest))
}

/// Reads what follows a `[`, through its `]`.
fn bracketed(text: &str) -> Option<(Segment, &str)> {
    if text.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
        let name = strings.next()?.ok()?;
        return Some((Segment::Field(name), text[strings.byte_offset()..].strip_prefix(']')?));
    }
    let (inside, rest) = text.split_once(']')?;
    let bound = |text: &str| if text.is_empty() { Some(None) } else { text.parse().ok().map(Some) };
    let segment = match inside.split_once(':') {
        Some((start, end)) => Segment::Slice(bound(start)?, bound(end)?),
        None => bound(inside)?.map_or(Segment::Members, Segment::Index),
    };
    Some((segment, rest))
}

fn select<'a>(
    path: &[(Segment, IsOptional)],
    value: &'a Ipld,
    budget: &mut Budget,
) -> Result<Option<Cow<'a, Ipld>>, OverBudget> {
    let Some(((segment, is_optional), rest)) = path.split_first() else {
        return Ok(Some(Cow::Borrowed(value)));
    };
    budget.spend(1)?;
    let built = match (segment, value) {
        (Segment::Field(name), Ipld::Map(map)) => {
            return select(rest, map.get(name).unwrap_or(&Ipld::Null), budget);
        }
        (Segment::Index(index), Ipld::List(items)) => match position(*index, items.len()) {
            Some(position) => return select(rest, &items[position], budget),
            None => None,
        },
        (Segment::Members, Ipld::List(_) | Ipld::Map(_)) => {
            let mut selected = Vec::new();
            for member in members(value).into_iter().flatten() {
                let Some(found) = select(rest, member, budget)? else { return Ok(None) };
                budget.spend_on(&found)?;
                selected.push(found.into_owned());
            }
            return Ok(Some(Cow::Owned(Ipld::List(selected))));
        }
        (Segment::Index(index), Ipld::Bytes(bytes)) => {
            position(*index, bytes.len()).map(|position| bytes[position].into())
        }
        (Segment::Members | Segment::Slice(..), _) => {
            budget.spend_on(value)?;
            match (segment, value) {
                (Segment::Slice(start, end), Ipld::List(items)) => {
                    Some(items[span(*start, *end, items.len())].to_vec().into())
                }
                (Segment::Slice(start, end), Ipld::Bytes(bytes)) => {
                    Some(bytes[span(*start, *end, bytes.len())].into())
                }
                (Segment::Members, Ipld::Bytes(_)) => Some(value.clone()),
                _ => None,
            }
        }
        _ => None,
    };
    let Some(built) = built.or(is_optional.then_some(Ipld::Null)) else { return Ok(None) };
    Ok(select(rest, &built, budget)?.map(|found| Cow::Owned(found.into_owned())))
}

/// The values in a list or map.
pub(super) fn members(value: &Ipld) -> Option<Box<dyn Iterator<Item = &Ipld> + '_>> {
    match value {
        Ipld::List(items) => Some(Box::new(items.iter())),
        Ipld::Map(map) => Some(Box::new(map.values())),
        _ => None,
    }
}

fn position(index: i64, length: usize) -> Option<usize> {
    let position = if index < 0 { index + length as i64 } else { index };
    usize::try_from(position).ok().filter(|&position| position < length)
}

fn span(start: Option<i64>, end: Option<i64>, length: usize) -> Range<usize> {
    let clamp = |index: i64| {
        (if index < 0 { index + length as i64 } else { index }).clamp(0, length as i64) as usize
    };
    let start = start.map_or(0, clamp);
    start..end.map_or(length, clamp).max(start)
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld;

    use super::*;

    #[test]
    fn selects_as_the_specification_says() {
        let bytes = Ipld::Bytes(vec![7, 8, 9]);
        let arguments = ipld!({"to": ["a", "b", "c"], "m": {"x": {"n": 1}, "y": {"n": 2}}, "].\"": 5, "b": bytes});
        for (selector, expected) in [
            (".", Some(arguments.clone())),
            (".to[1]", Some(ipld!("b"))),
            (".to.[-1]", Some(ipld!("c"))),
            (".to[1:]", Some(ipld!(["b", "c"]))),
            (".to[0:-2]", Some(ipld!(["a"]))),
            (".to[2:1]", Some(ipld!([]))),
            (".to[:99][0]", Some(ipld!("a"))),
            (".to[]", Some(ipld!(["a", "b", "c"]))),
            (".m[].n", Some(ipld!([1, 2]))),
            (r#".["].\""]"#, Some(ipld!(5))),
            (".b[-1]", Some(ipld!(9))),
            (".b[1:]", Some(Ipld::Bytes(vec![8, 9]))),
            (".to[99]", None),
            (".to[-9223372036854775808]", None),
            (".to[99]???", Some(Ipld::Null)),
            (".to[99].x?", None),
            (".absent", Some(Ipld::Null)),
            (".absent.deeper", None),
            (".absent.deeper?", Some(Ipld::Null)),
        ] {
            let selected = Selector::parse(selector)
                .unwrap()
                .select(&arguments, &mut Budget::default())
                .unwrap();
            assert_eq!(selected.map(Cow::into_owned), expected, "{selector}");
        }
    }

    #[test]
    fn refuses_what_is_not_a_selector() {
        for text in [
            "",
            "to",
            "..",
            ".a..b",
            ".a[",
            ".a[x]",
            ".1",
            ".a b",
            r#".["a"#,
            ".a|.b",
            &".a".repeat(65),
        ] {
            assert!(Selector::parse(text).is_none(), "{text}");
        }
    }
}
