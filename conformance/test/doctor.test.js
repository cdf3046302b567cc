/** `waymark doctor` raises no false alarm, and names each fault with its own cure. */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { test } from 'node:test'
import * as Link from 'multiformats/link'
import { index, leaf, pack } from '../src/content.js'
import { Target, assertOk } from '../src/target.js'
import {
  eventually,
  randomFile,
  startIndexer,
  startProxy,
  startWaymark,
  startWaymarkBehind,
} from './processes.js'

/** A function that adds `count` new indexes of one block each, and returns their blocks' CIDs. */
async function adder(waymark, space) {
  space ??= await (await Target.connect(waymark.url)).space()
  const store = async (block) => {
    const shard = pack([block])
    await space.store(shard.bytes)
    return index(block, [shard])
  }
  return async (count = 1) => {
    const blocks = Array.from({ length: count }, () => leaf())
    const archives = await Promise.all(blocks.map(store))
    await Promise.all(archives.map(async (archive) => assertOk(await space.addIndex(archive))))
    return blocks.map(({ cid }) => cid)
  }
}

/** The findings by their checks, and whether it called the service healthy. */
async function doctor(waymark, ...flags) {
  const { healthy, findings } = await waymark
    .cli('doctor', ...flags)
    .catch(({ stdout }) => JSON.parse(stdout))
  assert.doesNotMatch(JSON.stringify(findings), /waymark doctor/)
  const alarms = findings.filter(({ verdict }) => verdict !== 'ok')
  return { healthy, alarms, ...Object.fromEntries(findings.map((finding) => [finding.check, finding])) }
}

const untilNamed = (waymark, name) =>
  eventually(async () => {
    const report = await doctor(waymark, '--depth', '1')
    return report.indexer.name === name && report
  })

/** Runs `work` while `add` is called again and again. */
async function whileAdding(add, work) {
  let isDone = false
  const adding = async () => {
    for (let count = 0; count < 5000 && !isDone; count++) await add()
  }
  const [result] = await Promise.all([work().finally(() => (isDone = true)), adding()])
  return result
}

test('a service that is taking adds is healthy', async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url] })
  const add = await adder(waymark)
  await add(30)
  await indexer.caughtUp(waymark)

  await whileAdding(add, async () => {
    for (const flags of [[], [], [], ['--all'], ['--depth', '1']])
      assert.deepEqual((await doctor(waymark, ...flags)).alarms, [])
  })
})

test('the walk is bounded, and an indexer beyond it is queued', async (t) => {
  const indexer = await startIndexer(t)
  const proxy = await startProxy(t)
  const waymark = await startWaymarkBehind(t, proxy, { flags: ['--announce', indexer.url] })
  const add = await adder(waymark)
  await indexer.control('pause')
  await add()
  await indexer.paused()
  await add(104)

  const bounded = await doctor(waymark)
  assert.deepEqual(bounded.alarms, [])
  assert.match(bounded.chain.message, /^the newest 100 advertisements verify.*--all/)
  const own = proxy.requests.filter(({ path, agent }) => path.includes('/ad/ba') && /^waymark/.test(agent))
  assert.equal(own.length, 200)

  const { chain } = await doctor(waymark, '--all')
  assert.equal(chain.message, '105 advertisements verify; 105 in force, with 105 multihashes')

  const { indexer: queued } = await eventually(async () => {
    const report = await doctor(waymark, '--depth', '1')
    assert.deepEqual(report.alarms, [])
    return /Queued/.test(report.indexer.message) && report
  })
  assert.match(queued.message, /10\d advertisements to read\. Queued, about/)
})

test("an indexer's cache gives no alarm", async (t) => {
  const indexer = await startIndexer(t, '-cache')
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url] })
  assert.equal(await indexer.provider(waymark), undefined)
  const add = await adder(waymark)
  await add(3)
  await indexer.caughtUp(waymark)
  assert.deepEqual((await doctor(waymark)).alarms, [])
})

test("a proxy that refuses Go's user agent is named, and no request for the chain arrives", async (t) => {
  const indexer = await startIndexer(t)
  const proxy = await startProxy(t)
  proxy.refusedAgent = /^Go-http-client/
  const flags = ['--announce', indexer.url, '--indexer-patience', '1']
  const waymark = await startWaymarkBehind(t, proxy, { flags, quiet: true })
  const add = await adder(waymark)
  await add()

  const report = await untilNamed(waymark, 'NeverFetched')
  assert.deepEqual([report.healthy, report.address.name], [false, 'UserAgentRefused'])
  assert.match(report.address.message, /Go-http-client.*403.*let it through/)
  assert.match(report.indexer.message, /no request for the chain.*mend the problem above first/)

  proxy.refusedAgent = undefined
  await eventually(async () => (await doctor(waymark)).alarms.length === 0)
})

