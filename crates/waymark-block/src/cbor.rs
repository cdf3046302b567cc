//! Walks DAG-CBOR without building values or recursing, so that hostile input costs no memory.

use minicbor::{Decoder, data::Type};

const LINK_TAG: u64 = 42;

/// What a scan meets.
#[derive(Debug, PartialEq, Eq)]
pub enum Item<'a> {
    /// A link, as its binary CID.
    Link(&'a [u8]),
    /// Any other value. A list or map counts once, and then its members do.
    Other,
}

/// Why a scan stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ScanError {
    /// Lists and maps nest deeper than allowed.
    #[error("nested more than {0} deep")]
    TooDeep(usize),
    /// The bytes are not one DAG-CBOR value.
    #[error("not DAG-CBOR: {0}")]
    Malformed(#[from] minicbor::decode::Error),
}

/// Shows `visit` every value of the one DAG-CBOR document in `bytes`.
pub fn scan<'a>(
    bytes: &'a [u8],
    max_depth: usize,
    mut visit: impl FnMut(Item<'a>),
) -> Result<(), ScanError> {
    let mut decoder = Decoder::new(bytes);
    // For each open list or map, and the document itself, how many values are still to come.
    let mut remaining: Vec<u64> = vec![1];
    while let Some(count) = remaining.last_mut() {
        if *count == 0 {
            remaining.pop();
            continue;
        }
        *count -= 1;
        let members = match decoder.datatype()? {
            Type::Array => decoder.array()?,
            Type::Map => decoder.map()?.map(|pairs| pairs.saturating_mul(2)),
            Type::Tag => {
                visit(Item::Link(link(&mut decoder)?));
                continue;
            }
            Type::ArrayIndef
            | Type::MapIndef
            | Type::BytesIndef
            | Type::StringIndef
            | Type::Break => {
                return Err(malformed("indefinite lengths are not allowed").into());
            }
            _ => {
                decoder.skip()?;
                None
            }
        };
        visit(Item::Other);
        if let Some(members) = members {
            if remaining.len() > max_depth {
                return Err(ScanError::TooDeep(max_depth));
            }
            remaining.push(members);
        }
    }
    Ok(finish(&decoder)?)
}

/// Reads a link, and returns its binary CID.
pub fn link<'a>(decoder: &mut Decoder<'a>) -> Result<&'a [u8], minicbor::decode::Error> {
    if decoder.tag()?.as_u64() != LINK_TAG {
        return Err(malformed("the only tag allowed is 42"));
    }
    match decoder.bytes()? {
        [0, cid @ ..] => Ok(cid),
        _ => Err(malformed("a link must start with a zero byte")),
    }
}

/// Checks that `decoder` has read all of its input.
pub fn finish(decoder: &Decoder<'_>) -> Result<(), minicbor::decode::Error> {
    if decoder.position() == decoder.input().len() {
        Ok(())
    } else {
        Err(malformed("bytes follow the value"))
    }
}

fn malformed(message: &'static str) -> minicbor::decode::Error {
    minicbor::decode::Error::message(message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_links_inside_maps_and_lists() {
        // {"a": [link, 1]}
        let bytes = hex::decode("a1616182d82a45000155000001").unwrap();
        let mut items = Vec::new();
        scan(&bytes, 2, |item| items.push(item)).unwrap();
        assert_eq!(items.len(), 5);
        assert_eq!(items[3], Item::Link(&[1, 0x55, 0, 0]));
    }

    #[test]
    fn depth_limit_is_exact() {
        let nested = |depth| [vec![0x81; depth], vec![0]].concat();
        assert!(scan(&nested(128), 128, drop).is_ok());
        assert!(matches!(scan(&nested(129), 128, drop), Err(ScanError::TooDeep(128))));
    }

    #[test]
    fn refuses_what_dag_cbor_forbids() {
        for text in ["", "0000", "9fff", "c100", "82", "9bffffffffffffffff", "d82a4101"] {
            let bytes = hex::decode(text).unwrap();
            assert!(matches!(scan(&bytes, 8, drop), Err(ScanError::Malformed(_))), "{text}");
        }
    }
}
