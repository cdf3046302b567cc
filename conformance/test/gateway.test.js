/** The gateway beside boxo's, and in the set-ups that the conformance cases cannot make. */

import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { archive } from '../src/content.js'
import { assertExchange, describe, gatewayFixture } from '../src/exchanges.js'
import { siteFixture } from '../src/site-exchanges.js'
import { scratch, start, startProxy, startWaymark, startWaymarkBehind } from './processes.js'

const { root, blocks, named, exchanges } = gatewayFixture()

function carOf(blocks) {
  const path = join(scratch(), 'fixture.car')
  writeFileSync(path, archive(root, blocks))
  return path
}

test("boxo's gateway gives the answers that the cases expect, but for those that say why not", async (t) => {
  const sites = siteFixture('localhost')
  const car = carOf([...blocks, ...sites.blocks])
  const { line: url } = await start(t, process.env.TEST_BOXO, ['gateway', scratch(), car])
  const surprises = []
  for (const exchange of Object.values({ ...exchanges, ...sites.exchanges }).flat()) {
    const failure = await assertExchange(url, exchange).catch((error) => error.message)
    if (failure && !exchange.unlikeBoxo) surprises.push(failure)
    if (!failure && exchange.unlikeBoxo) surprises.push(`boxo now agrees on ${describe(exchange)}`)
  }
  assert.deepEqual(surprises, [])
})

test("`import --from` brings a folder from boxo's gateway", async (t) => {
  const { line: from } = await start(t, process.env.TEST_BOXO, ['gateway', scratch(), carOf(blocks)])
  const { url, cli } = await startWaymark(t)
  const report = await cli('import', '--from', from, `${named.tree.cid}`)
  assert.equal(report.uploads[0].state, 'imported')
  const dagAt = async (base) => (await fetch(`${base}/ipfs/${named.tree.cid}?format=car`)).arrayBuffer()
  assert.deepEqual(await dagAt(url), await dagAt(from))
})

test('a range needs only the parts that hold it, and a missing part cuts the whole', async (t) => {
  const { url, cli } = await startWaymark(t, { flags: ['--allow-partial-dags'] })
  const { parts, a, b } = named
  await cli('publish', carOf(blocks.filter((block) => block !== a)))

  const path = `${parts.cid}`
  await assertExchange(url, { path, send: { range: 'bytes=10-12' }, status: 206, body: 'bbb' })
  await assertExchange(url, { path: `${path}?format=car&entity-bytes=10:12`, blocks: [parts, b] })
  await assertExchange(url, { path, status: 404 })
  for (const format of ['car', 'tar'])
    await assert.rejects(async () => (await fetch(`${url}/ipfs/${path}?format=${format}`)).arrayBuffer())
})

test("the gateway's addresses hold behind a proxy that strips a prefix, and beside it", async (t) => {
  const proxy = Object.assign(await startProxy(t), { prefix: '/under' })
  const waymark = await startWaymarkBehind(t, proxy)
  const { url } = waymark
  await waymark.cli('publish', carOf(blocks))

  for (const base of [url, proxy.url + proxy.prefix]) {
    const folder = `${base}/ipfs/${named.tree.cid}/site`
    assert.equal((await fetch(`${folder}?a=b`)).url, `${folder}/?a=b`)
    const block = await fetch(folder, { headers: { accept: 'application/vnd.ipld.raw' } })
    assert.equal(new URL(block.headers.get('content-location'), folder).href, `${folder}?format=raw`)
    const error = await fetch(`${folder}/nothing`, { headers: { accept: 'text/html' } })
    const [, home] = /class="brand" href="([^"]*)"/.exec(await error.text())
    assert.equal(new URL(home, error.url).href, `${base}/`)
  }
})
