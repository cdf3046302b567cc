//! What a message will take once it is decoded, found without building any of it.

use waymark_block::{Block, car::CarReader, cbor, codec};

use crate::{Dialect, Limits, MessageError, bundle::weigh, v1};

/// The size of a message in the two measures that decide its memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Weight {
    /// Its bytes, after decompression.
    pub bytes: u64,
    /// The most values that decoding it can build.
    pub values: usize,
}

impl Weight {
    /// Of a request in `dialect`. It fails only where decoding would. This takes as much memory as
    /// the message does after decompression, and no more.
    pub fn of_message(
        dialect: Dialect,
        body: &[u8],
        limits: &Limits,
    ) -> Result<Self, MessageError> {
        let mut values = 0;
        let mut count = |block: Block| {
            values += weigh(&block, limits)?;
            if values > limits.values { Err(MessageError::too_many_values(limits)) } else { Ok(()) }
        };
        let mut bytes = body.len();
        if dialect == Dialect::V09 {
            let mut car = CarReader::new(body, bytes as u64).map_err(MessageError::malformed)?;
            while let Some(block) = car.next_block().map_err(MessageError::malformed)? {
                count(block)?;
            }
        } else {
            v1::read_tokens(body, limits, |token| {
                bytes += if v1::is_compressed(body) { token.len() } else { 0 };
                count(Block::new(codec::DAG_CBOR, token.to_vec()))
            })?;
        }
        Ok(Self { bytes: bytes as u64, values })
    }

    /// Of one DAG-CBOR document. Decoding stops at a fault, and so does the count.
    pub fn of_cbor(body: &[u8], limits: &Limits) -> Self {
        let mut values = 1;
        _ = cbor::scan(body, limits.nesting, |_| values += 1);
        Self { bytes: body.len() as u64, values: limits.values.min(values) }
    }

    /// Of one JSON document, where every value but the first follows a mark.
    pub fn of_json(body: &[u8], limits: &Limits) -> Self {
        let marks = body.iter().filter(|byte| b"[{,:".contains(byte)).count();
        Self { bytes: body.len() as u64, values: limits.values.min(1 + marks) }
    }
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld::Ipld;

    use super::*;
    use crate::{v1::Serialization, v09};

    #[test]
    fn a_message_weighs_what_it_holds_however_it_is_packed() {
        let limits = Limits::default();
        let text = Block::dag_cbor(&"a".repeat(100_000)).unwrap();
        let list = Block::dag_cbor(&vec![Ipld::Null; 100_000]).unwrap();
        for (block, values) in [(text, 2), (list, 100_002)] {
            for serialization in Serialization::ALL {
                let body = v1::encode_container([&block], serialization).unwrap();
                let weight = Weight::of_message(Dialect::V1, &body, &limits).unwrap();
                assert_eq!(weight.values, values);
                assert!((100_000..140_000).contains(&weight.bytes), "{weight:?}");
            }
            let body = v09::encode_request(&[], [&block]).unwrap();
            // The root block is a map with an empty map in it.
            assert_eq!(
                Weight::of_message(Dialect::V09, &body, &limits).unwrap().values,
                values + 4
            );
        }
    }

    #[test]
    fn plain_documents_weigh_their_values() {
        let limits = Limits::default();
        assert_eq!(Weight::of_json(br#"{"a": [1, 2, "three"]}"#, &limits).values, 6);
        assert_eq!(Weight::of_cbor(&[0x83, 1, 2, 3], &limits).values, 5);
    }
}
