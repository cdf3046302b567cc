import assert from 'node:assert/strict'
import { Blob, Upload } from '@storacha/upload-client'
import { advertisedDuring } from '../chain.js'
import { carLink, cbor, index, leaf, pack, sha256, storedDag } from '../content.js'
import { assertOk, assertRefused, assertSameBytes } from '../target.js'
import { base58btc } from 'multiformats/bases/base58'

/** @import { Target } from '../target.js' */

/**
 * Publishes a DAG in a new space, and lists it as an upload.
 *
 * @param {Target} target
 * @param {Awaited<ReturnType<typeof storedDag>>} [same] a DAG to publish again, in place of a new one
 */
async function uploaded(target, same) {
  const space = await target.space()
  const dag = same ?? (await storedDag(space))
  for (const { bytes } of dag.shards) await space.store(bytes)
  const archive = index(dag.root, dag.shards)
  assertOk(await space.addIndex(archive))
  await Upload.add(
    space.config,
    dag.root.cid,
    dag.shards.map(({ bytes }) => carLink(bytes)),
    target.options
  )
  return { ...dag, space, archive }
}

/** @type {(target: Target, cid: unknown) => Promise<number[]>} */
const statuses = (target, cid) =>
  Promise.all(
    [`/cid/${cid}`, `/ipfs/${cid}?format=raw`].map(async (path) => (await target.fetch(path)).status)
  )

/** @type {(target: Target, digest: { bytes: Uint8Array }) => Promise<number>} */
const blobStatus = async (target, { bytes }) =>
  (await target.fetch(`/blob/${base58btc.encode(bytes)}`)).status

