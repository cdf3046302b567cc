/** Waymark on a real PostgreSQL and an S3 server, alone and as three nodes. */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { cpSync, statSync } from 'node:fs'
import { createServer, request } from 'node:http'
import { join } from 'node:path'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { Arke, created, elsewhere } from '../src/arke.js'
import { cases } from '../src/cases/index.js'
import { bodyOf, index, leaf, pack } from '../src/content.js'
import { Target, assertOk, assertRefused, assertSameBytes } from '../src/target.js'
import { HASTY, damageIsWithdrawnUntilMended, sourcesOf } from './damage.js'
import { certify, freePort, newDatabase } from './database.js'
import {
  cliWith,
  conform,
  eventually,
  here,
  run,
  scratch,
  start,
  startIndexer,
  startWaymark,
} from './processes.js'

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server.address().port
}

/** A database with a certificate of its own, and a bucket. Each can be crashed and started again. */
async function startStores(t) {
  const database = await newDatabase(t)
  const objects = scratch()
  const bucketPort = await freePort()
  const extensions = ['subjectAltName=IP:127.0.0.1', 'basicConstraints=critical,CA:FALSE']
  const { certificate, options } = await certify(database.folder, 'server', { extensions })
  await database.start(options)
  const startBucket = () => start(t, process.execPath, [here('../peers/s3.js'), objects, bucketPort])
  let bucket = await startBucket()
  return {
    objects,
    // With credentials given, the S3 client asks no metadata service for them.
    env: {
      WAYMARK_STORE: `${database.url}?sslmode=require`,
      WAYMARK_BLOBS: 's3://bucket/prefix',
      SSL_CERT_FILE: certificate,
      AWS_ENDPOINT: `http://127.0.0.1:${bucketPort}`,
      AWS_ALLOW_HTTP: 'true',
      AWS_ACCESS_KEY_ID: 'S3RVER',
      AWS_SECRET_ACCESS_KEY: 'S3RVER',
    },
    async withoutDatabase(meanwhile) {
      await database.control('stop')
      await meanwhile().finally(() => database.start(options))
    },
    async withoutBucket(meanwhile) {
      await bucket.stop()
      await meanwhile()
      bucket = await startBucket()
    },
  }
}

