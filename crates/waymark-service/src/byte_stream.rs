//! The form in which content and backups leave the service.

use bytes::Bytes;
use futures_util::stream::BoxStream;

use crate::Fault;

/// Bytes that are read as they are wanted. An error means that what came before is not to be used.
pub type ByteStream = BoxStream<'static, Result<Bytes, Fault>>;
