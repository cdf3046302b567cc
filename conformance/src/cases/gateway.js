import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { UnixFS } from '@storacha/upload-client'
import { CAR } from '@ucanto/core'
import { bodyOf, index, pack } from '../content.js'
import { assertExchange, gatewayFixture } from '../exchanges.js'
import { assertOk, assertSameBytes } from '../target.js'

/** @import { Target } from '../target.js' */

const MiB = 1 << 20
const PAGE = '<script>fetch("/")</script>'

/** @type {WeakMap<Target, ReturnType<typeof publishSite>>} */
const sites = new WeakMap()

/**
 * A folder from the stock client's encoder, with a file of four blocks and a sharded folder.
 *
 * @param {Target} target
 */
async function publishSite(target) {
  const large = randomBytes(3 * MiB + 5)
  /** @type {[string, string | Buffer<ArrayBuffer>][]} */
  const files = [
    ['large.bin', large],
    ['site/index.html', PAGE],
    ['names/<img src=x>', 'text'],
  ]
  for (let number = 0; number < 1100; number++) files.push([`many/${number}.txt`, `file ${number}`])
  const { cid, blocks } = await UnixFS.encodeDirectory(
    files.map(([name, content]) => new File([content], name))
  )
  const [space, shard] = [await target.space(), pack(blocks)]
  await space.store(shard.bytes)
  assertOk(await space.addIndex(index({ cid, bytes: large }, [shard])))
  return { base: `/ipfs/${cid}`, cid, blocks, large }
}

/** @type {(target: Target) => ReturnType<typeof publishSite>} */
function site(target) {
  const published = sites.get(target) ?? publishSite(target)
  sites.set(target, published)
  return published
}

/** @type {(target: Target, path: string) => Promise<import('../content.js').Block[]>} */
async function carBlocks(target, path) {
  const response = await target.fetch(path, { headers: { accept: 'application/vnd.ipld.car' } })
  assert.match(response.headers.get('content-type') ?? '', /^application\/vnd\.ipld\.car; ?version=1/)
  return [...CAR.decode(await bodyOf(response)).blocks.values()]
}

/** @type {(blocks: { cid: unknown }[]) => string[]} */
const cids = (blocks) => blocks.map(({ cid }) => `${cid}`)

const fixture = gatewayFixture()

/** @type {(entry: [string, import('../exchanges.js').Exchange[]]) => import('./index.js').Case} */
const ofExchanges = ([requirement, exchanges]) => ({
  requirement,
  title: `${exchanges.length} requests get the answers that the gateway specifications give`,
  async run(target) {
    const [space, shard] = [await target.space(), pack(fixture.blocks)]
    await space.store(shard.bytes)
    assertOk(await space.addIndex(index(fixture.root, [shard])))
    for (const exchange of exchanges) await assertExchange(target.url, exchange)
  },
})

/** @type {import('./index.js').Case[]} */
export const gateway = [
  {
    requirement: 'GW-1',
    title: 'a CAR has every block of the DAG, root first',
    async run(target) {
      const { base, cid, blocks } = await site(target)
      const served = cids(await carBlocks(target, base))
      assert.deepEqual([served[0], served.toSorted()], [`${cid}`, cids(blocks).sort()])
    },
  },
  {
    requirement: 'GW-2',
    title: 'a path and a scope give the blocks that prove them, and no others',
    async run(target) {
      const { base, large } = await site(target)
      /** @type {(tail: string) => Promise<number>} */
      const count = async (tail) => (await carBlocks(target, `${base}/${tail}`)).length
      assert.deepEqual(
        [
          await count('?dag-scope=entity'),
          await count('large.bin?dag-scope=block'),
          await count('large.bin?dag-scope=entity'),
        ],
        [1, 2, 6]
      )
      const part = await carBlocks(target, `${base}/large.bin?entity-bytes=${MiB}:${2 * MiB}`)
      assertSameBytes(Buffer.concat(part.slice(2).map(({ bytes }) => bytes)), large.subarray(MiB, 3 * MiB))
      const trail = await carBlocks(target, `${base}/many/777.txt`)
      assert.ok(trail.length >= 3 && trail.length <= 6)
      assertSameBytes(trail[trail.length - 1].bytes, Buffer.from('file 777'))
      const listing = await carBlocks(target, `${base}/many?dag-scope=entity`)
      assert.ok(listing.length > 100 && listing.every(({ cid }) => cid.code === 0x70))
      for (const [tail, status] of /** @type {const} */ ([
        ['many/1100.txt?', 404],
        ['large.bin/x?', 404],
        ['?dag-scope=x&', 400],
        ['?entity-bytes=x&', 400],
      ])) {
        assert.equal((await target.fetch(`${base}/${tail}format=car`)).status, status, tail)
      }
    },
  },
  {
    requirement: 'GW-3',
    title: 'each form has its own ETag, which HEAD gives and a conditional request honours',
    async run(target) {
      const { base } = await site(target)
      const tags = new Set()
      for (const query of ['', 'format=raw', 'format=car', 'format=car&dag-scope=block']) {
        const path = `${base}/large.bin?${query}`
        const etag =
          (await target.fetch(path, { method: 'HEAD' })).headers.get('etag') ?? assert.fail('no ETag')
        assert.equal((await target.fetch(path, { headers: { 'if-none-match': etag } })).status, 304)
        tags.add(etag)
      }
      assert.equal(tags.size, 4)
    },
  },
  {
    requirement: 'GW-4',
    title: 'a file is served whole, and by a range across its blocks',
    async run(target) {
      const { base, large } = await site(target)
      assertSameBytes(await bodyOf(await target.fetch(`${base}/large.bin`)), large)
      const part = await target.fetch(`${base}/large.bin`, {
        headers: { range: `bytes=${MiB - 3}-${2 * MiB + 3}` },
      })
      assert.equal(part.status, 206)
      assertSameBytes(await bodyOf(part), large.subarray(MiB - 3, 2 * MiB + 4))
      assert.equal(await (await target.fetch(`${base}/many/5.txt`)).text(), 'file 5')
    },
  },
  {
    requirement: 'GW-5',
    title: "a user's page has an origin of its own, and names in a listing stay text",
    async run(target) {
      const { base } = await site(target)
      const [page, listing] = [await target.fetch(`${base}/site`), await target.fetch(`${base}/names/`)]
      assert.deepEqual(
        [page.headers.get('content-type'), await page.text()],
        ['text/html; charset=utf-8', PAGE]
      )
      for (const { headers } of [page, listing]) {
        assert.match(headers.get('content-security-policy') ?? '', /^sandbox(?!.*allow-same-origin)/)
      }
      assert.match(await listing.text(), /^(?!.*<img).*&lt;img src=x&gt;/s)
    },
  },
  ...Object.entries(fixture.exchanges).map(ofExchanges),
]