/** Sends each request to the next of `nodes`. */
async function startBalancer(t, nodes) {
  let turn = 0
  const server = createServer((incoming, outgoing) => {
    const { method, headers } = incoming
    const upstream = request(nodes[turn++ % nodes.length].url + incoming.url, {
      method,
      headers,
      agent: false,
    })
    upstream.on('response', (answer) =>
      answer.on('error', () => outgoing.destroy()).pipe(outgoing.writeHead(answer.statusCode, answer.headers))
    )
    incoming.pipe(upstream.on('error', () => outgoing.destroy()))
  })
  t.after(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${await listen(server)}`
}

async function add(space, block = leaf()) {
  const shard = pack([block])
  await space.store(shard.bytes)
  return { block, receipt: await space.addIndex(index(block, [shard])) }
}

test('every conformance case passes on PostgreSQL with S3, over verified TLS', async (t) => {
  const { env } = await startStores(t)
  await assert.rejects(
    run(process.env.TEST_WAYMARK, ['serve', '--listen', '127.0.0.1:0'], {
      ...env,
      HOME: scratch(),
      SSL_CERT_FILE: undefined,
    }),
    { stderr: /certificate/ }
  )
  const waymark = await startWaymark(t, {
    env,
    flags: ['--fetch-allow', '127.0.0.1', '--fetch-timeout', '3'],
  })
  const { report, table } = await conform(waymark.url, '--origins')
  assert.equal(report.passed, cases.length, table)
  await waymark.stop()
  assert.deepEqual((await waymark.cli('check')).problems, [])
})

test('two nodes withdraw a damaged object until it is mended, and not for a bucket that is down', async (t) => {
  const stores = await startStores(t)
  const indexer = await startIndexer(t)
  const options = { env: stores.env, dataDir: scratch(), quiet: true }
  const flags = [...HASTY, '--announce', indexer.url, '--open']
  const first = await startWaymark(t, { ...options, flags })
  const second = await startWaymark(t, { ...options, flags: [...flags, '--public-url', first.url] })
  await damageIsWithdrawnUntilMended([first, second], indexer, stores.objects)

  const { root } = await first.cli('publish', here('damage.js'))
  const head = async () => (await (await fetch(first.url)).json()).head
  const before = await head()
  await stores.withoutBucket(async () => {
    assert.equal((await fetch(`${second.url}/ipfs/${root}?format=raw`)).status, 503)
    // Twice the grace time.
    await sleep(4000)
  })
  assert.deepEqual([(await sourcesOf(second)).troubles, await head()], [[], before])
})

test('a store moves from PostgreSQL to the embedded catalog, and back', async (t) => {
  const { env } = await startStores(t)
  const waymark = await startWaymark(t, { env, flags: ['--fetch-allow', '127.0.0.1'] })
  // Between them, these leave every kind of fact.
  const groups = ['REV', 'UPL', 'RM', 'LOC-1', 'LOC-2', 'READ-8', 'ENT-3', 'ENT-7', 'ENT-10']
  assert.equal((await conform(waymark.url, '--origins', ...groups.map((name) => `--only=${name}`))).code, 0)
  await waymark.cli('space', 'allow', waymark.did)

  const [first, second, moved, back] = [scratch(), scratch(), scratch(), scratch()]
  await waymark.cli('backup', first)
  await waymark.stop()
  const audit = await waymark.cli('check')
  assert.deepEqual(audit.problems, [])
  const embedded = cliWith({ WAYMARK_DATA_DIR: moved })
  const relational = cliWith({
    ...env,
    WAYMARK_DATA_DIR: back,
    WAYMARK_STORE: env.WAYMARK_STORE.replace('/postgres?', '/template1?'),
    WAYMARK_BLOBS: 's3://bucket/prefix/inner',
  })
  await embedded('restore', first)
  await embedded('backup', second)
  await relational('restore', second)
  assert.deepEqual([await embedded('check'), await relational('check')], [audit, audit])
  // Each fact is written the same way wherever it comes from, so none was lost or made up.
  const third = scratch()
  await relational('backup', third)
  const size = (backup) => statSync(join(backup, 'store.backup')).size
  assert.equal(size(third), size(second))
})

test('three nodes lose nothing while one is killed, and the database and the bucket crash', async (t) => {
  const [stores, indexer, nodes] = [await startStores(t), await startIndexer(t), []]
  const url = await startBalancer(t, nodes)
  const flags = [
    '--public-url',
    url,
    '--open',
    '--announce',
    indexer.url,
    '--indexer-patience',
    '5',
    '--max-space-slices',
    '10000',
  ]
  for (let count = 0; count < 3; count++) {
    const dataDir = scratch()
    if (count > 0) cpSync(join(nodes[0].dataDir, 'service.key'), join(dataDir, 'service.key'))
    nodes.push(await startWaymark(t, { env: stores.env, flags, dataDir, quiet: true }))
  }
  const target = await Target.connect(url)
  const [space, arke] = [await target.space(), await Arke.connect(target)]
  const shared = await arke.create()
  const [blocks, versions] = [[], []]
  const writes = [
    async () => {
      const { block, receipt } = await add(space)
      assertOk(receipt)
      blocks.push(block)
    },
    async () => versions.push(await arke.create()),
    async () =>
      versions.push(
        created(
          await arke.append((await arke.get(`/resolve/${shared.pi}`)).body, { components: elsewhere() })
        )
      ),
  ]
  // The stock client prints each 503.
  t.mock.method(console, 'error', () => {})
  let isLoaded = true
  t.after(() => (isLoaded = false))
  const workers = [0, 0, 0, 1, 2, 2, 2].map(async (kind) => {
    for (let round = 0; isLoaded && round < 2000; round++) await writes[kind]().catch(() => sleep(100))
  })
  const moreWrites = (goals = [blocks.length + 5, versions.length + 5]) =>
    eventually(() => blocks.length >= goals[0] && versions.length >= goals[1])
  const isUnavailable = (path) => async () => assert.equal((await target.fetch(path)).status, 503)

  await moreWrites()
  // The first to start does the background work.
  await nodes.shift().stop()
  await moreWrites()
  await stores.withoutDatabase(isUnavailable('/ipni/v1/ad/head'))
  await moreWrites()
  await stores.withoutBucket(isUnavailable(`/ipfs/${blocks[0].cid}?format=raw`))
  await moreWrites()
  isLoaded = false
  await Promise.all(workers)

  const last = await add(space)
  await nodes[1].cli('status', `${last.block.cid}`, '--wait', '--timeout', '60')
  for (const cid of [...blocks.map(({ cid }) => cid), ...versions.map(({ tip }) => tip)]) {
    assert.equal((await indexer.providers(cid))[0]?.ID, nodes[0].peer, `${cid}`)
  }
  for (const { cid, bytes } of blocks)
    assertSameBytes(await bodyOf(await target.fetch(`/ipfs/${cid}?format=raw`)), bytes)
  for (const { pi, ver, tip } of versions)
    assert.equal((await arke.get(`/entities/${pi}/versions/ver:${ver}`)).body.manifest_cid, tip)
  t.diagnostic(`${blocks.length} adds and ${versions.length} entity writes were acknowledged`)

  // The balancer sends a revocation and the next use of its token to different nodes.
  assert.equal((await conform(url, '--only', 'REV')).code, 0)

  // Children race for one parent from every node.
  await cases.find(({ title }) => title.startsWith('fifty children')).run(target)

  // Each node gets one of two indexes, of which the quota has room for one.
  const racer = await target.space()
  const racers = [0, 1].map(() => Array.from({ length: 6000 }, () => leaf()))
  const links = []
  for (const leaves of racers) {
    const shard = pack(leaves)
    await racer.store(shard.bytes)
    links.push(await racer.store(index(leaves[0], [shard])))
  }
  const receipts = await Promise.all(links.map((link) => racer.invoke('space/index/add', { index: link })))
  assertOk(receipts.find(({ out }) => out.ok))
  assertRefused(
    receipts.find(({ out }) => out.error),
    'QuotaExceeded'
  )

  await Promise.all(nodes.map(({ stop }) => stop()))
  assert.deepEqual((await nodes[0].cli('check')).problems, [])
})