/** @type {import('./index.js').Case[]} */
export const removal = [
  {
    requirement: 'RM-1',
    title: 'removing an upload withdraws its index and keeps its blobs',
    async run(target) {
      const { space, root, blocks, shards, archive } = await uploaded(target)
      const [{ ad, entries }, ...more] = await advertisedDuring(target, () =>
        Upload.remove(space.config, root.cid, target.options)
      )
      assert.deepEqual([ad.IsRm, entries, more], [true, [], []])
      assertSameBytes(ad.ContextID, sha256(archive).bytes)
      for (const { cid } of blocks) assert.deepEqual(await statuses(target, cid), [404, 404])
      assert.equal(await blobStatus(target, shards[0].digest), 200)
      assert.equal(
        /** @type {any} */ (await (await target.fetch(`/status/${root.cid}`)).json()).state,
        'removed'
      )
      assertRefused(await space.invoke('upload/get', { root: root.cid }), 'UploadNotFound')
    },
  },
  {
    requirement: 'RM-2',
    title: 'removing a shard or the index blob withdraws the whole index, and frees the bytes',
    async run(target) {
      for (const pick of [0, 1]) {
        const { space, root, shards, archive } = await uploaded(target)
        const bytes = [shards[1].bytes, archive][pick]
        const ads = await advertisedDuring(target, async () => {
          assert.equal((await Blob.remove(space.config, sha256(bytes), target.options)).ok.size, bytes.length)
        })
        assert.deepEqual(
          ads.map(({ ad }) => ad.IsRm),
          [true]
        )
        assert.deepEqual(
          [await statuses(target, root.cid), await blobStatus(target, sha256(bytes))],
          [[404, 404], 404]
        )
      }
    },
  },
  {
    requirement: 'RM-3',
    title: 'content stays until its last holder removes it, and a stranger removes nothing',
    async run(target) {
      const first = await uploaded(target)
      const [second, stranger] = [await uploaded(target, first), await target.space()]
      const { root, shards } = first
      const quiet = await advertisedDuring(target, async () => {
        assert.equal(
          assertOk(await stranger.invoke('space/blob/remove', { digest: shards[0].digest.bytes })).size,
          0
        )
        assertRefused(await stranger.invoke('upload/remove', { root: root.cid }), 'UploadNotFound')
        assertOk(await first.space.invoke('space/content/remove', { root: root.cid }))
      })
      assert.deepEqual([quiet, await statuses(target, root.cid)], [[], [200, 200]])
      const ads = await advertisedDuring(target, () =>
        second.space.invoke('space/content/remove', { root: root.cid })
      )
      assert.deepEqual(
        [ads.map(({ ad }) => ad.IsRm), await blobStatus(target, shards[0].digest)],
        [[true], 404]
      )
    },
  },
  {
    requirement: 'RM-4',
    title: 'what was removed can be added again, and the old chain stays whole',
    async run(target) {
      const ads = await advertisedDuring(target, async () => {
        const first = await uploaded(target)
        assertOk(await first.space.invoke('space/content/remove', { root: first.root.cid }))
        assertRefused(
          await first.space.invoke('space/index/add', { index: carLink(first.archive) }),
          'IndexNotFound'
        )
        await uploaded(target, first)
        for (const { cid } of first.blocks) assert.deepEqual(await statuses(target, cid), [200, 200])
      })
      assert.deepEqual(
        ads.map(({ ad, entries }) => [ad.IsRm, entries.length]),
        [
          [false, 5],
          [true, 0],
          [false, 5],
        ]
      )
    },
  },
  {
    requirement: 'RM-5',
    title: 'removing content keeps a blob that another index of the space needs',
    async run(target) {
      const { space, root, blocks, shards } = await uploaded(target)
      assertOk(await space.addIndex(index(blocks[4], [shards[1]])))
      assertOk(await space.invoke('space/content/remove', { root: root.cid }))
      assert.deepEqual(
        [await blobStatus(target, shards[0].digest), await blobStatus(target, shards[1].digest)],
        [404, 200]
      )
      assert.deepEqual(await statuses(target, blocks[4].cid), [200, 200])
      assertRefused(await space.invoke('space/content/remove', { root: leaf().cid }), 'UploadNotFound')
    },
  },
  {
    requirement: 'RM-6',
    title: 'a removed index stays for as long as another borrows from it',
    async run(target) {
      const { space, root, blocks } = await uploaded(target)
      const later = cbor({ earlier: root.cid })
      const own = pack([later])
      await space.store(own.bytes)
      assertOk(await space.addIndex(index(later, [own])))
      const quiet = await advertisedDuring(target, async () => {
        const { size, kept } = assertOk(await space.invoke('space/content/remove', { root: root.cid }))
        assert.deepEqual([size, kept.indexes.length, `${kept.neededBy}`], [0, 1, `${later.cid}`])
      })
      assert.deepEqual(quiet, [])
      for (const { cid } of blocks) assert.deepEqual(await statuses(target, cid), [200, 200])

      assertOk(await space.invoke('space/content/remove', { root: later.cid }))
      for (const { cid } of blocks) assert.deepEqual(await statuses(target, cid), [404, 404])
      assert.equal(assertOk(await space.invoke('space/blob/list', {})).size, 0)
    },
  },
  {
    requirement: 'RM-7',
    title: 'a shard that another upload has is kept until that goes, unless it is forced',
    async run(target) {
      for (const force of [false, true]) {
        const { space, root, blocks, shards } = await uploaded(target)
        const other = blocks[4]
        const { digest, bytes } = shards[1]
        assertOk(await space.addIndex(index(other, [shards[1]])))
        await Upload.add(space.config, other.cid, [carLink(bytes)], target.options)
        // The upload goes first here, so only one is left to need the shard.
        await Upload.remove(space.config, root.cid, target.options)
        const { size, kept } = assertOk(await space.invoke('space/blob/remove', { digest: digest.bytes }))
        assert.deepEqual([size, kept.blobs.length, `${kept.neededBy}`], [0, 1, `${other.cid}`])
        assert.deepEqual(await statuses(target, other.cid), [200, 200])

        if (force) assertOk(await space.invoke('space/blob/remove', { digest: digest.bytes, force }))
        else await Upload.remove(space.config, other.cid, target.options)
        assert.deepEqual(
          [await statuses(target, other.cid), await blobStatus(target, digest)],
          [[404, 404], 404]
        )
      }
    },
  },
]
