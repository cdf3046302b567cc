//! Reads the rules' rows for many keys at once, with one statement for each table.

use std::collections::{BTreeMap, BTreeSet};

use tokio_postgres::Row;

use super::{
    statement::{Answer, Statement},
    stored::Query,
    values::{Columns, Params, Value},
};
use crate::Result;

/// The rows of one table under one key.
#[derive(Clone)]
pub(super) struct Lookup {
    shape: Shape,
    key: Key,
}

type Key = Vec<Value>;

/// Lookups of one shape share a statement.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Shape {
    sql: &'static str,
    limit: usize,
}

impl Lookup {
    pub(super) fn new<Q: Query>(key: impl Params, limit: usize) -> Self {
        Self { shape: Shape { sql: Q::sql(), limit }, key: key.to_values() }
    }

    pub(super) fn sql(&self) -> &'static str {
        self.shape.sql
    }
}

/// Lookups that are yet to be made.
#[derive(Default)]
pub(super) struct Wanted(BTreeMap<Shape, BTreeSet<Key>>);

impl Wanted {
    pub(super) fn add(&mut self, lookup: Lookup) {
        self.0.entry(lookup.shape).or_default().insert(lookup.key);
    }

    pub(super) fn add_all(&mut self, other: &Self) {
        for (shape, keys) in &other.0 {
            self.0.entry(*shape).or_default().extend(keys.iter().cloned());
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each row that these return starts with the position of its lookup among all of them.
    pub(super) fn statements(&self) -> Vec<Statement> {
        let mut statements = Vec::new();
        let mut positions = 0..;
        for (Shape { sql, limit }, keys) in &self.0 {
            let rows = keys.iter().zip(&mut positions).map(|(key, position)| {
                let mut row = vec![Value::Int(position)];
                row.extend_from_slice(key);
                row
            });
            let names = ["place", "k1", "k2"][..=keys.first().map_or(0, Vec::len)].join(", ");
            // The limit also keeps the planner to one probe of an index for each key.
            let limit = i64::try_from(*limit).unwrap_or(i64::MAX);
            statements.extend(Statement::over_rows(rows, |keys| {
                format!(
                    "SELECT place, found.*
                     FROM {keys} AS wanted ({names}), LATERAL ({sql} LIMIT {limit}) AS found"
                )
            }));
        }
        statements
    }
}

/// Lookups that have been made.
#[derive(Default)]
pub(super) struct Found(BTreeMap<Shape, BTreeMap<Key, Vec<Row>>>);

impl Found {
    /// `answers` are those of `wanted`'s statements.
    pub(super) fn add(&mut self, wanted: &Wanted, answers: Vec<Answer>) -> Result<()> {
        let mut by_position: BTreeMap<usize, Vec<Row>> = BTreeMap::new();
        for row in answers.into_iter().flat_map(|answer| answer.0) {
            by_position.entry(usize::read(&row, 0)?).or_default().push(row);
        }
        let mut positions = 0..;
        for (shape, keys) in &wanted.0 {
            let found = self.0.entry(*shape).or_default();
            for (key, position) in keys.iter().zip(&mut positions) {
                found.insert(key.clone(), by_position.remove(&position).unwrap_or_default());
            }
        }
        Ok(())
    }

    /// `None` if that lookup has not been made.
    pub(super) fn get<T: Columns>(&self, lookup: &Lookup) -> Result<Option<Vec<T>>> {
        let rows = self.0.get(&lookup.shape).and_then(|found| found.get(&lookup.key));
        rows.map(|rows| rows.iter().map(|row| T::read(row, 1)).collect()).transpose()
    }
}
