import assert from 'node:assert/strict'
import { Upload, UploadShard, uploadDirectory } from '@storacha/upload-client'
import { carLink, index, leaf, storedDag } from '../content.js'
import { assertOk, assertRefused, grant } from '../target.js'

/** @type {(links: unknown[]) => string[]} */
const sorted = (links) => links.map(String).sort()

/** @type {import('./index.js').Case[]} */
export const uploads = [
  {
    requirement: 'UPL-1',
    title: 'the stock client uploads a folder, in one shard and in several',
    async run(target) {
      for (const shardSize of [undefined, 30_000]) {
        const { config } = await target.space()
        const files = ['a', 'b', 'c/d'].map((name) => new File([Buffer.from(leaf(20_000).bytes)], name))
        const root = await uploadDirectory(config, files, { ...target.options, shardSize })
        assert.equal(`${(await Upload.get(config, root, target.options)).root}`, `${root}`)
        assert.equal((await UploadShard.list(config, root, target.options)).size, shardSize ? 3 : 1)
      }
    },
  },
  {
    requirement: 'UPL-2',
    title: 'adding an upload again adds to its shards',
    async run(target) {
      const space = await target.space()
      const root = leaf().cid
      assertRefused(await space.invoke('upload/get', { root }), 'UploadNotFound')
      const shards = [leaf(), leaf(), leaf()].map(({ bytes }) => carLink(bytes))
      await Upload.add(space.config, root, shards.slice(0, 2), target.options)
      await Upload.add(space.config, root, shards.slice(1), target.options)
      assert.deepEqual(
        sorted((await UploadShard.list(space.config, root, target.options)).results),
        sorted(shards)
      )
      assertRefused(await (await target.space()).invoke('upload/get', { root }), 'UploadNotFound')
    },
  },
  {
    requirement: 'UPL-3',
    title: 'paging skips and repeats nothing, at any size and in both directions',
    async run(target) {
      const space = await target.space()
      const roots = Array.from({ length: 4 }, () => leaf().cid)
      for (const root of roots) await Upload.add(space.config, root, [], target.options)
      for (const pre of [false, true]) {
        for (const size of [1, 2, 3, 4, 5]) {
          const listed = []
          let cursor
          for (let page = 0; page === 0 || (cursor && page < 9); page++) {
            const answer = await Upload.list(space.config, { ...target.options, size, pre, cursor })
            listed.push(...answer.results.map(({ root }) => root))
            cursor = answer.cursor
          }
          assert.deepEqual(sorted(listed), sorted(roots))
        }
      }
      assertRefused(await space.invoke('upload/list', { cursor: 'nonsense' }), 'InvalidArguments')
    },
  },
  {
    requirement: 'UPL-6',
    title: 'a list says, when asked, which uploads are published',
    async run(target) {
      const space = await target.space()
      const { root, shards } = await storedDag(space)
      assertOk(await space.invoke('upload/add', { root: root.cid }))
      const state = async (/** @type {object} */ nb) =>
        assertOk(await space.invoke('upload/list', nb)).results[0].state
      assert.equal(await state({ state: true }), 'unpublished')
      assertOk(await space.addIndex(index(root, shards)))
      assert.equal(await state({ state: true }), 'published')
      assert.equal(await state({}), undefined)
    },
  },
  {
    requirement: 'UPL-4',
    title: 'space/info names the service, to anyone who may upload',
    async run(target) {
      const space = await target.space()
      const proofs = [await grant(space.owner, space.agent, { can: 'upload/add', with: space.did })]
      assert.deepEqual(assertOk(await space.invoke('space/info', {}, { proofs })), {
        did: space.did,
        providers: [target.id.did()],
      })
    },
  },
  {
    requirement: 'UPL-5',
    title: 'a blob counts from when it arrived',
    async run(target) {
      const space = await target.space()
      await space.store(leaf(1000).bytes)
      const now = Math.floor(Date.now() / 1000)
      /** @type {(from: number, to: number) => Promise<any>} */
      const report = (from, to) =>
        space.invoke('usage/report', { period: { from: now + from, to: now + to } })
      for (const [from, to, initial, final] of [
        [-7200, -3600, 0, 0],
        [-3600, 3600, 0, 1000],
        [3600, 7200, 1000, 1000],
      ])
        assert.deepEqual(assertOk(await report(from, to))[target.id.did()].size, { initial, final })
    },
  },
]
