/** `waymark doctor` raises no false alarm, and names each fault with its own cure. */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { test } from 'node:test'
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
async function adder(waymark) {
  const space = await (await Target.connect(waymark.url)).space()
  const add = async () => {
    const block = leaf()
    const shard = pack([block])
    await space.store(shard.bytes)
    assertOk(await space.addIndex(index(block, [shard])))
    return block.cid
  }
  return (count = 1) => Promise.all(Array.from({ length: count }, add))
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

test('the walk is bounded, and an indexer beyond it has not diverged', async (t) => {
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
  assert.match(bounded.indexer.message, /10\d advertisements to read/)
  const own = proxy.requests.filter(({ path, agent }) => path.includes('/ad/ba') && /^waymark/.test(agent))
  assert.equal(own.length, 200)

  const { chain } = await doctor(waymark, '--all')
  assert.equal(chain.message, '105 advertisements verify; 105 in force, with 105 multihashes')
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

  const report = await eventually(async () => {
    const report = await doctor(waymark)
    return report.indexer.verdict === 'problem' && report
  })
  assert.deepEqual([report.healthy, report.address.name], [false, 'UserAgentRefused'])
  assert.match(report.address.message, /Go-http-client.*403.*let it through/)
  assert.match(report.indexer.message, /mend the problem above first; nobody has asked for the chain/)

  proxy.refusedAgent = undefined
  await eventually(async () => (await doctor(waymark)).alarms.length === 0)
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
