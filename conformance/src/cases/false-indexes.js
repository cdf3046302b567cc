/** Indexes that are wrong in one way each. All must be refused by name, and leave no trace. */

import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import * as Digest from 'multiformats/hashes/digest'
import { headCid } from '../chain.js'
import {
  RAW,
  archive,
  block,
  carLink,
  cbor,
  index,
  indexOfLists,
  leaf,
  pack,
  sha256,
  shardList,
  storedDag,
} from '../content.js'
import { assertOk, assertRefused, assertSameBytes } from '../target.js'

/** @import { Block, Multihash, Shard, Slice } from '../content.js' */
/** @import { Space } from '../target.js' */
/** @import { Case } from './index.js' */

/**
 * @typedef {{ space: Space, root: Block, blocks: Block[], shards: Shard[] }} Scene
 * @typedef {{ receipt: any, digest?: Multihash }} Attempt a receipt, and the digest that it must blame
 */

/**
 * @param {string} requirement
 * @param {string} name the refusal
 * @param {string} title
 * @param {(scene: Scene) => Promise<Attempt>} attempt
 * @returns {Case}
 */
const refused = (requirement, name, title, attempt) => ({
  requirement,
  title: `${name}: ${title}`,
  async run(target) {
    const space = await target.space()
    const dag = await storedDag(space)
    const [head, honest] = [target.hasChain && (await headCid(target)), index(dag.root, dag.shards)]
    const { receipt, digest } = await attempt({ space, ...dag })
    assertRefused(receipt, name, digest)
    if (target.hasChain) {
      assert.equal(await headCid(target), head, 'the head moved')
      for (const { cid } of dag.blocks) assert.equal((await target.fetch(`/cid/${cid}`)).status, 404)
    }
    // Shows that the one fault was the reason.
    assertOk(await space.addIndex(honest))
  },
})

/**
 * A case where the last slice of the last shard is replaced.
 *
 * @param {string} requirement
 * @param {string} name
 * @param {string} title
 * @param {(slice: { digest: Multihash, offset: number, length: number }, scene: Scene) => Partial<Slice>} change
 * @returns {Case}
 */
const wrongSlice = (requirement, name, title, change) =>
  refused(requirement, name, title, async (scene) => {
    const shard = scene.shards[1]
    const slice = { ...shard.slices[1], ...change(/** @type {any} */ (shard.slices[1]), scene) }
    const receipt = await scene.space.addIndex(
      index(scene.root, [scene.shards[0], { ...shard, slices: [shard.slices[0], slice] }])
    )
    const { shard: blamed, ...place } = assertRefused(receipt, name).slice
    assertSameBytes(blamed, shard.digest.bytes)
    assert.deepEqual(place, { offset: slice.offset, length: slice.length })
    return { receipt, digest: slice.digest }
  })

/**
 * A case where one more row, which is no slice, ends a shard's list.
 *
 * @param {string} title
 * @param {(digest: Uint8Array) => unknown} row
 * @returns {Case}
 */
const malformedSlice = (title, row) =>
  refused('IDX-3', 'DecodeFailure', title, async ({ space, root, shards }) => {
    const list = cbor([shards[0].digest.bytes, [row(root.cid.multihash.bytes)]])
    const lists = [...shards.map((shard) => shardList(shard)), list]
    return { receipt: await space.addIndex(indexOfLists(root.cid, lists)), digest: list.cid.multihash }
  })

/**
 * @param {string} name
 * @param {string} title
 * @param {(scene: Scene) => Uint8Array} build
 * @returns {Case}
 */
const unreadable = (name, title, build) =>
  refused('IDX-3', name, title, async (scene) => {
    const bytes = build(scene)
    return { receipt: await scene.space.addIndex(bytes), digest: sha256(bytes) }
  })

