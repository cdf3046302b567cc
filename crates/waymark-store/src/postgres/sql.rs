//! Runs statements with our own types as parameters and columns.

use deadpool_postgres::GenericClient;
use serde::{Serialize, de::DeserializeOwned};
use tokio_postgres::{
    Row,
    types::{FromSql, ToSql},
};
use waymark_block::{Cid, Digest};
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use crate::{Page, Result, StoreError};

pub(super) type Params<'a> = &'a [&'a dyn Param];

/// A value that is stored as DAG-CBOR.
pub(super) struct Record<T>(pub(super) T);

pub(super) trait Param: Sync {
    fn to_param(&self) -> Result<Box<dyn ToSql + Send + Sync>>;
}

/// A value made of the columns from `*at` on. It moves `at` past them.
pub(super) trait Columns: Sized {
    fn read(row: &Row, at: &mut usize) -> Result<Self>;
}

/// A connection, or a transaction on one.
pub(super) struct Sql<C>(pub(super) C);

impl<C: GenericClient> Sql<C> {
    /// Returns how many rows it changed.
    pub(super) async fn run(&self, statement: &str, params: Params<'_>) -> Result<u64> {
        let (statement, params) = (self.0.prepare_cached(statement).await?, convert(params)?);
        Ok(self.0.execute_raw(&statement, params).await?)
    }

    pub(super) async fn all<T: Columns>(&self, query: &str, params: Params<'_>) -> Result<Vec<T>> {
        let (query, params) = (self.0.prepare_cached(query).await?, convert(params)?);
        let params: Vec<&(dyn ToSql + Sync)> =
            params.iter().map(|param| &**param as &(dyn ToSql + Sync)).collect();
        self.0.query(&query, &params).await?.iter().map(|row| T::read(row, &mut 0)).collect()
    }

    pub(super) async fn first<T: Columns>(
        &self,
        query: &str,
        params: Params<'_>,
    ) -> Result<Option<T>> {
        Ok(self.all(query, params).await?.into_iter().next())
    }

    pub(super) async fn one<T: Columns>(&self, query: &str, params: Params<'_>) -> Result<T> {
        self.first(query, params)
            .await?
            .ok_or_else(|| StoreError::corrupt("a row that must be there is not"))
    }

    pub(super) async fn record<T: DeserializeOwned>(
        &self,
        query: &str,
        params: Params<'_>,
    ) -> Result<Option<T>> {
        Ok(self.first::<Record<T>>(query, params).await?.map(|record| record.0))
    }

    /// One page of `query`, which ends in a `WHERE` clause, in the order of `column`.
    pub(super) async fn page<T: Columns>(
        &self,
        query: &str,
        column: &str,
        params: Params<'_>,
        page: &Page<impl Param>,
    ) -> Result<Vec<T>> {
        let (mut params, (beyond, order)) =
            (params.to_vec(), if page.backwards { ('<', "DESC") } else { ('>', "ASC") });
        params.extend(page.cursor.as_ref().map(|cursor| cursor as &dyn Param));
        let from = if page.cursor.is_some() {
            format!("AND {column} {beyond} ${}", params.len())
        } else {
            String::new()
        };
        params.push(&page.limit);
        self.all(
            &format!("{query} {from} ORDER BY {column} {order} LIMIT ${}", params.len()),
            &params,
        )
        .await
    }
}

pub(super) fn records<T>(rows: Vec<Record<T>>) -> Vec<T> {
    rows.into_iter().map(|record| record.0).collect()
}

fn convert(params: Params<'_>) -> Result<Vec<Box<dyn ToSql + Send + Sync>>> {
    params.iter().map(|param| param.to_param()).collect()
}

fn column<'a, T: FromSql<'a>>(row: &'a Row, at: &mut usize) -> Result<T> {
    *at += 1;
    row.try_get(*at - 1).map_err(StoreError::corrupt)
}

/// A stored type: its SQL form, and how to get from one to the other.
macro_rules! stored {
    ($type:ty as $sql:ty, $to:expr, $from:expr) => {
        impl Param for $type {
            fn to_param(&self) -> Result<Box<dyn ToSql + Send + Sync>> {
                Ok(Box::new($to(self)))
            }
        }

        impl Param for Option<$type> {
            fn to_param(&self) -> Result<Box<dyn ToSql + Send + Sync>> {
                Ok(Box::new(self.as_ref().map($to)))
            }
        }

        impl Param for Vec<$type> {
            fn to_param(&self) -> Result<Box<dyn ToSql + Send + Sync>> {
                Ok(Box::new(self.iter().map($to).collect::<Vec<$sql>>()))
            }
        }

        impl Columns for $type {
            fn read(row: &Row, at: &mut usize) -> Result<Self> {
                $from(column::<$sql>(row, at)?).map_err(StoreError::corrupt)
            }
        }

        impl Columns for Vec<$type> {
            fn read(row: &Row, at: &mut usize) -> Result<Self> {
                let items = column::<Vec<$sql>>(row, at)?.into_iter();
                items.map($from).collect::<Result<_, _>>().map_err(StoreError::corrupt)
            }
        }

        impl Columns for Option<$type> {
            fn read(row: &Row, at: &mut usize) -> Result<Self> {
                column::<Option<$sql>>(row, at)?.map($from).transpose().map_err(StoreError::corrupt)
            }
        }
    };
}

type Never<T> = Result<T, std::convert::Infallible>;

stored!(bool as bool, bool::clone, Never::Ok);
stored!(i64 as i64, i64::clone, Never::Ok);
stored!(String as String, String::clone, Never::Ok);
stored!(u64 as i64, |number: &u64| i64::try_from(*number).unwrap_or(i64::MAX), u64::try_from);
stored!(usize as i64, |number: &usize| i64::try_from(*number).unwrap_or(i64::MAX), usize::try_from);
stored!(
    bytes::Bytes as Vec<u8>,
    |bytes: &bytes::Bytes| bytes.to_vec(),
    |bytes: Vec<u8>| Never::Ok(bytes.into())
);
// An index's key has a size limit. Only inline digests get this long, and none is ever stored.
stored!(
    Digest as Vec<u8>,
    |digest: &Digest| digest.as_bytes()[..digest.as_bytes().len().min(128)].to_vec(),
    Digest::new
);
stored!(Cid as Vec<u8>, Cid::to_bytes, Cid::try_from);
stored!(Did as String, Did::to_string, |text: String| text.parse::<Did>());
stored!(Pi as String, Pi::to_string, Pi::try_from);

impl<T: Serialize + Sync> Param for Record<T> {
    fn to_param(&self) -> Result<Box<dyn ToSql + Send + Sync>> {
        Ok(Box::new(serde_ipld_dagcbor::to_vec(&self.0).map_err(StoreError::unavailable)?))
    }
}

impl<T: DeserializeOwned> Columns for Record<T> {
    fn read(row: &Row, at: &mut usize) -> Result<Self> {
        Option::<Self>::read(row, at)?.ok_or_else(|| StoreError::corrupt("a record is null"))
    }
}

impl<T: DeserializeOwned> Columns for Option<Record<T>> {
    fn read(row: &Row, at: &mut usize) -> Result<Self> {
        column::<Option<&[u8]>>(row, at)?
            .map(|bytes| {
                serde_ipld_dagcbor::from_slice(bytes).map(Record).map_err(StoreError::corrupt)
            })
            .transpose()
    }
}

macro_rules! tuple {
    ($($part:ident),*) => {
        impl<$($part: Columns),*> Columns for ($($part,)*) {
            fn read(row: &Row, at: &mut usize) -> Result<Self> {
                Ok(($($part::read(row, at)?,)*))
            }
        }
    };
}

tuple!(A, B);
tuple!(A, B, C);
tuple!(A, B, C, D);

impl From<tokio_postgres::Error> for StoreError {
    /// The outer error says only "db error".
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Unavailable(format!("PostgreSQL: {}", waymark_fetch::root_cause(&error)))
    }
}

impl From<deadpool_postgres::PoolError> for StoreError {
    fn from(error: deadpool_postgres::PoolError) -> Self {
        Self::Unavailable(format!("PostgreSQL: {}", waymark_fetch::root_cause(&error)))
    }
}
