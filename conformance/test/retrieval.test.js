/** Helia finds and verifies content, knowing only the routing URL. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { trustlessGateway } from '@helia/block-brokers'
import { createHeliaHTTP } from '@helia/http'
import { delegatedHTTPRouting } from '@helia/routers'
import { createVerifiedFetch } from '@helia/verified-fetch'
import * as dagPb from '@ipld/dag-pb'
import { bodyOf } from '../src/content.js'
import { assertSameBytes } from '../src/target.js'
import { scratch, startWaymark, storachaFor } from './processes.js'

// Some of Helia's dependencies use this, and Node.js 20 lacks it.
Promise.withResolvers ??= () => {
  const resolvers = {}
  resolvers.promise = new Promise((resolve, reject) => Object.assign(resolvers, { resolve, reject }))
  return resolvers
}

/** Helia's defaults name public routers and gateways. Each is replaced, and `fetch` is fenced too. */
async function heliaFor(t, url) {
  const realFetch = globalThis.fetch
  t.mock.method(globalThis, 'fetch', (resource, init) => {
    assert.equal(new URL(resource.url ?? resource).origin, url)
    return realFetch(resource, init)
  })
  const local = { allowInsecure: true, allowLocal: true }
  const helia = await createHeliaHTTP({
    libp2p: { services: {} },
    routers: [
      delegatedHTTPRouting(url, { filterAddrs: ['http'], filterProtocols: ['transport-ipfs-gateway-http'] }),
    ],
    blockBrokers: [trustlessGateway(local)],
  })
  const verifiedFetch = await createVerifiedFetch(helia)
  t.after(() => verifiedFetch.stop())
  return (path) => verifiedFetch(`ipfs://${path}`, { ...local, session: false })
}

test('Helia and `waymark get` retrieve a folder with a multi-shard file and a sharded directory', async (t) => {
  const files = new Map([['large.bin', randomBytes(7 << 20)]])
  for (let number = 0; number < 1100; number++) files.set(`many/${number}.txt`, randomBytes(20))
  const folder = scratch()
  mkdirSync(join(folder, 'many'))
  for (const [name, bytes] of files) writeFileSync(join(folder, name), bytes)
  const waymark = await startWaymark(t)
  const storacha = await storachaFor(waymark)
  const root = await storacha.up(folder, '--shard-size', '2500000')
  assert.ok(JSON.parse(await storacha('ls', '--json')).shards.length >= 4)
  const many = dagPb.decode(await bodyOf(await fetch(`${waymark.url}/ipfs/${root}/many?format=raw`)))
  assert.deepEqual([...many.Data.subarray(0, 2)], [0x08, 5], 'it is not a sharded directory')

  const [verifiedFetch, copy] = [await heliaFor(t, waymark.url), join(scratch(), 'copy')]
  await waymark.cli('get', `ipfs://${root}`, '--output', copy)

  assert.equal(readdirSync(copy, { recursive: true }).length, files.size + 1)
  for (const [name, bytes] of files) {
    assertSameBytes(await bodyOf(await verifiedFetch(`${root}/${name}`)), bytes)
    assertSameBytes(readFileSync(join(copy, name)), bytes)
  }
})
