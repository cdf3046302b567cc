//! YAML, with aliases shared and charged for instead of expanded.

use std::{
    cell::Cell,
    collections::{HashMap, HashSet},
};

use saphyr_parser::{BufferedInput, Event, Marker, ScalarStyle};

use super::bounds::{Budget, Fatal, MAX_NESTING, too_deep};
use crate::node::{Member, Node, Position, Value};

/// The scanner keeps every token of a `[…]` or `{…}` that could be a key, at 100 bytes each, before
/// it gives an event. So it is cut off when it has read this many characters for one.
const MAX_READ_AHEAD: usize = 100_000;

struct Anchored {
    node: Node,
    size: u64,
    height: usize,
}

struct Parser<'a> {
    events: saphyr_parser::Parser<'a, BufferedInput<Box<dyn Iterator<Item = char> + 'a>>>,
    read_ahead: &'a Cell<usize>,
    budget: Budget,
    anchors: HashMap<usize, Anchored>,
    /// The greatest depth reached under the node being read.
    deepest: usize,
}

pub(super) fn parse(text: &str, budget: Budget) -> Result<Node, Fatal> {
    let read_ahead = Cell::new(0);
    let may_read = |_: &char| read_ahead.replace(read_ahead.get() + 1) < MAX_READ_AHEAD;
    let mut parser = Parser {
        events: saphyr_parser::Parser::new_from_iter(Box::new(text.chars().take_while(may_read))),
        read_ahead: &read_ahead,
        budget,
        anchors: HashMap::new(),
        deepest: 0,
    };
    let mut root: Option<Node> = None;
    loop {
        match parser.next()? {
            (Event::StreamEnd, at) => return root.ok_or_else(|| (at, "it is empty".to_owned())),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, at) => match parser.node(event, at, 0)? {
                Node { value: Value::Null, .. } => {}
                _ if root.is_some() => {
                    return Err((
                        at,
                        "it has a second YAML document; give each a file of its own".to_owned(),
                    ));
                }
                node => root = Some(node),
            },
        }
    }
}

fn position(marker: &Marker) -> Position {
    Position { line: marker.line() as u32, column: marker.col() as u32 + 1 }
}

impl<'a> Parser<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Position), Fatal> {
        let event = self.events.next();
        if self.read_ahead.take() > MAX_READ_AHEAD {
            let at = match &event {
                Some(Ok((_, span))) => position(&span.start),
                Some(Err(error)) => position(error.marker()),
                None => Position { line: 1, column: 1 },
            };
            return Err((
                at,
                format!(
                    "a value, comment, […] or {{…}} has over {MAX_READ_AHEAD} characters; \
                     write long lists one item to a line"
                ),
            ));
        }
        match event {
            Some(Ok((event, span))) => Ok((event, position(&span.start))),
            Some(Err(error)) => {
                Err((position(error.marker()), format!("not YAML: {}", error.info())))
            }
            None => Ok((Event::StreamEnd, Position { line: 1, column: 1 })),
        }
    }

    fn node(&mut self, event: Event<'a>, at: Position, depth: usize) -> Result<Node, Fatal> {
        let left_before = self.budget.left;
        let deepest_before = std::mem::replace(&mut self.deepest, depth);
        let (anchor, value) = match event {
            Event::SequenceStart(..) | Event::MappingStart(..) if depth == MAX_NESTING => {
                return Err(too_deep(at));
            }
            Event::SequenceStart(anchor, _) => {
                (anchor, Value::List(self.children(at, depth)?.into()))
            }
            Event::MappingStart(anchor, _) => {
                (anchor, Value::Map(members(&self.children(at, depth)?)?.into()))
            }
            Event::Scalar(text, style, anchor, _) => {
                self.budget.spend(text.len() as u64, at)?;
                let is_null = style == ScalarStyle::Plain
                    && ["", "~", "null", "Null", "NULL"].contains(&&*text);
                (anchor, if is_null { Value::Null } else { Value::Text(text.into()) })
            }
            Event::Alias(anchor) => {
                let Anchored { node, size, height } = self
                    .anchors
                    .get(&anchor)
                    .ok_or_else(|| (at, "an alias is inside its own anchor".to_owned()))?;
                self.budget.spend(*size, at)?;
                self.deepest = Some(depth + height)
                    .filter(|deepest| *deepest <= MAX_NESTING)
                    .ok_or_else(|| too_deep(at))?;
                (0, node.value.clone())
            }
            _ => return Err((at, "not YAML: a value is cut short".to_owned())),
        };
        let node = Node { at, value };
        if anchor != 0 {
            self.anchors.insert(
                anchor,
                Anchored {
                    node: node.clone(),
                    size: left_before - self.budget.left,
                    height: self.deepest - depth,
                },
            );
        }
        self.deepest = self.deepest.max(deepest_before);
        Ok(node)
    }

    fn children(&mut self, at: Position, depth: usize) -> Result<Vec<Node>, Fatal> {
        self.budget.spend(0, at)?;
        let mut children = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd | Event::MappingEnd, _) => return Ok(children),
                (event, at) => children.push(self.node(event, at, depth + 1)?),
            }
        }
    }
}

/// Pairs keys with values, and applies `<<` merges.
fn members(children: &[Node]) -> Result<Vec<Member>, Fatal> {
    let mut own = Vec::new();
    let mut merged = Vec::new();
    for [key, value] in children.as_chunks().0 {
        match (&key.value, &value.value) {
            (Value::Text(text), Value::Map(members)) if &**text == "<<" => {
                merged.extend(members.iter())
            }
            (Value::Text(text), Value::List(maps)) if &**text == "<<" => {
                merged.extend(maps.iter().flat_map(Node::members))
            }
            (Value::Text(text), _) => {
                own.push(Member { key: text.clone(), at: key.at, value: value.clone() })
            }
            _ => return Err((key.at, "a key must be text; put it in quotes".to_owned())),
        }
    }
    let mut keys: HashSet<_> = own.iter().map(|member| member.key.clone()).collect();
    own.extend(merged.into_iter().filter(|member| keys.insert(member.key.clone())).cloned());
    Ok(own)
}
