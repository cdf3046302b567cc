//! Reads a range of a UnixFS file.

use std::ops::Range;

use bytes::Bytes;
use waymark_block::Link;

use super::{
    BlockSource, MAX_DEPTH, Node, Plan, ReadError, Scope, fetch_planned, node::FileNode,
    plan::foresee,
};

/// Gives a range of a UnixFS file's bytes in order, reading only the blocks that hold them.
#[derive(Debug)]
pub struct FileReader {
    /// The parts still to read, the next one last.
    unread: Vec<Part>,
    ready: Bytes,
}

#[derive(Debug)]
struct Part {
    link: Link,
    size: u64,
    range: Range<u64>,
    depth: usize,
}

impl FileReader {
    /// Reads `range` of `file`.
    pub fn new(file: &FileNode, range: Range<u64>) -> Self {
        let mut reader = Self { unread: Vec::new(), ready: Bytes::new() };
        reader.enter(file, &range, 0);
        reader
    }

    /// Reads `range` of the file `link`, which must have `size` bytes. Nothing is read until it is wanted.
    pub fn of_link(link: Link, size: u64, range: Range<u64>) -> Self {
        Self { unread: vec![Part { link, size, range, depth: 0 }], ready: Bytes::new() }
    }

    /// The next bytes, or `None` at the end of the range.
    pub async fn next<S: BlockSource>(
        &mut self,
        source: &S,
    ) -> Result<Option<Bytes>, ReadError<S::Error>> {
        while self.ready.is_empty() {
            let Some(Part { link, size, range, depth }) = self.unread.pop() else {
                return Ok(None);
            };
            match Node::decode(&link, &fetch_planned(source, &link, self).await?)? {
                _ if depth > MAX_DEPTH => {
                    return Err(ReadError::Invalid(link, "the file is nested too deep"));
                }
                Node::File(file) if file.size() == size => self.enter(&file, &range, depth),
                _ => {
                    return Err(ReadError::Invalid(
                        link,
                        "it is not a file part of the size that its parent gives",
                    ));
                }
            }
        }
        Ok(Some(std::mem::take(&mut self.ready)))
    }

    fn enter(&mut self, file: &FileNode, range: &Range<u64>, depth: usize) {
        let end = range.end.min(file.data.len() as u64);
        self.ready = file.data.slice(range.start.min(end) as usize..end as usize);
        // `unread` is a stack, so the first part goes on last.
        let parts = file.parts_in(range).into_iter().rev();
        self.unread.extend(parts.map(|(link, size, range)| Part {
            link,
            size,
            range,
            depth: depth + 1,
        }));
    }
}

impl Plan for FileReader {
    fn upcoming(&self, limit: usize, known: &mut dyn FnMut(&Link) -> Option<Bytes>) -> Vec<Link> {
        let step = |part: &Part| (part.link.clone(), Scope::Entity(part.range.clone()));
        foresee(self.unread.iter().rev().map(step), limit, known, |_| false)
    }
}
