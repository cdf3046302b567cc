//! A streaming CAR reader that checks every block against its CID, and the framing to write one.
//!
//! Messages, indexes and shards all use it. The caller sets the bound on a block, since one list
//! of shards or slices can take many mebibytes.

use std::io::{self, Read};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use unsigned_varint::io::ReadError;

use crate::{Block, BlockError, Cid, EncodeError, Link, put_varint};

/// The header is read into memory whole, and the file itself says how long it is.
const MAX_HEADER_BYTES: u64 = 1 << 20;
/// A CARv2 starts with an 11-byte pragma and a 40-byte header.
const V2_PREAMBLE_BYTES: u64 = 51;

/// Reads the blocks of a CARv1, or of the CARv1 inside a CARv2.
///
/// Zeros may follow the last block, as in a piece that a Filecoin provider returns.
pub struct CarReader<R> {
    source: io::Take<R>,
    roots: Vec<Cid>,
    max_block_bytes: u64,
    /// The offset in the archive at which `source` would run out.
    end: u64,
    may_be_padded: bool,
    padding: u64,
}

/// An archive cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CarError {
    /// It does not start like a CAR.
    #[error("not a CAR: {0}")]
    Header(&'static str),
    /// A later part is broken.
    #[error("broken CAR: {0}")]
    Section(&'static str),
    /// A block does not match its CID.
    #[error(transparent)]
    Block(#[from] BlockError),
    /// The source failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Serialize, Deserialize)]
struct Header {
    /// Go writes a list that is empty as null.
    #[serde(default)]
    roots: Option<Vec<Cid>>,
    version: u64,
}

impl<R: Read> CarReader<R> {
    /// Reads the header. Blocks over `max_block_bytes` will be refused.
    pub fn new(source: R, max_block_bytes: u64) -> Result<Self, CarError> {
        let mut source = source.take(u64::MAX);
        let mut header = read_header(&mut source)?;
        let mut end = u64::MAX;
        if header.version == 2 {
            end = enter_v2_payload(&mut source)?;
            header = read_header(&mut source)?;
        }
        if header.version != 1 {
            return Err(CarError::Header("its version is neither 1 nor 2"));
        }
        let roots = header.roots.unwrap_or_default();
        Ok(Self { source, roots, max_block_bytes, end, may_be_padded: true, padding: 0 })
    }

    /// Makes padding an error, for a source that could send zeros for ever.
    #[must_use]
    pub fn refusing_padding(self) -> Self {
        Self { may_be_padded: false, ..self }
    }

    /// The roots that the header names.
    pub fn roots(&self) -> &[Cid] {
        &self.roots
    }

    /// How far into the archive it has read: just past the block last returned.
    pub fn position(&self) -> u64 {
        self.end - self.source.limit() - self.padding
    }

    /// How many zeros end a CARv1, once every block is read. Those inside a CARv2 are part of it.
    pub fn padding(&self) -> u64 {
        if self.end == u64::MAX { self.padding } else { 0 }
    }

    /// The next block. Inline blocks too long for a [`Cid`] are skipped: their links hold them.
    pub fn next_block(&mut self) -> Result<Option<Block>, CarError> {
        while let Some(section) = read_section(&mut self.source, self.max_block_bytes)? {
            if section.is_empty() && self.may_be_padded {
                self.padding = 1 + count_zeros(&mut self.source)?;
                break;
            }
            let bad_cid = || CarError::Section("a block does not start with a CID");
            let (link, cid_length) = Link::split(&section).map_err(|_| bad_cid())?;
            match Cid::try_from(&section[..cid_length]) {
                Ok(cid) => return Ok(Some(Block::checked(cid, section.slice(cid_length..))?)),
                Err(_) if link.digest.inline_content().is_some() => {}
                Err(_) => return Err(bad_cid()),
            }
        }
        Ok(None)
    }
}

/// The bytes that start a CARv1.
pub fn header(roots: &[Cid]) -> Result<Vec<u8>, EncodeError> {
    let header = Header { roots: Some(roots.to_vec()), version: 1 };
    let header = serde_ipld_dagcbor::to_vec(&header).map_err(EncodeError::new)?;
    let mut framed = Vec::new();
    put_varint(&mut framed, header.len() as u64);
    framed.extend(header);
    Ok(framed)
}

/// The bytes that go before `block`'s own.
pub fn block_prefix(block: &Block) -> Vec<u8> {
    section_prefix(&block.cid().into(), block.bytes().len())
}

/// The bytes that go before the `length` bytes of the block `link`.
pub fn section_prefix(link: &Link, length: usize) -> Vec<u8> {
    let cid = link.to_bytes();
    let mut prefix = Vec::new();
    put_varint(&mut prefix, (cid.len() + length) as u64);
    prefix.extend(cid);
    prefix
}

/// A whole CARv1 in memory.
pub fn encode<'a>(
    roots: &[Cid],
    blocks: impl IntoIterator<Item = &'a Block>,
) -> Result<Vec<u8>, EncodeError> {
    let mut car = header(roots)?;
    for block in blocks {
        car.extend(block_prefix(block));
        car.extend_from_slice(block.bytes());
    }
    Ok(car)
}

fn read_header(source: &mut impl Read) -> Result<Header, CarError> {
    let no_header = || CarError::Header("it does not start with a header of roots and version");
    match read_section(source, MAX_HEADER_BYTES) {
        Ok(Some(header)) => serde_ipld_dagcbor::from_slice(&header).map_err(|_| no_header()),
        Err(CarError::Io(error)) => Err(error.into()),
        Ok(None) | Err(_) => Err(no_header()),
    }
}

/// Returns the offset at which the payload ends.
fn enter_v2_payload<R: Read>(source: &mut io::Take<R>) -> Result<u64, CarError> {
    let broken = || CarError::Header("its CARv2 header is broken");
    let mut header = Vec::new();
    source.by_ref().take(40).read_to_end(&mut header)?;
    let field =
        |at: usize| header.get(at..).and_then(<[u8]>::first_chunk).copied().map(u64::from_le_bytes);
    let (offset, length) = field(16).zip(field(24)).ok_or_else(broken)?;
    // Its offsets count on a pragma of the one right length.
    if u64::MAX - source.limit() != V2_PREAMBLE_BYTES {
        return Err(broken());
    }
    let padding = offset.checked_sub(V2_PREAMBLE_BYTES).ok_or_else(broken)?;
    io::copy(&mut source.by_ref().take(padding), &mut io::sink())?;
    source.set_limit(length);
    offset.checked_add(length).ok_or_else(broken)
}

fn read_section(source: &mut impl Read, max_bytes: u64) -> Result<Option<Bytes>, CarError> {
    let truncated = || CarError::Section("it ends in the middle of a block");
    let mut first = [0];
    match source.read_exact(&mut first) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        other => other?,
    }
    let length =
        unsigned_varint::io::read_u64(first.chain(&mut *source)).map_err(|error| match error {
            ReadError::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => truncated(),
            ReadError::Io(error) => error.into(),
            _ => CarError::Section("a block's length is not a varint"),
        })?;
    if length > max_bytes {
        return Err(CarError::Section("a block is too large, or its length is wrong"));
    }
    let mut section = Vec::with_capacity(length as usize);
    source.take(length).read_to_end(&mut section)?;
    if section.len() as u64 == length { Ok(Some(section.into())) } else { Err(truncated()) }
}

/// Reads all that is left, which must be zeros.
fn count_zeros(source: &mut impl Read) -> Result<u64, CarError> {
    const STEP_BYTES: u64 = 64 << 10;
    let mut count = 0;
    let mut bytes = Vec::new();
    while source.take(STEP_BYTES).read_to_end(&mut bytes)? > 0 {
        if bytes.iter().any(|byte| *byte != 0) {
            return Err(CarError::Section("something other than zeros follows an empty section"));
        }
        count += bytes.len() as u64;
        bytes.clear();
    }
    Ok(count)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    fn read(car: &[u8]) -> Result<Vec<Block>, CarError> {
        let mut reader = CarReader::new(car, 1 << 20)?;
        std::iter::from_fn(|| reader.next_block().transpose()).collect()
    }

    fn sample() -> (Vec<Block>, Vec<u8>) {
        let blocks = vec![Block::new(codec::RAW, vec![1; 200]), Block::new(codec::RAW, vec![])];
        let car = encode(&[*blocks[0].cid()], &blocks).unwrap();
        (blocks, car)
    }

    #[test]
    fn a_cut_inside_a_block_is_an_error() {
        let (blocks, car) = sample();
        let readable: Vec<_> = (0..=car.len()).filter_map(|cut| read(&car[..cut]).ok()).collect();
        assert_eq!(readable, [&blocks[..0], &blocks[..1], &blocks[..2]]);
    }

    #[test]
    fn a_changed_block_is_an_error() {
        let (_, mut car) = sample();
        car[150] ^= 1;
        assert!(matches!(read(&car), Err(CarError::Block(BlockError::Mismatch(_)))));
    }

    #[test]
    fn null_roots_are_no_roots() {
        let (blocks, car) = sample();
        let sections = &car[header(&[*blocks[0].cid()]).unwrap().len()..];
        let car = [b"\x11\xa2\x65roots\xf6\x67version\x01", sections].concat();
        assert_eq!(CarReader::new(&car[..], 1 << 20).unwrap().roots(), []);
        assert_eq!(read(&car).unwrap(), blocks);
    }

    #[test]
    fn only_zeros_may_follow_an_empty_section() {
        let block = Block::new(codec::RAW, vec![0; 9]);
        let car = encode(&[], [&block]).unwrap();
        for zeros in [1, 2, 200_000] {
            let padded = [car.clone(), vec![0; zeros]].concat();
            let mut reader = CarReader::new(&padded[..], 1 << 20).unwrap();
            assert_eq!(reader.next_block().unwrap().unwrap(), block);
            assert!(reader.next_block().unwrap().is_none());
            assert_eq!((reader.position(), reader.padding()), (car.len() as u64, zeros as u64));

            for rest in [&[1][..], &[1, 0], &car[header(&[]).unwrap().len()..]] {
                let error = read(&[&padded, rest].concat()).unwrap_err();
                assert!(error.to_string().contains("other than zeros"), "{error}");
            }
            let mut strict = CarReader::new(&padded[..], 1 << 20).unwrap().refusing_padding();
            strict.next_block().unwrap();
            assert!(strict.next_block().is_err());
        }
    }

    #[test]
    fn reads_the_payload_of_a_padded_v2() {
        let (blocks, v1) = sample();
        let fields = [0, 0, 60, v1.len() as u64, 0].map(u64::to_le_bytes).concat();
        let v2 = [b"\x0a\xa1\x67version\x02", &fields[..], &[0; 9], &v1, b"an index"].concat();
        assert_eq!(read(&v2).unwrap(), blocks);
        let long_pragma = [b"\x0d\xa2\x61x\x00", &v2[2..]].concat();
        assert!(matches!(read(&long_pragma), Err(CarError::Header(why)) if why.contains("CARv2")));
        for car in [v1, v2] {
            let mut reader = CarReader::new(&car[..], 1 << 20).unwrap();
            let first = reader.next_block().unwrap().unwrap();
            assert!(car[..reader.position() as usize].ends_with(first.bytes()));
        }
    }
}
