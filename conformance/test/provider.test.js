/** Gossip, removal and status, against go-libipni's subscriber and the pebble store. */

import assert from 'node:assert/strict'
import { test } from 'node:test'
import * as dagCbor from '@ipld/dag-cbor'
import { Delegation } from '@ucanto/core'
import { urlOf } from '../src/chain.js'
import { bodyOf } from '../src/content.js'
import { eventually, randomFile, run, startIndexer, startWaymark, storachaFor } from './processes.js'

const TOPIC = '/indexer/ingest/test'

/** The URL of a port that was just closed. */
async function deadUrl(t) {
  const { url, stop } = await startIndexer(t)
  await stop()
  return url
}

const troubleOf = async (waymark, root) => (await waymark.cli('status', root)).indexers[0].error

test('an indexer learns by gossip alone and syncs over libp2p alone, also after it restarts', async (t) => {
  let indexer = await startIndexer(t, '-topic', TOPIC)
  // No announcement goes by HTTP, and nothing answers at the public URL.
  const flags = [
    '--peer',
    indexer.p2p,
    '--topic',
    TOPIC,
    '--indexer',
    indexer.url,
    '--open',
    '--public-url',
    `${await deadUrl(t)}/prefix`,
  ]
  const waymark = await startWaymark(t, { flags })
  const roots = []
  for (const restarts of [false, false, true]) {
    if (restarts) await indexer.stop()
    roots.push((await waymark.cli('publish', randomFile())).root)
    if (restarts) indexer = await indexer.startAgain()
    await indexer.caughtUp(waymark)
    for (const root of roots) assert.equal((await indexer.providers(root))[0].ID, waymark.peer)
  }
  assert.equal((await waymark.cli('status', roots[2], '--wait')).state, 'confirmed')
})

test('an indexer that dials the libp2p listener reads the head, and then hears gossip', async (t) => {
  const indexer = await startIndexer(t, '-topic', '/indexer/ingest/mainnet')
  const waymark = await startWaymark(t, {
    flags: ['--p2p-listen', '127.0.0.1:0', '--open', '--public-url', await deadUrl(t)],
  })
  await waymark.cli('publish', randomFile())
  await indexer.readHead({ address: waymark.p2p[0].split('/p2p/')[0], peer: waymark.peer })
  await indexer.caughtUp(waymark)
  await waymark.cli('publish', randomFile())
  assert.equal((await indexer.caughtUp(waymark)).advertisements, 2)
})

test('add, remove and add again give found, not found and found', async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url] })
  const [storacha, file, other] = [await storachaFor(waymark), randomFile(3 << 20), randomFile(3 << 20)]
  const found = async (root) => (await indexer.caughtUp(waymark)) && (await indexer.providers(root)).length
  for (const [add, remove] of [
    [() => storacha.up(file), (root) => storacha('rm', root, '--shards')],
    [async () => (await waymark.cli('publish', other)).root, (root) => waymark.cli('rm', root)],
  ]) {
    const root = await add()
    assert.equal(await found(root), 1)
    await remove(root)
    assert.equal(await found(root), 0)
    await add()
    assert.equal(await found(root), 1)
    assert.equal((await waymark.cli('status', root, '--wait')).state, 'confirmed')
  }
})

test('status says why adds are unconfirmed while the indexer is down, and they confirm when it is back', async (t) => {
  const down = await startIndexer(t)
  await down.stop()
  const waymark = await startWaymark(t, { flags: ['--announce', down.url] })
  const { root, index } = await waymark.cli('publish', randomFile())

  const { name, message } = await eventually(() => troubleOf(waymark, root))
  assert.equal(name, 'AnnounceFailed')
  assert.match(message, /refused/)
  await assert.rejects(waymark.cli('status', root, '--wait', '--timeout', '1'), {
    code: 1,
    stdout: /"state":"advertised"/,
  })
  await assert.rejects(waymark.cli('doctor'), { code: 1, stdout: /announcing failed/ })

  await down.startAgain()
  const [{ state, advertised, announced, fetched, confirmed, error }] = (
    await waymark.cli('status', index, '--wait')
  ).indexers
  const times = [advertised, announced, fetched, confirmed].map(Date.parse)
  assert.deepEqual([state, error, times.some(Number.isNaN)], ['confirmed', null, false])
  assert.ok(times[0] <= times[1] && times[2] <= times[3])
  const { findings } = await waymark.cli('doctor')
  assert.deepEqual(
    findings.map(({ check, verdict }) => `${check} ${verdict}`),
    ['address ok', 'chain ok', 'retrieval ok', 'indexer ok']
  )
})

test('an indexer that loses its store is noticed, and filled again', async (t) => {
  const before = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', before.url, '--indexer-patience', '2'] })
  const { root } = await waymark.cli('publish', randomFile())
  await waymark.cli('status', root, '--wait')
  await before.stop()

  const after = await before.startAgain()
  await after.caughtUp(waymark)
  assert.equal((await after.providers(root)).length, 1)

  assert.deepEqual(await waymark.cli('advertise', '--all'), { advertised: 1 })
  assert.equal((await after.caughtUp(waymark)).advertisements, 2)
  await waymark.cli('status', root, '--wait')
  assert.equal((await after.providers(root)).length, 1)
})

test('an index claim is advertised under its own context, and removed with its index', async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url, '--advertise-claims'] })
  const { root, index } = await waymark.cli('publish', randomFile())
  await waymark.cli('status', root, '--wait')
  await indexer.caughtUp(waymark)

  const records = (await (await fetch(`${indexer.url}/cid/${root}`)).json()).MultihashResults[0]
    .ProviderResults
  assert.equal(new Set(records.map(({ ContextID }) => ContextID)).size, 2)
  const { Metadata, Provider } = records.find(({ Metadata }) => Metadata !== 'oBIA')
  const { c, i } = dagCbor.decode(Buffer.from(Metadata, 'base64').subarray(4))
  const archive = await fetch(urlOf(Provider.Addrs[1]).replace('{claim}', c))
  const [{ can, nb }] = (await Delegation.extract(await bodyOf(archive))).ok.capabilities
  assert.deepEqual([can, `${i}`, `${nb.index}`, `${nb.content}`], ['assert/index', index, index, root])

  await waymark.cli('rm', root)
  await indexer.caughtUp(waymark)
  assert.deepEqual(await indexer.providers(root), [])
})

test("an entity's lifecycle runs with curl, and each version and upload is found", async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url] })
  const { token } = await waymark.cli('space', 'token')
  const curl = async (path, ...args) =>
    JSON.parse(
      await run('curl', ['-sS', '-H', `Authorization: Bearer ${token}`, ...args, waymark.url + path])
    )
  const post = (path, body) => curl(path, '-d', JSON.stringify(body))

  const [{ cid }] = await curl('/upload', '-F', `file=@${randomFile(300_000)}`)
  const first = await post('/entities', { components: { metadata: cid }, note: 'Initial creation' })
  const child = '01K75HQQZKGZY0ZGEHFWJVY4H5'
  const second = await post('/relations', {
    parent_pi: first.pi,
    expect_tip: first.tip,
    add_children: [child],
    note: 'Added child',
  })

  const { ver, prev_cid, components, children_pi } = await curl(`/entities/${first.pi}`)
  assert.deepEqual([ver, prev_cid, components, children_pi], [2, first.tip, { metadata: cid }, [child]])
  await indexer.caughtUp(waymark)
  for (const found of [cid, first.tip, second.tip])
    assert.equal((await indexer.providers(found))[0].ID, waymark.peer)
})
