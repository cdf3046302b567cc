/** Indexers recover from each fault with no person, and status says only what is true. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, test } from 'node:test'
import { index, leaf, pack } from '../src/content.js'
import { Target, assertOk } from '../src/target.js'
import { eventually, randomFile, scratch, startIndexer, startProxy, startWaymarkBehind } from './processes.js'

async function setUp(t, { indexerFlags = [], patience = 5, flags = [] } = {}) {
  const indexer = await startIndexer(t, ...indexerFlags)
  const proxy = await startProxy(t)
  const watching = ['--announce', indexer.url, '--indexer-patience', `${patience}`]
  const waymark = await startWaymarkBehind(t, proxy, { flags: [...watching, ...flags] })
  const get = async (path) => (await fetch(proxy.target + path)).json()
  const status = (root) => get(`/status/${root}`)
  const overview = async () => (await get('/status')).indexers[0]
  return {
    indexer,
    proxy,
    waymark,
    status,
    overview,
    publish: async (path = randomFile()) => (await waymark.cli('publish', path)).root,
    startAgain: () => startWaymarkBehind(t, proxy, { flags: watching, dataDir: waymark.dataDir }),
    chainLength: async () => (await get('/')).advertisements,
    troubleNamed: (name) =>
      eventually(async () => {
        const { error } = await overview()
        return error?.name === name && error.message
      }),
    /** Waits until status and the indexer agree that it has them all. */
    async confirmed(...roots) {
      for (const root of roots) await eventually(async () => (await status(root)).state === 'confirmed')
      for (const root of roots) assert.notDeepEqual(await indexer.records(root), [], root)
    },
    /** Waits until `probe` gives something, and fails at any alarm meanwhile. */
    calmly: (roots, probe) =>
      eventually(async () => {
        const statuses = await Promise.all(roots.map(status))
        const standing = await overview()
        const places = [
          standing,
          ...statuses.flatMap(({ indexers, removal = [] }) => [...indexers, ...removal]),
        ]
        assert.equal(places.find(({ error }) => error)?.error, undefined)
        return probe(statuses, standing)
      }),
  }
}

/** Adds `count` indexes of one block each, all at once, and returns their roots. */
async function addMany(waymark, count) {
  const space = await (await Target.connect(waymark.url)).space()
  const add = async (block) => {
    const shard = pack([block])
    await space.store(shard.bytes)
    assertOk(await space.addIndex(index(block, [shard])))
    return `${block.cid}`
  }
  return Promise.all(Array.from({ length: count }, () => add(leaf())))
}

const areConfirmed = (statuses) => statuses.every(({ state }) => state === 'confirmed')

// These mostly wait, so several run at once.
for (const hasSyncStatus of [true, false]) {
  const indexerFlags = [`-sync-status=${hasSyncStatus}`]

  describe(`an indexer ${hasSyncStatus ? 'with' : 'without'} /sync/status`, { concurrency: 5 }, () => {
    test('goes on after a 502 for a chunk', async (t) => {
      const { proxy, publish, confirmed, overview } = await setUp(t, { indexerFlags })
      proxy.failChunks(1, 502)
      await confirmed(await publish())
      await eventually(async () => (await overview()).error === null)
    })

    test('goes on after Waymark restarts during a sync', async (t) => {
      const { indexer, waymark, publish, startAgain, confirmed } = await setUp(t, { indexerFlags })
      await indexer.control('pause')
      const root = await publish()
      await indexer.paused()
      await waymark.stop()
      await indexer.control('resume')
      await eventually(async () => (await indexer.provider(waymark)).LastError)
      await startAgain()
      await confirmed(root)
    })

    test('goes on after it dies during the last entries', async (t) => {
      const { indexer, publish, confirmed, overview, troubleNamed } = await setUp(t, { indexerFlags })
      await indexer.control('pause-last')
      const root = await publish()
      await indexer.paused()
      // It has named the head as its last, and only /sync/status can show that this is unfinished.
      if (hasSyncStatus) await troubleNamed('Stalled')
      await eventually(async () => (await overview()).lag === (hasSyncStatus ? 1 : 0))
      await indexer.restart()
      await confirmed(root)
    })

    test('gets a second advertisement of what a 404 made it skip', async (t) => {
      const { indexer, proxy, publish, confirmed, overview } = await setUp(t, { indexerFlags })
      proxy.failChunks(2, 404)
      await confirmed(await publish(), await publish(), await publish())
      assert.equal((await indexer.status()).skipped, 2)
      await eventually(async () => (await overview()).missing === 0)
    })

    for (const action of ['hide', 'forget']) {
      test(`has everything again after \`${action}\``, async (t) => {
        const { indexer, publish, confirmed } = await setUp(t, { indexerFlags, patience: 3 })
        const root = await publish()
        await confirmed(root)
        await indexer.control(action)
        assert.deepEqual(await indexer.records(root), [])
        await eventually(async () => (await indexer.records(root)).length)
        await confirmed(root)
      })
    }

    test('is called frozen, is sent nothing more, and catches up when it thaws', async (t) => {
      const scene = await setUp(t, { indexerFlags })
      const { indexer, waymark, publish, confirmed, troubleNamed, chainLength } = scene
      await confirmed(await publish())
      await indexer.control('freeze')
      const root = await publish()
      const length = await chainLength()

      assert.doesNotMatch(await troubleNamed('Frozen'), /waymark (advertise|doctor)/)
      assert.deepEqual(await waymark.cli('advertise'), { advertised: 0 })
      assert.equal(await chainLength(), length)
      await indexer.control('thaw')
      await confirmed(root)
    })

    test('confirms a removal, which `advertise` sends again', async (t) => {
      const { waymark, publish, confirmed, calmly } = await setUp(t, { indexerFlags, patience: 60 })
      const root = await publish()
      await confirmed(root)
      const removed = () => calmly([root], ([status]) => status.removal[0].state === 'confirmed' && status)
      await waymark.cli('rm', root)
      const first = await removed()
      assert.deepEqual([first.state, first.indexers, first.waiting], ['removed', [], false])

      assert.deepEqual(await waymark.cli('advertise', root), { advertised: 1 })
      assert.notEqual((await removed()).advertisement, first.advertisement)
    })

    test('confirms each version of a folder from behind a cache', async (t) => {
      const scene = await setUp(t, { indexerFlags: [...indexerFlags, '-cache'], patience: 60 })
      const folder = scratch()
      for (let number = 0; number < 200; number++) writeFileSync(join(folder, `${number}`), randomBytes(20))
      for (const version of ['1', '2', '3', '4']) {
        writeFileSync(join(folder, 'version'), version)
        await scene.calmly([await scene.publish(folder)], areConfirmed)
      }
      assert.equal((await scene.indexer.status()).lookups, 4)
      assert.equal(await scene.chainLength(), 4)
    })
  })
}

