//! Our own types as parameters and as columns.

use std::{convert::Infallible, error::Error};

use bytes::{Bytes, BytesMut};
use serde::Serialize;
use tokio_postgres::{
    Row,
    types::{FromSql, IsNull, ToSql, Type, to_sql_checked},
};
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Location, piece::Commitment};
use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::Did;

use crate::{
    AccountRecord, Ailment, Allocation, Epoch, Head, Holding, IndexRecord, IndexerState,
    KeptDelegation, LoginRequest, ManifestRecord, PackRecord, Placement, Progress, Ration,
    RemoteBlob, Result, Ruling, Source, StoreError, StoredReceipt, Upload, Usage, VersionRecord,
    Withdrawal,
    packs::Compaction,
    records::key_bytes,
    removal::{BlobMark, Tenure},
    rules::tables::{Disposal, Entity, IndexHold, Numbered},
    tidy::{Leftover, Stage},
};

type BoxError = Box<dyn Error + Sync + Send>;

/// A parameter. It knows its SQL type, so a statement can be sent without being prepared first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Value {
    Bool(bool),
    Int(i64),
    Text(String),
    Bytes(Bytes),
    Null(Kind),
    Array(Kind, Vec<Value>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Bool,
    Int,
    Text,
    Bytes,
}

impl Value {
    /// For an array, that of its items.
    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Bool(_) => Kind::Bool,
            Self::Int(_) => Kind::Int,
            Self::Text(_) => Kind::Text,
            Self::Bytes(_) => Kind::Bytes,
            Self::Null(kind) | Self::Array(kind, _) => *kind,
        }
    }

    pub(super) fn sql_type(&self) -> Type {
        let (one, many) = match self.kind() {
            Kind::Bool => (Type::BOOL, Type::BOOL_ARRAY),
            Kind::Int => (Type::INT8, Type::INT8_ARRAY),
            Kind::Text => (Type::TEXT, Type::TEXT_ARRAY),
            Kind::Bytes => (Type::BYTEA, Type::BYTEA_ARRAY),
        };
        if matches!(self, Self::Array(..)) { many } else { one }
    }
}

impl ToSql for Value {
    fn to_sql(&self, sql_type: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        match self {
            Self::Bool(flag) => flag.to_sql_checked(sql_type, out),
            Self::Int(number) => number.to_sql_checked(sql_type, out),
            Self::Text(text) => text.to_sql_checked(sql_type, out),
            Self::Bytes(bytes) => bytes.as_ref().to_sql_checked(sql_type, out),
            Self::Null(_) => Ok(IsNull::Yes),
            Self::Array(_, items) => items.to_sql_checked(sql_type, out),
        }
    }

    /// Each variant checks for itself.
    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

/// Any number of parameters, in order.
pub(super) trait Params {
    fn push_to(&self, values: &mut Vec<Value>);

    fn to_values(&self) -> Vec<Value> {
        let mut values = Vec::new();
        self.push_to(&mut values);
        values
    }
}

/// One parameter, which may also be null or be an item of an array.
pub(super) trait Scalar: Params {
    const KIND: Kind;
}

/// A value that is read from `WIDTH` neighbouring columns.
pub(super) trait Columns: Sized {
    const WIDTH: usize;

