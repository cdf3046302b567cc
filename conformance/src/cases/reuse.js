import assert from 'node:assert/strict'
import { Upload } from '@storacha/upload-client'
import { carLink, index, leaf, pack, storedDag } from '../content.js'
import { assertOk, assertRefused, grant } from '../target.js'

/** @type {(bytes: Uint8Array) => string} */
const hex = (bytes) => Buffer.from(bytes).toString('hex')

/** @param {import('../target.js').Target} target */
async function published(target) {
  const space = await target.space()
  const dag = await storedDag(space)
  const archive = index(dag.root, dag.shards)
  assertOk(await space.addIndex(archive))
  return { space, dag, link: carLink(archive) }
}

/** @type {import('./index.js').Case[]} */
export const reuse = [
  {
    requirement: 'REUSE-1',
    title: 'a space learns where its own blocks lie, and nothing of another space',
    async run(target) {
      const { space, dag } = await published(target)
      const [, shard] = dag.shards
      const [, slice] = shard.slices
      const digests = [slice.digest.bytes, leaf().cid.multihash.bytes]
      const { shards } = assertOk(await space.invoke('space/block/find', { digests }))
      assert.equal(shards.length, 1)
      const [{ digest, size, slices }] = shards
      assert.deepEqual([hex(digest), size, slices.length], [hex(shard.digest.bytes), shard.bytes.length, 1])
      const [[block, ...place]] = slices
      assert.deepEqual([hex(block), place], [hex(slice.digest.bytes), [slice.offset, slice.length]])

      const other = await target.space()
      assert.deepEqual(assertOk(await other.invoke('space/block/find', { digests })).shards, [])
      const proofs = [await grant(space.owner, space.agent, { can: 'space/blob/*', with: space.did })]
      assertRefused(await space.invoke('space/block/find', { digests }, { proofs }), 'Unauthorized')
    },
  },
  {
    requirement: 'REUSE-2',
    title: 'a question has at most 1,000 multihashes',
    async run(target) {
      const space = await target.space()
      const digests = Array.from({ length: 1001 }, () => leaf().cid.multihash.bytes)
      assertOk(await space.invoke('space/block/find', { digests: digests.slice(1) }))
      for (const wrong of [{ digests }, { digests: ['text'] }, {}])
        assertRefused(await space.invoke('space/block/find', wrong), 'InvalidArguments')
    },
  },
  {
    requirement: 'REUSE-3',
    title: "a space's indexes are found by their root and by a blob",
    async run(target) {
      const { space, dag, link } = await published(target)
      const root = dag.root.cid
      const blob = dag.shards[1].digest.bytes
      const other = await target.space()
      for (const question of [{ root }, { blob }]) {
        const [found, ...more] = assertOk(await space.invoke('space/index/find', question)).indexes
        assert.deepEqual([`${found.index}`, `${found.root}`, more], [`${link}`, `${root}`, []])
        assert.equal(found.state, question.root ? 'sound' : undefined)
        assert.deepEqual(assertOk(await other.invoke('space/index/find', question)).indexes, [])
      }
      for (const wrong of [{}, { root, blob }])
        assertRefused(await space.invoke('space/index/find', wrong), 'InvalidArguments')
    },
  },
  {
    requirement: 'REUSE-4',
    title: 'replacing an index frees the blobs that its successor lacks, and relists the upload',
    async run(target) {
      const { space, dag, link } = await published(target)
      const [staying, going] = dag.shards
      const listed = dag.shards.map(({ bytes }) => carLink(bytes))
      await Upload.add(space.config, dag.root.cid, listed, target.options)
      const coming = pack(dag.blocks.slice(3).reverse())
      await space.store(coming.bytes)
      const archive = index(dag.root, [staying, coming])
      assertOk(await space.addIndex(archive))

      const replace = { index: link, successor: carLink(archive) }
      const { indexes } = assertOk(await space.invoke('space/index/replace', replace))

      assert.deepEqual(indexes.map(String), [`${link}`])
      assertRefused(await space.invoke('space/blob/get', { digest: going.digest.bytes }), 'BlobNotFound')
      assertOk(await space.invoke('space/blob/get', { digest: staying.digest.bytes }))
      const { shards } = assertOk(await space.invoke('upload/get', { root: dag.root.cid }))
      const expected = [staying, coming].map(({ bytes }) => `${carLink(bytes)}`)
      assert.deepEqual(shards.map(String).sort(), expected.sort())
      assert.equal(assertOk(await space.invoke('space/index/replace', replace)).size, 0)
    },
  },
  {
    requirement: 'REUSE-5',
    title: 'an index is replaced only by another of the same root, which the space holds',
    async run(target) {
      const { space, dag, link } = await published(target)
      const unrelated = await storedDag(space)
      const archive = index(unrelated.root, unrelated.shards)
      /** @type {(successor: unknown) => Promise<any>} */
      const replace = (successor) => space.invoke('space/index/replace', { index: link, successor })
      assertRefused(await replace(carLink(archive)), 'IndexNotFound')
      assertOk(await space.addIndex(archive))
      assertRefused(await replace(carLink(archive)), 'InvalidArguments')
      assertRefused(await replace(link), 'InvalidArguments')
      assert.equal(assertOk(await space.invoke('space/index/find', { root: dag.root.cid })).indexes.length, 1)
    },
  },
]
