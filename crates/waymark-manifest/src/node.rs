//! JSON and YAML as one tree that keeps positions, key order and repeated keys.

use std::rc::Rc;

use ipld_core::ipld::Ipld;

/// A value takes memory however short its text is, so it counts as at least this much.
pub(crate) const MIN_VALUE_BYTES: u64 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) line: u32,
    pub(crate) column: u32,
}

/// Cloning one is cheap, so an alias costs nothing until it is read.
#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) at: Position,
    pub(crate) value: Value,
}

#[derive(Clone)]
pub(crate) enum Value {
    Null,
    Bool(bool),
    Number(Rc<str>),
    /// Every YAML scalar but null is this, so that `no` and `1.0` stay as they were written.
    Text(Rc<str>),
    List(Rc<[Node]>),
    Map(Rc<[Member]>),
}

#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) key: Rc<str>,
    pub(crate) at: Position,
    pub(crate) value: Node,
}

impl Node {
    pub(crate) fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    pub(crate) fn members(&self) -> &[Member] {
        if let Value::Map(members) = &self.value { members } else { &[] }
    }

    /// JSON has one kind of number, so `2.0` is whole.
    pub(crate) fn whole_number(&self) -> Option<u64> {
        let Value::Number(text) = &self.value else { return None };
        text.parse().ok().or_else(|| {
            text.parse::<f64>()
                .ok()
                .filter(|number| number.fract() == 0.0 && (0.0..9e15).contains(number))
                .map(|number| number as u64)
        })
    }

    /// About what it would take with its aliases written out.
    pub(crate) fn weight(&self) -> u64 {
        MIN_VALUE_BYTES.max(match &self.value {
            Value::Text(text) => text.len() as u64,
            Value::List(items) => items.iter().map(Self::weight).sum(),
            _ => self
                .members()
                .iter()
                .map(|member| member.key.len() as u64 + member.value.weight())
                .sum(),
        })
    }

    pub(crate) fn to_ipld(&self) -> Ipld {
        match &self.value {
            Value::Null => Ipld::Null,
            Value::Bool(flag) => Ipld::Bool(*flag),
            Value::Number(text) => self
                .whole_number()
                .map_or(Ipld::Float(text.parse().unwrap_or_default()), Ipld::from),
            Value::Text(text) => Ipld::from(&**text),
            Value::List(items) => Ipld::List(items.iter().map(Self::to_ipld).collect()),
            Value::Map(members) => Ipld::Map(
                members
                    .iter()
                    .map(|member| (member.key.to_string(), member.value.to_ipld()))
                    .collect(),
            ),
        }
    }
}
