/** Indexes that tell the truth, in every form that a service must read. */

import assert from 'node:assert/strict'
import * as dagJson from '@ipld/dag-json'
import * as dagPb from '@ipld/dag-pb'
import { blake2b } from '@noble/hashes/blake2b'
import { blake3 } from '@noble/hashes/blake3'
import { sha512 } from '@noble/hashes/sha2'
import * as Digest from 'multiformats/hashes/digest'
import { identity } from 'multiformats/hashes/identity'
import { advertisedDuring } from '../chain.js'
import { RAW, block, cbor, index, indexOfLists, leaf, pack, shardList, storedDag } from '../content.js'
import { assertOk, assertRefused } from '../target.js'

/** @import { Block } from '../content.js' */
/** @import { Space, Target } from '../target.js' */

/**
 * Stores `blocks` as one shard, and adds its index with the first block as the root.
 *
 * @param {Space} space
 * @param {Block[]} blocks
 * @returns {Promise<any>}
 */
async function addBlocks(space, blocks) {
  const shard = pack(blocks)
  await space.store(shard.bytes)
  return space.addIndex(index(blocks[0], [shard]))
}

/** @type {[string, number, (bytes: Uint8Array) => Uint8Array][]} */
const HASHES = [
  ['sha2-512', 0x13, sha512],
  ['blake2b-256', 0xb220, (bytes) => blake2b(bytes, { dkLen: 32 })],
  ['blake2b-512', 0xb240, blake2b],
  ['blake3', 0x1e, blake3],
]

/** @type {[string, (child: Block) => Block][]} */
const PARENTS = [
  ['dag-pb', ({ cid }) => block(dagPb.code, dagPb.encode({ Links: [{ Hash: cid }] }))],
  ['dag-cbor', ({ cid }) => cbor({ deep: [{ cid }] })],
  [
    'dag-json',
    ({ cid }) => block(dagJson.code, dagJson.encode({ deep: [{ cid }], bytes: Uint8Array.of(1) })),
  ],
]

/** @type {import('./index.js').Case[]} */
export const indexes = [
  {
    requirement: 'IDX-1',
    title: 'both slice forms are read',
    async run(target) {
      const space = await target.space()
      const { root, shards } = await storedDag(space)
      const archive = indexOfLists(root.cid, [shardList(shards[0], 'flat'), shardList(shards[1], 'nested')])
      assert.equal(assertOk(await space.addIndex(archive)).slices, 5)
    },
  },
  {
    requirement: 'IDX-2',
    title: 'a shard list may be a blob of the space, but not of another',
    async run(target) {
      const space = await target.space()
      const { root, shards } = await storedDag(space)
      const [bundled, separate] = shards.map((shard) => shardList(shard))
      const archive = indexOfLists(root.cid, [bundled, separate], [bundled])
      await (await target.space()).store(separate.bytes)
      assertRefused(await space.addIndex(archive), 'IndexNotFound', separate.cid.multihash)
      await space.store(separate.bytes)
      assertOk(await space.addIndex(archive))
    },
  },
  ...HASHES.map(([name, code, hash]) => ({
    requirement: 'IDX-6',
    title: `${name} slices are proven`,
    async run(/** @type {Target} */ target) {
      const space = await target.space()
      const { bytes } = leaf(3000)
      const digest = Digest.create(code, hash(bytes))
      assertRefused(await addBlocks(space, [block(RAW, leaf(3000).bytes, digest)]), 'SliceNotFound', digest)
      assertOk(await addBlocks(space, [block(RAW, bytes, digest)]))
    },
  })),
  {
    requirement: 'IDX-7',
    title: 'the content argument must be the root of the index, the second time too',
    async run(target) {
      const space = await target.space()
      const { root, blocks, shards } = await storedDag(space)
      for (let time = 0; time < 2; time++) {
        assertRefused(
          await space.addIndex(index(root, shards), { content: blocks[1].cid }),
          'ContentMismatch'
        )
        assertOk(await space.addIndex(index(root, shards), { content: root.cid }))
      }
    },
  },
  ...PARENTS.map(([codec, parentOf]) => ({
    requirement: 'IDX-8',
    title: `links are followed through ${codec}`,
    async run(/** @type {Target} */ target) {
      const [space, child] = [await target.space(), leaf()]
      assertRefused(await addBlocks(space, [parentOf(child)]), 'IncompleteDAG', child.cid.multihash)
      assertOk(await addBlocks(space, [parentOf(child), child]))
    },
  })),
  {
    requirement: 'IDX-8',
    title: 'inline blocks count, and so do blocks that this space has published',
    async run(target) {
      const [space, other, child] = [await target.space(), await target.space(), leaf()]
      const inner = cbor([child.cid, 'long enough that the inline block passes 64 bytes'])
      const root = cbor([block(inner.cid.code, inner.bytes, identity.digest(inner.bytes)).cid])
      assertOk(await addBlocks(other, [child]))
      assertRefused(await addBlocks(space, [root]), 'IncompleteDAG', child.cid.multihash)
      assertOk(await addBlocks(space, [child]))
      assertOk(await addBlocks(space, [root]))
    },
  },
  {
    requirement: 'IDX-8',
    title: 'a block that is not what its codec says is refused',
    async run(target) {
      const impostor = block(dagPb.code, Buffer.from(`not protobuf ${leaf().cid}`))
      assertRefused(await addBlocks(await target.space(), [impostor]), 'InvalidBlock', impostor.cid.multihash)
    },
  },
  {
    requirement: 'IDX-11',
    title: 'the same index, again or from another space, is advertised once',
    async run(target) {
      const [space, other] = [await target.space(), await target.space()]
      const { root, shards } = await storedDag(space)
      for (const shard of shards) await other.store(shard.bytes)
      const add = async () => {
        for (const adder of [space, space, other]) assertOk(await adder.addIndex(index(root, shards)))
      }
      if (!target.hasChain) return add()
      assert.equal((await advertisedDuring(target, add)).length, 1)
    },
  },
  {
    requirement: 'IDX-12',
    title: '100,000 slices in one shard are accepted and all advertised',
    async run(target) {
      const leaves = Array.from({ length: 99_999 }, () => leaf(16))
      const blocks = [cbor(leaves.map(({ cid }) => cid)), ...leaves]
      const add = async () => void assertOk(await addBlocks(await target.space(), blocks))
      if (!target.hasChain) return add()
      const ads = await advertisedDuring(target, add)
      assert.equal(new Set(ads[0].entries.map((entry) => Buffer.from(entry).toString('hex'))).size, 100_000)
    },
  },
]
