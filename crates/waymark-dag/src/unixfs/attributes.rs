//! The permissions and time that a UnixFS node may carry.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use prost::Message;

/// What a file or folder says of itself. Most say nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The twelve permission bits of a POSIX mode.
    pub mode: Option<u32>,
    /// When it was last changed.
    pub modified: Option<SystemTime>,
}

/// Apart from the rest of the message, so that a node with malformed attributes is still read.
#[derive(Message)]
struct Fields {
    #[prost(uint32, optional, tag = "7")]
    mode: Option<u32>,
    #[prost(message, optional, tag = "8")]
    modified: Option<UnixTime>,
}

#[derive(Message)]
struct UnixTime {
    #[prost(int64, tag = "1")]
    seconds: i64,
    #[prost(fixed32, tag = "2")]
    nanoseconds: u32,
}

impl Attributes {
    /// `data` is the UnixFS message of a dag-pb node.
    pub(crate) fn decode(data: Bytes) -> Self {
        let fields = Fields::decode(data).unwrap_or_default();
        Self {
            mode: fields.mode.map(|mode| mode & 0o7777),
            modified: fields.modified.and_then(UnixTime::into_system_time),
        }
    }
}

impl UnixTime {
    fn into_system_time(self) -> Option<SystemTime> {
        if self.nanoseconds >= 1_000_000_000 {
            return None;
        }
        let seconds = Duration::from_secs(self.seconds.unsigned_abs());
        let whole = if self.seconds < 0 {
            SystemTime::UNIX_EPOCH.checked_sub(seconds)
        } else {
            SystemTime::UNIX_EPOCH.checked_add(seconds)
        };
        whole?.checked_add(Duration::from_nanos(self.nanoseconds.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_may_be_before_1970_and_malformed_ones_are_dropped() {
        let decoded = |seconds, nanoseconds| {
            let fields =
                Fields { mode: Some(0o100755), modified: Some(UnixTime { seconds, nanoseconds }) };
            Attributes::decode(fields.encode_to_vec().into())
        };
        let epoch = SystemTime::UNIX_EPOCH;
        assert_eq!(decoded(5, 7).modified, Some(epoch + Duration::new(5, 7)));
        assert_eq!(decoded(-2, 500_000_000).modified, Some(epoch - Duration::from_millis(1500)));
        assert_eq!(decoded(5, 1_000_000_000), Attributes { mode: Some(0o755), modified: None });
        assert_eq!(Attributes::decode(Bytes::from_static(b"\x40\x01")), Attributes::default());
    }
}
