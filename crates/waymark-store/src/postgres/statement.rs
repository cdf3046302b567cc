//! A statement of SQL with its parameters, and the rows that it returns.

use std::borrow::Cow;

use tokio_postgres::{Row, types::Type};

use super::values::{Columns, Params, Value};
use crate::{Page, Result, StoreError};

/// These bound one statement, so that the server keeps hearing from a node that has much to say.
const MAX_ROWS: usize = 4096;
const MAX_BYTES: usize = 4 << 20;

/// Some SQL, and its parameters.
pub(super) struct Statement {
    pub(super) sql: Cow<'static, str>,
    pub(super) params: Vec<Value>,
}

impl Statement {
    pub(super) fn new(sql: impl Into<Cow<'static, str>>, params: impl Params) -> Self {
        Self { sql: sql.into(), params: params.to_values() }
    }

    /// One page of `query`, which ends in a `WHERE` clause, in the order of `column`.
    pub(super) fn page(
        query: &str,
        column: &str,
        params: impl Params,
        page: &Page<impl Params>,
    ) -> Self {
        let mut sql = query.to_owned();
        let mut params = params.to_values();
        if let Some(cursor) = &page.cursor {
            cursor.push_to(&mut params);
            let beyond = if page.backwards { '<' } else { '>' };
            sql += &format!(" AND {column} {beyond} ${}", params.len());
        }
        page.limit.push_to(&mut params);
        let order = if page.backwards { "DESC" } else { "ASC" };
        sql += &format!(" ORDER BY {column} {order} LIMIT ${}", params.len());
        Self { sql: sql.into(), params }
    }

    /// Statements that between them take all of `rows`, with an array for each column. `sql` is
    /// given the expression that turns those arrays back into rows.
    pub(super) fn over_rows(
        rows: impl IntoIterator<Item = Vec<Value>>,
        sql: impl Fn(&str) -> String,
    ) -> Vec<Self> {
        let mut statements = Vec::new();
        let mut rows = rows.into_iter().peekable();
        while let Some(first) = rows.peek() {
            let mut columns: Vec<_> =
                first.iter().map(|value| (value.kind(), Vec::new())).collect();
            let mut bytes = 0;
            for row in rows.by_ref().take(MAX_ROWS) {
                for ((_, column), value) in columns.iter_mut().zip(row) {
                    if let Value::Bytes(value) = &value {
                        bytes += value.len();
                    }
                    column.push(value);
                }
                if bytes >= MAX_BYTES {
                    break;
                }
            }
            let arrays: Vec<String> = (1..=columns.len()).map(|at| format!("${at}")).collect();
            statements.push(Self {
                sql: sql(&format!("unnest({})", arrays.join(", "))).into(),
                params: columns
                    .into_iter()
                    .map(|(kind, items)| Value::Array(kind, items))
                    .collect(),
            });
        }
        statements
    }

    pub(super) fn typed_params(&self) -> impl Iterator<Item = (&Value, Type)> {
        self.params.iter().map(|value| (value, value.sql_type()))
    }
}

/// What a statement returned.
#[derive(Default)]
pub(super) struct Answer(pub(super) Vec<Row>);

impl Answer {
    pub(super) fn all<T: Columns>(&self) -> Result<Vec<T>> {
        self.0.iter().map(|row| T::read(row, 0)).collect()
    }

    pub(super) fn first<T: Columns>(&self) -> Result<Option<T>> {
        self.0.first().map(|row| T::read(row, 0)).transpose()
    }

    pub(super) fn one<T: Columns>(&self) -> Result<T> {
        self.first()?.ok_or_else(|| StoreError::corrupt("a row that must be there is not"))
    }
}