describe('status', { concurrency: 4 }, () => {
  test('calls a backlog queued, from behind a cache, and nothing adds to it', async (t) => {
    const scene = await setUp(t, { indexerFlags: ['-cache', '-delay', '200ms'], patience: 8 })
    const roots = await addMany(scene.waymark, 30)
    const { message } = await scene.calmly([], (_, { queued }) => queued)
    assert.match(message, /^Queued, about \d+ minutes?$/)
    assert.deepEqual(await scene.waymark.cli('advertise'), { advertised: 0 })

    await scene.calmly(roots, areConfirmed)
    assert.equal(await scene.chainLength(), 30)
    assert.equal((await scene.overview()).queued, null)
  })

  test('follows indexes into a pack, a second pack and a new chain, with no alarm', async (t) => {
    const flags = ['--max-advertisement-rate', '1', '--repack-after', '1']
    const { indexer, waymark, publish, status, calmly } = await setUp(t, { flags, patience: 60 })
    const roots = await addMany(waymark, 40)
    const own = await Promise.all([publish(), publish(), publish(), publish()])
    assert.equal((await waymark.cli('status', own[0], '--wait')).state, 'confirmed')
    const packed = await calmly([...roots, ...own], (statuses) => areConfirmed(statuses) && statuses)
    const advertisements = new Set(packed.map(({ advertisement }) => advertisement))
    assert.ok(advertisements.size < packed.length)
    assert.equal((await indexer.status()).lookups, advertisements.size)

    await waymark.cli('admin', 'compact')
    const isAnew = ({ advertisement }) => !advertisements.has(advertisement)
    const [compacted] = await calmly(
      [...own, ...roots],
      (all) => all.every(isAnew) && areConfirmed(all) && all
    )

    await waymark.cli('rm', own[1])
    await calmly([own[1], own[0]], ([{ removal }]) => removal[0]?.state === 'confirmed')
    await calmly([own[0], ...roots], areConfirmed)
    assert.notEqual((await status(own[0])).advertisement, compacted.advertisement)
    assert.deepEqual(await indexer.records(own[1]), [])
  })

  test('says that no request ever arrived through a proxy that refuses Go', async (t) => {
    const { proxy, publish, confirmed, overview, troubleNamed, chainLength } = await setUp(t)
    proxy.refusedAgent = /^Go-http-client/
    const root = await publish()
    const message = await troubleNamed('NeverFetched')
    assert.match(message, /firewall or proxy.*Go-http-client/)
    assert.doesNotMatch(message, /waymark (advertise|doctor)/)
    assert.deepEqual([(await overview()).chain_requested, await chainLength()], [null, 1])

    proxy.refusedAgent = undefined
    await confirmed(root)
    assert.ok(Date.parse((await overview()).chain_requested))
  })

  test('names the stream client that an indexer keeps after `--peer` is dropped', async (t) => {
    const topic = '/indexer/ingest/test'
    const indexer = await startIndexer(t, '-topic', topic)
    const proxy = await startProxy(t)
    const flags = ['--announce', indexer.url, '--indexer-patience', '5']
    const withPeer = [...flags, '--peer', indexer.p2p, '--topic', topic]
    // With the proxy closed to it, the indexer can only have used streams.
    proxy.refusedAgent = /^Go-http-client/
    const before = await startWaymarkBehind(t, proxy, { flags: withPeer })
    await before.cli('status', (await before.cli('publish', randomFile())).root, '--wait', '--timeout', '60')
    await before.stop()

    proxy.refusedAgent = undefined
    const after = await startWaymarkBehind(t, proxy, { flags, dataDir: before.dataDir })
    const { root } = await after.cli('publish', randomFile())
    const { message } = await eventually(async () => {
      const { error } = (await after.cli('status', root)).indexers[0]
      return error?.name === 'StreamClient' && error
    })
    assert.match(message, /--peer/)
    await after.stop()

    const cured = await startWaymarkBehind(t, proxy, { flags: withPeer, dataDir: before.dataDir })
    await cured.cli('status', root, '--wait', '--timeout', '60')
  })
})
