import { createHash } from 'node:crypto'
import * as Digest from 'multiformats/hashes/digest'
import { RAW, archive, block, cbor, index, indexOfLists, pack, sha256, shardList } from '../content.js'

/** @returns {object[]} */
export function indexes() {
  const leaves = ['one', 'two'].map((text) => block(RAW, Buffer.from(text)))
  const root = cbor(leaves.map(({ cid }) => cid))
  const shard = pack([root, ...leaves])
  const [first, second, last] = shard.slices
  const whole = { digest: shard.digest, offset: 0, length: shard.bytes.length }
  const listing = (/** @type {import('../content.js').Slice[]} */ ...slices) =>
    index(root, [{ ...shard, slices }])
  const changed = (/** @type {object} */ change) => listing(first, second, { ...last, ...change })
  const sha1 = Digest.create(0x11, createHash('sha1').update('two').digest())
  /** @type {[string, string, Uint8Array, number | string][]} */
  const table = [
    ['IDX-1', "the clients' slice form", index(root, [shard]), 3],
    ['IDX-1', "the specification's slice form", indexOfLists(root.cid, [shardList(shard, 'flat')]), 3],
    ['IDX-5', 'a slice of the whole shard', listing(...shard.slices, whole), 4],
    ['IDX-5', 'a slice listed twice', listing(...shard.slices, last), 3],
    [
      'IDX-2',
      'a shard list that is nowhere',
      indexOfLists(root.cid, [shardList(shard)], []),
      'IndexNotFound',
    ],
    ['IDX-3', 'a CAR cut short', index(root, [shard]).slice(0, -1), 'DecodeFailure'],
    ['IDX-3', 'a negative offset', changed({ offset: -1 }), 'DecodeFailure'],
    ['IDX-3', 'another version', archive(cbor({ 'index/sharded/dag@0.2': {} }), []), 'UnknownFormat'],
    ['IDX-4', 'a shard that is not held', index(root, [shard, pack(leaves)]), 'ShardNotFound'],
    ['IDX-5', 'one byte early', changed({ offset: Number(last.offset) - 1 }), 'SliceNotFound'],
    ['IDX-5', 'one byte short', changed({ length: 2 }), 'SliceNotFound'],
    ['IDX-5', 'the digest of other bytes', changed({ digest: sha256(Buffer.from('six')) }), 'SliceNotFound'],
    ['IDX-5', 'past the end', changed({ length: 5 }), 'SliceOutOfBounds'],
    ['IDX-5', 'an end that overflows 64 bits', changed({ offset: 2n ** 64n - 1n }), 'SliceOutOfBounds'],
    ['IDX-6', 'a true sha-1', changed({ digest: sha1 }), 'UnsupportedHash'],
    ['IDX-8', 'a leaf that is not listed', listing(first, second), 'IncompleteDAG'],
    ['IDX-8', 'a root that is not listed', listing(second, last), 'IncompleteDAG'],
  ]
  return table.map(([requirement, title, bytes, verdict]) => ({
    requirement,
    title,
    blobs: [shard.bytes],
    index: bytes,
    ...(typeof verdict === 'number' ? { slices: verdict } : { refusal: verdict }),
  }))
}