    fn read(row: &Row, at: usize) -> Result<Self>;
}

/// A value that is only ever read whole, as the DAG-CBOR that is stored for it.
pub(super) fn cbor(record: &impl Serialize) -> Result<Bytes> {
    Ok(serde_ipld_dagcbor::to_vec(record).map_err(StoreError::unavailable)?.into())
}

fn column<'a, T: FromSql<'a>>(row: &'a Row, at: usize) -> Result<T> {
    row.try_get(at).map_err(StoreError::corrupt)
}

/// Types that are one column: the kind of that column, how to write it, and how to read it.
macro_rules! scalars {
    ($($type:ty => $kind:ident, $to:expr, $sql:ty, $from:expr;)*) => {$(
        impl Params for $type {
            fn push_to(&self, values: &mut Vec<Value>) {
                values.push(Value::$kind($to(self)));
            }
        }

        impl Scalar for $type {
            const KIND: Kind = Kind::$kind;
        }

        impl Columns for $type {
            const WIDTH: usize = 1;

            fn read(row: &Row, at: usize) -> Result<Self> {
                $from(column::<$sql>(row, at)?).map_err(StoreError::corrupt)
            }
        }

        impl Columns for Vec<$type> {
            const WIDTH: usize = 1;

            fn read(row: &Row, at: usize) -> Result<Self> {
                let items = column::<Vec<$sql>>(row, at)?.into_iter();
                items.map($from).collect::<Result<_, _>>().map_err(StoreError::corrupt)
            }
        }
    )*};
}

scalars! {
    bool => Bool, bool::clone, bool, Ok::<_, Infallible>;
    i64 => Int, i64::clone, i64, Ok::<_, Infallible>;
    u64 => Int, clamped, i64, u64::try_from;
    usize => Int, clamped, i64, usize::try_from;
    String => Text, String::clone, String, Ok::<_, Infallible>;
    Did => Text, Did::to_string, &str, str::parse::<Did>;
    Pi => Text, Pi::to_string, &str, str::parse::<Pi>;
    Bytes => Bytes, Bytes::clone, Vec<u8>, |bytes: Vec<u8>| Ok::<_, Infallible>(bytes.into());
    Digest => Bytes, |digest| Bytes::copy_from_slice(key_bytes(digest)), Vec<u8>, Digest::new;
    Cid => Bytes, |cid: &Cid| cid.to_bytes().into(), &[u8], Cid::try_from;
    Commitment => Bytes, |piece: &Commitment| piece.0.to_vec().into(), &[u8], commitment;
}

/// Only limits and cursors get larger than a `bigint`, and they mean the same when cut down.
fn clamped<N: Copy + TryInto<i64>>(number: &N) -> i64 {
    (*number).try_into().unwrap_or(i64::MAX)
}

fn commitment(bytes: &[u8]) -> Result<Commitment, impl Error + use<>> {
    bytes.try_into().map(Commitment)
}

impl<T: Params> Params for &T {
    fn push_to(&self, values: &mut Vec<Value>) {
        T::push_to(self, values);
    }
}

impl<T: Scalar> Params for Option<T> {
    fn push_to(&self, values: &mut Vec<Value>) {
        match self {
            Some(value) => value.push_to(values),
            None => values.push(Value::Null(T::KIND)),
        }
    }
}

impl<T: Scalar> Params for Vec<T> {
    fn push_to(&self, values: &mut Vec<Value>) {
        let mut items = Vec::with_capacity(self.len());
        for item in self {
            item.push_to(&mut items);
        }
        values.push(Value::Array(T::KIND, items));
    }
}

/// Any column that is not null.
struct Present;

impl FromSql<'_> for Present {
    fn from_sql(_: &Type, _: &[u8]) -> Result<Self, BoxError> {
        Ok(Self)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// It is `None` when its first column is null.
impl<T: Columns> Columns for Option<T> {
    const WIDTH: usize = T::WIDTH;

    fn read(row: &Row, at: usize) -> Result<Self> {
        column::<Option<Present>>(row, at)?.map(|Present| T::read(row, at)).transpose()
    }
}

impl Params for () {
    fn push_to(&self, _: &mut Vec<Value>) {}
}

impl Columns for () {
    const WIDTH: usize = 0;

    fn read(_: &Row, _: usize) -> Result<Self> {
        Ok(())
    }
}

macro_rules! tuples {
    ($(($($part:ident $position:tt),*))*) => {$(
        impl<$($part: Params),*> Params for ($($part,)*) {
            fn push_to(&self, values: &mut Vec<Value>) {
                $(self.$position.push_to(values);)*
            }
        }

        impl<$($part: Columns),*> Columns for ($($part,)*) {
            const WIDTH: usize = 0 $(+ $part::WIDTH)*;

            fn read(row: &Row, at: usize) -> Result<Self> {
                let widths = [$($part::WIDTH),*];
                Ok(($($part::read(row, at + widths[..$position].iter().sum::<usize>())?,)*))
            }
        }
    )*};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
}

/// Types that are stored as [`cbor`].
macro_rules! records {
    ($($type:ty),*) => {$(
        impl Columns for $type {
            const WIDTH: usize = 1;

            fn read(row: &Row, at: usize) -> Result<Self> {
                serde_ipld_dagcbor::from_slice(column(row, at)?).map_err(StoreError::corrupt)
            }
        }
    )*};
}

records!(Allocation, Head, IndexRecord, IndexerState, Progress, RemoteBlob, StoredReceipt);
records!(Leftover, Stage);
records!(Compaction, PackRecord, Ration, Withdrawal);
records!(Ailment, Ruling);
records!(AccountRecord, Vec<KeptDelegation>, Vec<LoginRequest>);
records!(VersionRecord, Vec<ManifestRecord>, Vec<Source>);

/// Types that are made of other columns.
macro_rules! composites {
    ($($type:ty = |$parts:tt: $columns:ty| $value:expr;)*) => {$(
        impl Columns for $type {
            const WIDTH: usize = <$columns>::WIDTH;

            fn read(row: &Row, at: usize) -> Result<Self> {
                let $parts = <$columns>::read(row, at)?;
                Ok($value)
            }
        }
    )*};
}

composites! {
    Block = |(cid, bytes): (Cid, Bytes)| Block::checked(cid, bytes).map_err(StoreError::corrupt)?;
    Version = |block: Block| Version::decode(block).map_err(StoreError::corrupt)?;
    Epoch = |epoch: u64| Epoch(epoch);
    Usage = |(bytes, slices): (u64, u64)| Usage { bytes, slices };
    Upload = |(root, inserted, updated): (Cid, i64, i64)| Upload { root, inserted, updated };
    Location = |(blob, offset, length): (Digest, u64, u64)| Location { blob, offset, length };
    Placement = |(index, location): (IndexRecord, Location)| Placement { index, location };
    Numbered = |(number, record): (u64, IndexRecord)| Numbered { number, record };
    Entity = |(owner, tip): (Did, Option<VersionRecord>)| Entity { owner, tip };
    IndexHold = |pin: Option<Pi>| IndexHold { since: 0, pin };
    BlobMark = |is_removed: bool| if is_removed { BlobMark::Removed } else { BlobMark::Shared };
    Tenure = |name: String| Tenure::named(&name)?;
    Disposal = |has_begun: bool| if has_begun { Disposal::Begun } else { Disposal::Waiting };
    Holding = |(digest, size, cause, inserted): (Digest, u64, Cid, i64)| {
        Holding { digest, size, cause, inserted }
    };
}

impl Tenure {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Lent => "lent",
            Self::Partial => "partial",
            Self::Untraced => "untraced",
        }
    }

    fn named(name: &str) -> Result<Self> {
        let mut all = [Self::Lent, Self::Partial, Self::Untraced].into_iter();
        all.find(|tenure| tenure.name() == name)
            .ok_or_else(|| StoreError::corrupt(format_args!("{name:?} is no tenure")))
    }
}
