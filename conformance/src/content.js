/** Builds blocks, shards and indexes, true or false. */

import { createHash, randomBytes } from 'node:crypto'
import * as dagCbor from '@ipld/dag-cbor'
import { CAR } from '@ucanto/core'
import * as Digest from 'multiformats/hashes/digest'
import * as Link from 'multiformats/link'

/**
 * @typedef {import('multiformats').MultihashDigest} Multihash
 * @typedef {{ cid: any, bytes: Uint8Array }} Block
 * @typedef {{ digest: Multihash, offset: number | bigint, length: number | bigint }} Slice
 * @typedef {{ bytes: Uint8Array, digest: Multihash, slices: Slice[] }} Shard
 */

export const RAW = 0x55

/**
 * @param {Uint8Array} bytes
 * @returns {import('multiformats').MultihashDigest<0x12>}
 */
export const sha256 = (bytes) => Digest.create(0x12, createHash('sha256').update(bytes).digest())

/**
 * @param {Uint8Array} bytes
 * @returns {any}
 */
export const carLink = (bytes) => Link.create(CAR.code, sha256(bytes))

/**
 * @param {number} codec
 * @param {Uint8Array} bytes
 * @param {Multihash} [digest]
 * @returns {Block}
 */
export const block = (codec, bytes, digest = sha256(bytes)) => ({ cid: Link.create(codec, digest), bytes })

/**
 * @param {number} [size]
 * @returns {Block} a raw block that no service has seen
 */
export const leaf = (size = 64) => block(RAW, randomBytes(size))

/**
 * @param {unknown} value
 * @returns {Block}
 */
export const cbor = (value) => block(dagCbor.code, dagCbor.encode(value))

/**
 * Lays blocks end to end, with a byte between them. The result is no CAR, and need not be.
 *
 * @param {Block[]} blocks
 * @returns {Shard}
 */
export function pack(blocks) {
  let offset = 0
  const slices = blocks.map(({ cid, bytes }) => {
    const slice = { digest: cid.multihash, offset, length: bytes.length }
    offset += bytes.length + 1
    return slice
  })
  // The gap differs from the byte before it, so that a slice moved by one never still matches.
  const bytes = Buffer.concat(blocks.flatMap(({ bytes }) => [bytes, Uint8Array.of(~(bytes.at(-1) ?? 0))]))
  return { bytes, digest: sha256(bytes), slices }
}

/**
 * @param {Pick<Shard, 'digest' | 'slices'>} shard
 * @param {'nested' | 'flat'} [form] the clients' slice form, or the specification's
 * @returns {Block}
 */
export function shardList({ digest, slices }, form = 'nested') {
  const rows = slices.map(({ digest, offset, length }) =>
    form === 'flat' ? [digest.bytes, offset, length] : [digest.bytes, [offset, length]]
  )
  return cbor([digest.bytes, rows])
}

/**
 * @param {Block} root
 * @param {Block[]} blocks
 * @returns {Uint8Array}
 */
export function archive(root, blocks) {
  return CAR.encode({ roots: [root], blocks: new Map(blocks.map((each) => [`${each.cid}`, each])) })
}

/**
 * @param {unknown} content
 * @param {Block[]} lists
 * @param {Block[]} [bundled] the lists to put in the archive
 * @returns {Uint8Array}
 */
export function indexOfLists(content, lists, bundled = lists) {
  return archive(cbor({ 'index/sharded/dag@0.1': { content, shards: lists.map(({ cid }) => cid) } }), bundled)
}

/**
 * @param {Block} root
 * @param {Pick<Shard, 'digest' | 'slices'>[]} shards
 * @returns {Uint8Array}
 */
export const index = (root, shards) =>
  indexOfLists(
    root.cid,
    shards.map((shard) => shardList(shard))
  )

/**
 * Stores a new DAG of five blocks in two shards: the root and two leaves, then two more leaves.
 *
 * @param {import('./target.js').Space} space
 * @returns {Promise<{ root: Block, blocks: Block[], shards: Shard[] }>}
 */
export async function storedDag(space) {
  const leaves = [leaf(), leaf(), leaf(), leaf()]
  const root = cbor(leaves.map(({ cid }) => cid))
  const blocks = [root, ...leaves]
  const shards = [pack(blocks.slice(0, 3)), pack(blocks.slice(3))]
  for (const shard of shards) await space.store(shard.bytes)
  return { root, blocks, shards }
}

/** @type {(response: Response) => Promise<Uint8Array>} */
export const bodyOf = async (response) => new Uint8Array(await response.arrayBuffer())
