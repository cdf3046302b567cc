//! Filecoin piece commitments (FRC-0069), computed in one pass and constant memory.

use sha2::{Digest as _, Sha256};
use waymark_block::{Cid, codec, put_varint};

/// The multihash `fr32-sha2-256-trunc254-padded-binary-tree`.
pub(crate) const MULTIHASH_CODE: u64 = 0x1011;

/// 127 bytes of payload spread over four 254-bit leaves.
const QUAD_BYTES: usize = 127;

type Node = [u8; 32];

/// The root of a piece's tree, which both forms of its CID share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Commitment(pub [u8; 32]);

impl Commitment {
    const CODEC: u64 = 0xf101;
    const HASH: u64 = 0x1012;

    /// The commitment in a `baga…` or `bafkzcib…` CID.
    pub fn of(piece: &Cid) -> Option<Self> {
        match (piece.codec(), piece.hash().code(), piece.hash().digest()) {
            (Self::CODEC, Self::HASH, root) => root.try_into().ok().map(Self),
            (codec::RAW, MULTIHASH_CODE, [_, _, rest @ ..]) => rest.last_chunk().copied().map(Self),
            _ => None,
        }
    }

    /// Its `baga…` CID, which deals use.
    pub fn to_cid(self) -> Cid {
        Cid::new_v1(
            Self::CODEC,
            cid::multihash::Multihash::wrap(Self::HASH, &self.0).unwrap_or_default(),
        )
    }
}

/// Computes the piece CID of a stream of bytes.
#[derive(Debug, Default)]
pub struct PieceHasher {
    partial_quad: Vec<u8>,
    /// For each level from a quad's root upwards, a subtree that awaits its right sibling.
    waiting: Vec<Option<Node>>,
    length: u64,
}

impl PieceHasher {
    /// Takes the next bytes.
    pub fn update(&mut self, mut data: &[u8]) {
        self.length += data.len() as u64;
        if !self.partial_quad.is_empty() {
            let (head, rest) = data.split_at(data.len().min(QUAD_BYTES - self.partial_quad.len()));
            self.partial_quad.extend_from_slice(head);
            data = rest;
            if let Some(&quad) = self.partial_quad.first_chunk() {
                self.partial_quad.clear();
                self.push(quad_root(&quad));
            }
        }
        let (quads, rest) = data.as_chunks();
        for quad in quads {
            self.push(quad_root(quad));
        }
        self.partial_quad.extend_from_slice(rest);
    }

    /// The piece CID, in the `bafkzcib…` form that carries the size.
    pub fn finish(mut self) -> Cid {
        let length = self.length;
        if !self.partial_quad.is_empty() || length == 0 {
            self.update(&vec![0; QUAD_BYTES - self.partial_quad.len()]);
        }
        let levels = (self.length / QUAD_BYTES as u64).next_power_of_two().ilog2() as usize;

        // Close each level's open subtree, with zeros wherever the payload has run out.
        let mut zeros = quad_root(&[0; QUAD_BYTES]);
        let mut carried: Option<Node> = None;
        for waiting in &self.waiting[..levels] {
            carried = match (waiting, carried) {
                (Some(left), right) => Some(parent(left, &right.unwrap_or(zeros))),
                (None, left) => left.map(|left| parent(&left, &zeros)),
            };
            zeros = parent(&zeros, &zeros);
        }
        let root = carried.or(self.waiting.pop().flatten()).unwrap_or(zeros);

        let mut digest = Vec::new();
        put_varint(&mut digest, ((QUAD_BYTES as u64) << levels) - length);
        digest.push(levels as u8 + 2);
        digest.extend(root);
        // Wrapping fails only past 64 bytes, and this is at most 43.
        Cid::new_v1(
            codec::RAW,
            cid::multihash::Multihash::wrap(MULTIHASH_CODE, &digest).unwrap_or_default(),
        )
    }

    fn push(&mut self, mut node: Node) {
        for slot in &mut self.waiting {
            match slot.take() {
                Some(left) => node = parent(&left, &node),
                None => {
                    *slot = Some(node);
                    return;
                }
            }
        }
        self.waiting.push(Some(node));
    }
}

fn quad_root(quad: &[u8; QUAD_BYTES]) -> Node {
    // A leaf is read two bytes at a time, which goes past the end of the quad.
    let mut padded = [0; QUAD_BYTES + 2];
    padded[..QUAD_BYTES].copy_from_slice(quad);
    let leaf = |number: usize| {
        let start = number * 254 / 8;
        let shift = number * 254 % 8;
        let byte = |at: usize| {
            (u16::from_le_bytes([padded[start + at], padded[start + at + 1]]) >> shift) as u8
        };
        truncated(std::array::from_fn(byte))
    };
    parent(&parent(&leaf(0), &leaf(1)), &parent(&leaf(2), &leaf(3)))
}

fn parent(left: &Node, right: &Node) -> Node {
    truncated(Sha256::new().chain_update(left).chain_update(right).finalize().into())
}

fn truncated(mut node: Node) -> Node {
    node[31] &= 0b0011_1111;
    node
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Expected values come from `@web3-storage/data-segment`, for bytes `i % 251`.
    #[test]
    fn matches_the_javascript_implementation_however_the_bytes_arrive() {
        let vectors = [
            (0, "bafkzcibcp4bdomn3tgwgrh3g532zopskstnbrd2n3sxfqbze7rxt7vqn7veigmy"),
            (1, "bafkzcibcpybdomn3tgwgrh3g532zopskstnbrd2n3sxfqbze7rxt7vqn7veigmy"),
            (127, "bafkzcibcaablqfyjsvd3rrmqmd7n4f7i73ybzuxfq4p4za6lft2jeaaaaguxefq"),
            (128, "bafkzcibcpybqj7qkb57afev2spxmfdh2s3arntdku6yeeipwuhmsv4pnfgbewmy"),
            (254, "bafkzcibcaab7ghqm27x44irg4malohy6q3dbidvuvcfqmxciserl6wjuhk7h4ki"),
            (381, "bafkzcibcp4ca5vykyu6uvicjwg2uwacskvkzxixcfvfvvqlltfkvj3n3vjl3kia"),
            (508, "bafkzcibcaacn3754ulapgpsug6pm3vg2krgnda2pc7hujdu3iwoa24uxfll5qmq"),
            (509, "bafkzcibd7mbqlhbkulbgsoonsgx3773cp52sy3bnobnbw464ojx5n5wjbz6u6bib"),
            (1000, "bafkzcibccaczkwakmxi5yn4p4xwck5asr7qyawoizfdhjtakqqrg2tivrdlb2ny"),
            (100000, "bafkzcibe4dvacdb7i2koeleqv4pk5e36tmau2lamc4ekclh4luh5d3s7dn2ukg3wdq"),
        ];
        for (length, expected) in vectors {
            let data: Vec<u8> = (0..length).map(|at: usize| (at % 251) as u8).collect();
            for step in [1, 100, 127, 1 << 20] {
                let mut hasher = PieceHasher::default();
                data.chunks(step).for_each(|chunk| hasher.update(chunk));
                assert_eq!(hasher.finish().to_string(), expected, "{length} by {step}");
            }
        }
    }
}
