/** What go-libipni makes of `/.well-known/libp2p/protocols`, over TCP and over streams. */

import assert from 'node:assert/strict'
import { networkInterfaces } from 'node:os'
import { test } from 'node:test'
import { randomFile, startIndexer, startProxy, startWaymark, startWaymarkBehind } from './processes.js'

const TOPIC = '/indexer/ingest/test'
const WELL_KNOWN = '/.well-known/libp2p/protocols'

async function assertIngests(indexer, waymark) {
  const { root } = await waymark.cli('publish', randomFile())
  await indexer.caughtUp(waymark)
  assert.equal((await indexer.providers(root))[0].ID, waymark.peer)
}

test('an indexer keeps its connection from one advertisement to the next', async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url] })
  for (let count = 0; count < 6; count++) await assertIngests(indexer, waymark)

  // Its two well-known requests go out together, and the slower one's connection may be dropped.
  assert.ok((await indexer.status()).connections <= 3)
  assert.deepEqual(await (await fetch(waymark.url + WELL_KNOWN)).json(), { '/ipni/v1/ad': { path: '/' } })
})

for (const way of ['TCP', 'TCP with no well-known answer', 'streams']) {
  test(`an indexer follows changes of the public URL's path over ${way}`, async (t) => {
    const indexer = await startIndexer(t, '-topic', TOPIC)
    const proxy = await startProxy(t)
    if (way === 'TCP') proxy.alsoPasses = [WELL_KNOWN]
    const flags = way === 'streams' ? ['--peer', indexer.p2p, '--topic', TOPIC] : ['--announce', indexer.url]
    let same = {}
    for (const prefix of ['/old', '/new/path', '']) {
      proxy.prefix = prefix
      const waymark = await startWaymarkBehind(t, proxy, { flags, ...same })
      await assertIngests(indexer, waymark)
      await waymark.stop()
      same = { dataDir: waymark.dataDir, listen: new URL(waymark.url).host }
    }
    assert.equal(proxy.requests.length === 0, way === 'streams')
  })
}

test('an answer that was cached over TCP holds when the service starts to gossip', async (t) => {
  const indexer = await startIndexer(t, '-topic', TOPIC)
  const proxy = await startProxy(t)
  const before = await startWaymarkBehind(t, proxy, { flags: ['--announce', indexer.url] })
  await assertIngests(indexer, before)
  await before.stop()

  proxy.prefix = '/moved'
  proxy.requests.length = 0
  const flags = ['--peer', indexer.p2p, '--topic', TOPIC]
  await assertIngests(indexer, await startWaymarkBehind(t, proxy, { flags, dataDir: before.dataDir }))
  assert.deepEqual(proxy.requests, [])
})

const hasIpv6 = Object.values(networkInterfaces())
  .flat()
  .some(({ address }) => address === '::1')

test('an indexer reads a service at an IPv6 address', { skip: !hasIpv6 && 'there is no ::1' }, async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { listen: '[::1]:0', flags: ['--announce', indexer.url] })
  await assertIngests(indexer, waymark)
})

test('there is no well-known answer over TCP where the public URL is an IPv6 address', async (t) => {
  const waymark = await startWaymark(t, { flags: ['--public-url', 'http://[::1]:7470'] })
  assert.equal((await fetch(waymark.url + WELL_KNOWN)).status, 404)
})
