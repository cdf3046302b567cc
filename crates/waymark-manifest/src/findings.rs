//! Faults, and reading a document in a way that notes them.

use std::{
    collections::HashSet,
    fmt::{self, Display},
};

use serde::Serialize;

use crate::{
    node::{Member, Node, Position, Value},
    quote,
};

const MAX_FINDINGS: usize = 10_000;

/// How much a finding matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Worth knowing, and no fault.
    Note,
    /// It departs from the specification, as real tools do.
    Warning,
    /// The manifest is invalid.
    Error,
}

/// One fault.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// How much it matters.
    pub severity: Severity,
    /// The file that it is in.
    pub file: String,
    /// The field, such as `pieces[0].piece_cid`. It is empty for the whole file.
    pub path: String,
    /// The line, from 1.
    pub line: Option<u32>,
    /// The character in that line, from 1.
    pub column: Option<u32>,
    /// What is wrong.
    pub message: String,
}

impl Finding {
    /// An error that has no place in a text.
    pub fn error(file: &str, path: &str, message: impl Display) -> Self {
        Self {
            severity: Severity::Error,
            file: format!("{file:.1000}"),
            path: format!("{path:.500}"),
            line: None,
            column: None,
            message: format!("{:.1000}", message.to_string()),
        }
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self
            .line
            .zip(self.column)
            .map(|(line, column)| format!(":{line}:{column}"))
            .unwrap_or_default();
        let severity = format!("{:?}", self.severity).to_lowercase();
        let separator = if self.path.is_empty() { "" } else { ": " };
        write!(f, "{}{place}: {severity}: {}{separator}{}", self.file, self.path, self.message)
    }
}

/// A value, and the way to it.
#[derive(Clone)]
pub(crate) struct Field<'a> {
    pub(crate) node: &'a Node,
    pub(crate) path: String,
}

impl<'a> Field<'a> {
    pub(crate) fn root(node: &'a Node) -> Self {
        Self { node, path: String::new() }
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.node.members().iter().any(|member| &*member.key == key)
    }

    /// The first member with this key.
    pub(crate) fn get(&self, key: &str) -> Option<Self> {
        self.node
            .members()
            .iter()
            .find(|member| &*member.key == key)
            .map(|member| self.member(key, &member.value))
    }

    /// As [`Field::get`], taking null for absent.
    pub(crate) fn given(&self, key: &str) -> Option<Self> {
        self.get(key).filter(|field| !matches!(field.node.value, Value::Null))
    }

    pub(crate) fn member(&self, key: &str, node: &'a Node) -> Self {
        let is_plain =
            !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "_@-".contains(c));
        let dot = if self.path.is_empty() { "" } else { "." };
        Self {
            node,
            path: if is_plain {
                format!("{}{dot}{key:.200}", self.path)
            } else {
                format!("{}[{:?}]", self.path, format!("{key:.200}"))
            },
        }
    }
}

pub(crate) struct Findings {
    pub(crate) file: String,
    /// Off for a fetched file that is no manifest. Whoever named it may have no right to read it.
    pub(crate) may_quote: bool,
    /// No finding is made graver than this.
    pub(crate) gravest: Severity,
    list: Vec<Finding>,
    worst_dropped: Option<Severity>,
}

impl Findings {
    pub(crate) fn in_file(name: &str) -> Self {
        Self {
            file: name.to_owned(),
            may_quote: true,
            gravest: Severity::Error,
            list: Vec::new(),
            worst_dropped: None,
        }
    }

    pub(crate) fn into_list(mut self) -> Vec<Finding> {
        let rest = self.worst_dropped.map(|severity| Finding {
            severity,
            ..Finding::error(
                &self.file,
                "",
                format_args!("only the first {MAX_FINDINGS} findings are shown"),
            )
        });
        self.list.extend(rest);
        self.list
    }

    pub(crate) fn add(
        &mut self,
        severity: Severity,
        path: &str,
        at: Option<Position>,
        message: impl Display,
    ) {
        let severity = severity.min(self.gravest);
        if self.list.len() < MAX_FINDINGS {
            self.list.push(Finding {
                severity,
                line: at.map(|at| at.line),
                column: at.map(|at| at.column),
                ..Finding::error(&self.file, path, message)
            });
        } else {
            self.worst_dropped = self.worst_dropped.max(Some(severity));
        }
    }

    pub(crate) fn about(&mut self, severity: Severity, field: &Field<'_>, message: impl Display) {
        self.add(severity, &field.path, Some(field.node.at), message);
    }

    pub(crate) fn error(&mut self, field: &Field<'_>, message: impl Display) {
        self.about(Severity::Error, field, message);
    }

    /// A finding that starts with the field's value, if that is no list or object.
    pub(crate) fn of_value(&mut self, severity: Severity, field: &Field<'_>, fault: impl Display) {
        match self.shown(field.node) {
            Some(value) => self.about(severity, field, format_args!("{value} {fault}")),
            None => self.about(severity, field, fault),
        }
    }