/** @type {Case[]} */
export const falseIndexes = [
  unreadable('DecodeFailure', 'not a CAR', () => leaf().bytes),
  unreadable('DecodeFailure', 'cut short', ({ root, shards }) => index(root, shards).slice(0, -1)),
  unreadable('DecodeFailure', 'a block that does not match its CID', ({ root, shards }) => {
    const [first, second] = shards.map((shard) => shardList(shard))
    return indexOfLists(
      root.cid,
      [first, second],
      [first, { ...second, bytes: shardList(shards[1], 'flat').bytes }]
    )
  }),
  unreadable('DecodeFailure', 'content that is no link', ({ shards }) =>
    indexOfLists('text', [shardList(shards[0])])
  ),
  unreadable('UnknownFormat', 'another version', ({ root }) =>
    archive(cbor({ 'index/sharded/dag@0.2': { content: root.cid, shards: [] } }), [])
  ),
  malformedSlice('a negative offset', (digest) => [digest, [-1, 4]]),
  malformedSlice('a fractional length', (digest) => [digest, 0, 4.5]),
  malformedSlice('no length', (digest) => [digest, 0]),
  malformedSlice('one number too many', (digest) => [digest, [0, 4, 4]]),
  malformedSlice('a digest that is no multihash', (digest) => [digest.slice(0, -1), [0, 4]]),

  refused(
    'IDX-4',
    'IndexNotFound',
    'an index that only another space holds',
    async ({ space, root, shards }) => {
      const bytes = index(root, shards)
      await (await space.target.space()).store(bytes)
      return {
        receipt: await space.invoke('space/index/add', { index: carLink(bytes) }),
        digest: sha256(bytes),
      }
    }
  ),
  refused(
    'IDX-4',
    'ShardNotFound',
    'a shard that only another space holds',
    async ({ space, root, shards }) => {
      const foreign = pack([leaf()])
      await (await space.target.space()).store(foreign.bytes)
      return { receipt: await space.addIndex(index(root, [...shards, foreign])), digest: foreign.digest }
    }
  ),
  refused(
    'IDX-4',
    'ShardNotFound',
    'a shard that is allocated but not sent',
    async ({ space, root, shards }) => {
      const promised = pack([leaf()])
      assertOk(
        await space.invoke('space/blob/add', {
          blob: { digest: promised.digest.bytes, size: promised.bytes.length },
        })
      )
      return { receipt: await space.addIndex(index(root, [...shards, promised])), digest: promised.digest }
    }
  ),

  wrongSlice('IDX-5', 'SliceOutOfBounds', 'one byte past the end', ({ length }) => ({ length: length + 2 })),
  wrongSlice('IDX-5', 'SliceOutOfBounds', 'an offset far past the end', () => ({ offset: 2 ** 40 })),
  wrongSlice('IDX-5', 'SliceOutOfBounds', 'an end that overflows 64 bits', () => ({
    offset: 2n ** 64n - 1n,
  })),
  wrongSlice('IDX-5', 'SliceNotFound', 'one byte late', ({ offset }) => ({ offset: offset + 1 })),
  wrongSlice('IDX-5', 'SliceNotFound', 'one byte early', ({ offset }) => ({ offset: offset - 1 })),
  wrongSlice('IDX-5', 'SliceNotFound', 'one byte long', ({ length }) => ({ length: length + 1 })),
  wrongSlice('IDX-5', 'SliceNotFound', 'one byte short', ({ length }) => ({ length: length - 1 })),
  wrongSlice('IDX-5', 'SliceNotFound', 'no bytes', () => ({ length: 0 })),
  wrongSlice('IDX-5', 'SliceNotFound', 'the place of another block', () => ({ offset: 0 })),
  wrongSlice('IDX-5', 'SliceNotFound', 'the digest of absent bytes', () => ({
    digest: leaf().cid.multihash,
  })),
  wrongSlice('IDX-5', 'SliceNotFound', 'a block of the other shard, listed again', (_, { shards }) => ({
    digest: shards[0].slices[1].digest,
  })),
  wrongSlice('IDX-5', 'SliceNotFound', "the shard's own digest on part of it", (_, { shards }) => ({
    digest: shards[1].digest,
  })),
  wrongSlice('IDX-5', 'SliceNotFound', 'the whole shard under another digest', (_, { shards }) => ({
    offset: 0,
    length: shards[1].bytes.length,
  })),
  wrongSlice('IDX-6', 'UnsupportedHash', 'a true sha-1', (_, { blocks }) => ({
    digest: Digest.create(0x11, createHash('sha1').update(blocks[4].bytes).digest()),
  })),
  wrongSlice('IDX-6', 'UnsupportedHash', 'a true sha2-256 cut to 4 bytes', ({ digest }) => ({
    digest: Digest.create(0x12, digest.digest.slice(0, 4)),
  })),

  refused(
    'IDX-8',
    'IncompleteDAG',
    'a block that is stored but not listed',
    async ({ space, root, shards }) => {
      const [dropped] = shards[1].slices.splice(0, 1)
      return { receipt: await space.addIndex(index(root, shards)), digest: dropped.digest }
    }
  ),
  refused('IDX-8', 'IncompleteDAG', 'a root that is not listed', async ({ space, shards }) => {
    const root = leaf()
    return { receipt: await space.addIndex(index(root, shards)), digest: root.cid.multihash }
  }),
  refused(
    'IDX-9',
    'LimitExceeded',
    'slices that cover a shard dozens of times',
    async ({ space, root, shards }) => {
      const { bytes, digest, slices } = shards[1]
      for (let offset = 0; offset < bytes.length; offset++) {
        slices.push({ digest: sha256(bytes.slice(offset)), offset, length: bytes.length - offset })
      }
      const receipt = await space.addIndex(index(root, shards))
      assert.equal(receipt.out.error?.limit, 'max-coverage')
      return { receipt, digest }
    }
  ),
  refused('IDX-10', 'EmptyIndex', 'an inline root and no shards', async ({ space }) => {
    const root = block(RAW, new Uint8Array(), Digest.create(0, new Uint8Array()))
    return { receipt: await space.addIndex(index(root, [])) }
  }),
]