test('a frozen indexer is named, with a cure of its own', async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url] })
  const add = await adder(waymark)
  await add()
  await indexer.caughtUp(waymark)
  await indexer.control('freeze')
  await add()

  const report = await untilNamed(waymark, 'Frozen')
  assert.equal(report.healthy, false)
  assert.match(report.indexer.message, /unfreeze it.*the chain was last asked for at/)
  assert.doesNotMatch(report.indexer.message, /waymark advertise/)
})

test('an indexer that keeps its stream client after `--peer` is dropped is named', async (t) => {
  const indexer = await startIndexer(t, '-topic', '/indexer/ingest/mainnet')
  const proxy = await startProxy(t)
  const before = await startWaymarkBehind(t, proxy, { flags: ['--peer', indexer.p2p] })
  await before.cli('publish', randomFile())
  await indexer.caughtUp(before)
  await before.stop()

  const flags = ['--announce', indexer.url]
  const after = await startWaymarkBehind(t, proxy, { flags, dataDir: before.dataDir, quiet: true })
  await after.cli('publish', randomFile())
  const report = await untilNamed(after, 'StreamClient')
  assert.deepEqual(report.alarms, [report.indexer])
  assert.match(report.indexer.message, /an hour.*--peer/)
})

test('an indexer that keeps falling behind gets a warning, an estimate and the setting', async (t) => {
  const indexer = await startIndexer(t, '-delay', '250ms')
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url, '--indexer-patience', '5'] })
  const add = await adder(waymark)

  const report = await whileAdding(
    () => add(4),
    () => untilNamed(waymark, 'FallingBehind')
  )
  assert.deepEqual([report.healthy, report.indexer.verdict], [true, 'warning'])
  assert.match(report.indexer.message, /needs about .*--max-advertisement-rate/)
})

test('packs give no alarm, nor does what is removed from one that is still in force', async (t) => {
  const indexer = await startIndexer(t)
  const flags = ['--announce', indexer.url, '--max-advertisement-rate', '1']
  const waymark = await startWaymark(t, { flags })
  const space = await (await Target.connect(waymark.url)).space()
  const add = await adder(waymark, space)
  const added = await add(60)
  await eventually(async () => (await Promise.all(added.map(indexer.records))).every(({ length }) => length))
  await indexer.caughtUp(waymark)

  const { retrieval } = await doctor(waymark)
  const [sample] = retrieval.message.match(/bafk\w+/)
  const [{ ContextID }] = await indexer.records(sample)
  assert.match(atob(ContextID), /^pack\//)
  for (const ability of ['upload/add', 'space/content/remove'])
    assertOk(await space.invoke(ability, { root: Link.parse(sample) }))
  const report = await doctor(waymark)
  assert.deepEqual(report.alarms, [])
  assert.ok(!report.retrieval.message.includes(sample))
})

test('an indexer that is still on the chain from before a compaction has not diverged', async (t) => {
  const indexer = await startIndexer(t)
  // It is only watched, so it reads the chain when the test says.
  const waymark = await startWaymark(t, { flags: ['--indexer', indexer.url] })
  const add = await adder(waymark)
  await add(5)
  await indexer.readHead(waymark)
  await indexer.caughtUp(waymark)

  await waymark.cli('admin', 'compact')
  const report = await doctor(waymark, '--all')
  assert.deepEqual(report.alarms, [])
  assert.match(report.chain.message, /1 in force, with 5 multihashes/)
  assert.match(report.indexer.message, /advertisements to read/)

  await indexer.readHead(waymark)
  await indexer.caughtUp(waymark)
  assert.deepEqual((await doctor(waymark)).alarms, [])
})

test("a cached head, and another server's well-known answer, are problems", async (t) => {
  const answers = new Map()
  let upstream
  const front = createServer(async ({ url }, response) => {
    if (answers.has(url)) return response.end(answers.get(url))
    const answer = await fetch(upstream + url)
    response.writeHead(answer.status).end(Buffer.from(await answer.arrayBuffer()))
  })
  await once(front.listen(0, '127.0.0.1'), 'listening')
  t.after(() => front.close().closeAllConnections())
  const flags = ['--open', '--public-url', `http://127.0.0.1:${front.address().port}`]
  const waymark = await startWaymark(t, { flags })
  upstream = waymark.url
  const add = () => waymark.cli('publish', randomFile())
  await add()
  assert.equal((await doctor(waymark)).healthy, true)

  answers.set('/ipni/v1/ad/head', await (await fetch(`${upstream}/ipni/v1/ad/head`)).text())
  answers.set('/.well-known/libp2p/protocols', '{"/ipni/v1/ad": {"path": "/other/"}}')
  await add()
  const { address, chain } = await doctor(waymark)
  assert.deepEqual([address.name, chain.verdict], ['WrongWellKnown', 'problem'])
  assert.match(chain.message, /shows an old chain/)
})
