/** A PostgreSQL catalog that goes backwards under running nodes, and `waymark repair`. */

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { newDatabase, startDatabase, startPair } from './database.js'
import { cliWith, eventually, randomFile, startIndexer, startWaymark } from './processes.js'

const statusOf = async (node, path) => (await fetch(`${node.url}${path}`)).status

test('a failover to a lagging standby stops every node, until a repair', { timeout: 240_000 }, async (t) => {
  const primary = await startDatabase(t)
  const standby = await newDatabase(t)
  const indexer = await startIndexer(t)
  const store = `postgres://waymark@127.0.0.1:${primary.port},127.0.0.1:${standby.port}/postgres`
  const flags = ['--announce', indexer.url]
  const [writer, idle] = await startPair(t, store, flags)
  const { root: kept } = await writer.cli('publish', randomFile())
  const { root: removed } = await writer.cli('publish', randomFile())
  const { agent } = await writer.cli('space', 'ls')
  const { cid: delegation } = await writer.cli('space', 'delegate', agent)
  // The standby gets nothing after this.
  await standby.control('copy', primary.port)
  const { root: lost } = await writer.cli('publish', randomFile())
  await writer.cli('rm', removed)
  await writer.cli('space', 'revoke', delegation)
  await indexer.caughtUp(writer)

  await primary.control('demote')
  await primary.start()
  await standby.start('-c primary_conninfo=')
  await standby.control('promote')

  for (const node of [writer, idle]) {
    await eventually(async () => (await statusOf(node, `/ipfs/${kept}?format=raw`)) === 200)
    await eventually(async () => (await statusOf(node, '/readyz')) === 503)
    await assert.rejects(node.cli('publish', randomFile()), { code: 5 })
  }
  await Promise.all([writer.stop(), idle.stop()])
  const cli = cliWith({ ...writer.env, WAYMARK_DATA_DIR: writer.dataDir })
  for (const command of [
    ['serve', '--listen', '127.0.0.1:0'],
    ['check'],
    ['backup', `${writer.dataDir}/copy`],
  ])
    await assert.rejects(cli(...command), { code: 1, stderr: /damaged.*waymark repair/s })

  const repair = await cli('repair')
  assert.deepEqual([repair.sound, repair.reinstated, repair.spared], [true, 1, 2])
  for (const root of [lost, removed]) assert.ok(repair.lost.join().includes(root), repair.lost.join('\n'))
  assert.deepEqual((await cli('check')).problems, [])

  const listen = new URL(writer.url).host
  const after = await startWaymark(t, { env: writer.env, flags, dataDir: writer.dataDir, listen })
  const { root: later } = await after.cli('publish', randomFile())
  await indexer.caughtUp(after)
  const isFound = async (root) => (await indexer.records(root)).length > 0
  assert.deepEqual(await Promise.all([kept, later, lost, removed].map(isFound)), [true, true, false, false])
})