    /// A finding that starts with the key of `parent`'s `member`.
    pub(crate) fn of_key(
        &mut self,
        severity: Severity,
        parent: &Field<'_>,
        member: &Member,
        fault: impl Display,
    ) {
        let path = parent.member(&member.key, &member.value).path;
        let key = quote(&member.key);
        self.add(severity, &path, Some(member.at), format_args!("{key} {fault}"));
    }

    /// An error in the field's value.
    pub(crate) fn reject(&mut self, field: &Field<'_>, fault: impl Display) {
        self.of_value(Severity::Error, field, fault);
    }

    /// A warning about the field's value.
    pub(crate) fn warn(&mut self, field: &Field<'_>, fault: impl Display) {
        self.of_value(Severity::Warning, field, fault);
    }

    /// An error that says what the field must be, and what it is.
    pub(crate) fn must_be(&mut self, field: &Field<'_>, expected: &str) {
        let found = match field.node.value {
            Value::List(_) => ", and is a list",
            Value::Map(_) => ", and is an object",
            _ => "",
        };
        self.reject(field, format_args!("must be {expected}{found}"));
    }

    /// An error about a whole file, with its first keys or its only value.
    pub(crate) fn unknown(&mut self, root: &Field<'_>, message: impl Display) {
        let keys = root.node.members().iter().take(3).map(|member| quote(&member.key));
        let found = match (&root.node.value, self.shown(root.node)) {
            (_, Some(value)) => format!("it is only {value}"),
            (Value::Map(members), None) if members.is_empty() => "it has no keys".to_owned(),
            (Value::Map(_), None) => format!("its keys start {}", Vec::from_iter(keys).join(", ")),
            (_, None) => "it is not an object".to_owned(),
        };
        self.error(root, format_args!("{message}; {found}"));
    }

    fn shown(&self, node: &Node) -> Option<String> {
        if !self.may_quote {
            return None;
        }
        match &node.value {
            Value::Null => Some("null".to_owned()),
            Value::Bool(flag) => Some(flag.to_string()),
            Value::Number(digits) => Some(quote(digits).replace('"', "")),
            Value::Text(text) => Some(quote(text)),
            Value::List(_) | Value::Map(_) => None,
        }
    }

    /// The member `key`, whose absence is a finding of that severity, if one is given.
    pub(crate) fn expect<'a>(
        &mut self,
        parent: &Field<'a>,
        key: &str,
        if_absent: Option<Severity>,
    ) -> Option<Field<'a>> {
        let found = parent.get(key);
        if let (None, Some(severity)) = (&found, if_absent) {
            self.about(severity, &parent.member(key, parent.node), "is required");
        }
        found
    }

    pub(crate) fn require<'a>(&mut self, parent: &Field<'a>, key: &str) -> Option<Field<'a>> {
        self.expect(parent, key, Some(Severity::Error))
    }

    /// `outcome`'s value, or else an error that starts with the field's own.
    pub(crate) fn keep<T>(
        &mut self,
        field: &Field<'_>,
        outcome: Result<T, impl Display>,
    ) -> Option<T> {
        outcome.map_err(|fault| self.reject(field, fault)).ok()
    }

    pub(crate) fn text<'a>(&mut self, field: &Field<'a>) -> Option<&'a str> {
        let text = field.node.text();
        if text.is_none() {
            self.must_be(field, "text");
        }
        text
    }

    pub(crate) fn whole_number(&mut self, field: &Field<'_>, least: u64) -> Option<u64> {
        let number = field.node.whole_number().filter(|number| *number >= least);
        if number.is_none() {
            self.must_be(field, &format!("a whole number from {least}"));
        }
        number
    }

    /// One at a time, since the paths of a long and deep list take far more memory than its text.
    pub(crate) fn items<'a>(
        &mut self,
        field: &Field<'a>,
    ) -> impl ExactSizeIterator<Item = Field<'a>> + use<'a> {
        let items = if let Value::List(items) = &field.node.value {
            &items[..]
        } else {
            self.must_be(field, "a list");
            &[]
        };
        let path = field.path.clone();
        let item = move |(position, node): (usize, &'a Node)| Field {
            node,
            path: format!("{path}[{position}]"),
        };
        items.iter().enumerate().map(item)
    }

    /// `field`, if it is an object. A repeated key is an error, since readers differ on which counts.
    pub(crate) fn object<'a>(&mut self, field: Field<'a>) -> Option<Field<'a>> {
        let mut seen = HashSet::new();
        for member in field.node.members().iter().filter(|member| !seen.insert(&member.key)) {
            self.of_key(Severity::Error, &field, member, "is a duplicate key");
        }
        if matches!(field.node.value, Value::Map(_)) {
            return Some(field);
        }
        self.must_be(&field, "an object");
        None
    }
}
