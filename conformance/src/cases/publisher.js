import assert from 'node:assert/strict'
import { advertisedDuring, urlOf } from '../chain.js'
import { cbor, index, leaf, storedDag } from '../content.js'
import { assertOk, assertSameBytes } from '../target.js'

/** @import { Target } from '../target.js' */

/** @type {(list: Uint8Array[]) => string[]} */
const sortedHex = (list) => list.map((bytes) => Buffer.from(bytes).toString('hex')).sort()

/**
 * Publishes a new DAG, and returns it with its one advertisement.
 *
 * @param {Target} target
 */
export async function published(target) {
  const space = await target.space()
  const dag = await storedDag(space)
  let receipt
  const ads = await advertisedDuring(target, async () => {
    receipt = await space.addIndex(index(dag.root, dag.shards))
  })
  const value = assertOk(receipt)
  assert.equal(ads.length, 1)
  return { ...dag, ...ads[0], value }
}

/** @type {import('./index.js').Case[]} */
export const publisher = [
  {
    requirement: 'IPNI-1',
    title: 'by the time of its receipt, an index is one signed advertisement of exactly its digests',
    async run(target) {
      const { blocks, cid, ad, entries, value } = await published(target)
      assert.deepEqual(sortedHex(entries), sortedHex(blocks.map((block) => block.cid.multihash.bytes)))
      assert.equal(`${value.advertisement}`, `${cid}`)
      assert.equal(ad.IsRm, false)
    },
  },
  {
    requirement: 'IPNI-2',
    title: 'every block comes back from the advertised address, by the advertised protocol',
    async run(target) {
      const { blocks, ad } = await published(target)
      assertSameBytes(ad.Metadata, Uint8Array.of(0xa0, 0x12, 0))
      for (const { cid, bytes } of blocks) {
        const response = await fetch(`${urlOf(ad.Addresses[0])}/ipfs/${cid}?format=raw`)
        assertSameBytes(new Uint8Array(await response.arrayBuffer()), bytes)
      }
    },
  },
  {
    requirement: 'IPNI-3',
    title: '32 concurrent adds, with repeats, make one line with a context for each index',
    async run(target) {
      const space = await target.space()
      /** @type {unknown[]} */
      const links = []
      for (let count = 0; count < 20; count++) {
        const { root, shards } = await storedDag(space)
        links.push(await space.store(index(root, shards)))
      }
      const ads = await advertisedDuring(target, async () => {
        const adds = Array.from({ length: 32 }, (_, n) =>
          space.invoke('space/index/add', { index: links[n % 20] })
        )
        for (const receipt of await Promise.all(adds)) assertOk(receipt)
      })
      assert.equal(ads.length, 20)
      assert.equal(new Set(sortedHex(ads.map(({ ad }) => ad.ContextID))).size, 20)
      assert.equal(new Set(sortedHex(ads.flatMap(({ entries }) => entries))).size, 100)
      assert.ok(ads.every(({ ad }) => ad.ContextID.length <= 64))
    },
  },
  {
    requirement: 'IPNI-4',
    title: 'blocks may be cached, and the head and misses may not',
    async run(target) {
      const { cid } = await published(target)
      for (const [path, status, policy] of /** @type {const} */ ([
        [cid, 200, /immutable/],
        ['head', 200, /no-store|no-cache/],
        [cbor(leaf().cid).cid, 404, /no-store|no-cache/],
        ['nonsense', 400, /no-store|no-cache/],
      ])) {
        const response = await target.fetch(`/ipni/v1/ad/${path}`)
        assert.equal(response.status, status)
        assert.match(response.headers.get('cache-control') ?? '', policy)
      }
    },
  },
  {
    requirement: 'IPNI-5',
    title: "the paths of an indexer's legacy retry answer 404",
    async run(target) {
      const { cid } = await published(target)
      for (const path of ['/head', `/${cid}`]) assert.equal((await target.fetch(path)).status, 404)
    },
  },
]
