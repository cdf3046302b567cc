/** The test indexer is as awkward as storetheindex. The service is not told of it, so nothing mends it. */

import assert from 'node:assert/strict'
import { test } from 'node:test'
import * as dagCbor from '@ipld/dag-cbor'
import { base58btc } from 'multiformats/bases/base58'
import { CID } from 'multiformats/cid'
import { eventually, randomFile, startIndexer, startProxy, startWaymarkBehind } from './processes.js'

/** `/ip4/127.0.0.1/tcp/PORT/http/p2p/PEER`, in binary. */
function multiaddr(port, peer) {
  const id = base58btc.baseDecode(peer)
  return Uint8Array.of(4, 127, 0, 0, 1, 6, port >> 8, port, 0xe0, 3, 0xa5, 3, id.length, ...id)
}

async function setUp(t, ...flags) {
  const indexer = await startIndexer(t, ...flags)
  const proxy = await startProxy(t)
  const waymark = await startWaymarkBehind(t, proxy)
  const publisher = multiaddr(Number(new URL(proxy.url).port), waymark.peer)
  const publish = async () => (await waymark.cli('publish', randomFile())).root
  const announce = async () => {
    const { head } = await (await fetch(waymark.url)).json()
    const body = dagCbor.encode([CID.parse(head), [publisher], new Uint8Array()])
    assert.equal((await fetch(`${indexer.url}/announce`, { method: 'PUT', body })).status, 204)
    return head
  }
  const get = async (path) => (await fetch(indexer.url + path)).json()
  const found = (...roots) => Promise.all(roots.map(async (root) => (await indexer.records(root)).length))
  return { indexer, proxy, waymark, publish, announce, get, found }
}

test('a failed chunk stops it until there is a new head, and a 404 skips an advertisement', async (t) => {
  const { indexer, proxy, waymark, publish, announce, get, found } = await setUp(t)
  const roots = [await publish(), await publish()]
  proxy.failChunks(1, 502)
  await announce()
  const { Lag, LastError } = await eventually(async () => {
    const provider = await indexer.provider(waymark)
    return provider?.LastError && provider
  })
  assert.equal(Lag, 1)
  assert.match(LastError, /^error while ingesting ad bag.*502/)
  const [{ AdsTotal, AdsLeft, Error }] = (await get(`/sync/status/${waymark.peer}`)).ProcessingHistory
  assert.deepEqual([AdsTotal, AdsLeft, Error], [2, 1, LastError])

  await announce()
  roots.push(await publish())
  assert.deepEqual(await found(...roots), [0, 0, 0])

  proxy.failChunks(1, 404)
  await announce()
  assert.equal((await indexer.caughtUp(waymark, { despiteErrors: true })).skipped, 1)
  assert.deepEqual(await found(...roots), [0, 1, 1])
  assert.equal((await indexer.provider(waymark)).LastError, undefined)
})

test('it names the head before it has the entries, and remembers both through a kill', async (t) => {
  const { indexer, waymark, publish, announce, get, found } = await setUp(t)
  const roots = [await publish(), await publish(), await publish()]
  await waymark.cli('rm', roots[0])
  roots.push(await publish())
  await indexer.control('pause-last')
  const head = await announce()
  await indexer.paused()
  assert.equal((await get('/sync/status'))[waymark.peer].Download.EntryChunkCount, 2)

  const restarted = await indexer.restart()
  assert.deepEqual((await restarted.provider(waymark)).LastAdvertisement, { '/': head })
  assert.deepEqual(await get(`/sync/status/ad/${head}`), { Ad: head, Indexed: false })
  assert.deepEqual(await found(...roots), [0, 1, 1, 0])

  await announce()
  assert.equal((await restarted.caughtUp(waymark)).advertisements, 1)
  assert.deepEqual(await found(...roots), [0, 1, 1, 1])
})

test('it freezes, thaws and forgets', async (t) => {
  const { indexer, waymark, publish, announce, found } = await setUp(t)
  const sync = async () => {
    const root = await publish()
    await announce()
    await indexer.caughtUp(waymark)
    return root
  }
  const roots = [await sync()]
  await indexer.control('freeze')
  roots.push(await sync())
  assert.ok(Date.parse((await indexer.provider(waymark)).FrozenAtTime))
  assert.deepEqual(await found(...roots), [1, 0])

  await indexer.control('thaw')
  roots.push(await sync())
  assert.deepEqual(await found(...roots), [1, 1, 1])

  await indexer.control('forget')
  assert.equal(await indexer.provider(waymark), undefined)
  roots.push(await sync())
  assert.deepEqual(await found(...roots), [0, 0, 0, 1])
})

test('its cache keeps misses, and says how old they are', async (t) => {
  const { indexer, waymark, publish, announce, found } = await setUp(t, '-cache', '-sync-status=false')
  const root = await publish()
  assert.deepEqual(await found(root), [0])
  await announce()
  await indexer.caughtUp(waymark)

  const stale = await fetch(`${indexer.url}/cid/${root}`)
  assert.deepEqual([stale.status, stale.headers.has('age')], [404, true])
  await indexer.control('expire')
  assert.deepEqual(await found(root), [1])
  assert.equal((await indexer.status()).lookups, 3)
  assert.equal((await fetch(`${indexer.url}/sync/status`)).status, 404)
})
