/** `waymark admin withdraw`, for what an indexer shows and a restored service has never heard of. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { ed25519 } from '@ucanto/principal'
import { Space, Target } from '../src/target.js'
import { cliWith, randomFile, scratch, startIndexer, startWaymark } from './processes.js'

const headOf = async (waymark) => (await (await fetch(waymark.url)).json()).head

test('after a restore, lost content is withdrawn, and what is in force is kept', async (t) => {
  const indexer = await startIndexer(t)
  const flags = ['--announce', indexer.url, '--advertise-claims']
  const before = await startWaymark(t, { flags })
  const { root: kept } = await before.cli('publish', randomFile())
  const backup = scratch()
  await before.cli('backup', backup)
  const { root: lost } = await before.cli('publish', randomFile())
  await indexer.caughtUp(before)
  await before.stop()

  const dataDir = scratch()
  await cliWith({ WAYMARK_DATA_DIR: dataDir })('restore', backup)
  const after = await startWaymark(t, { flags, dataDir, listen: new URL(before.url).host })
  const contexts = async (cid) => (await indexer.records(cid)).map(({ ContextID }) => ContextID).sort()
  const withdraw = async (...args) => {
    const { withdrawn, kept } = await after.cli('admin', 'withdraw', ...args)
    return { withdrawn: withdrawn.sort(), kept: kept.sort() }
  }
  // One context is the index's, and the other is its claim's.
  const ofLost = await contexts(lost)
  const ofKept = await contexts(kept)
  assert.deepEqual([ofLost.length, ofKept.length], [2, 2])

  assert.deepEqual(await withdraw(kept), { withdrawn: [], kept: ofKept })
  assert.deepEqual(await withdraw(lost), { withdrawn: ofLost, kept: [] })
  await indexer.caughtUp(after)
  assert.deepEqual([await contexts(lost), await contexts(kept)], [[], ofKept])
  assert.deepEqual(await withdraw(lost, '--indexer', indexer.url), { withdrawn: [], kept: [] })

  await after.stop()
  await after.cli('check')
})

test('a withdrawal needs the operator, a context ID, and an indexer that answers', async (t) => {
  const waymark = await startWaymark(t)
  const { root } = await waymark.cli('publish', randomFile())
  const head = await headOf(waymark)
  const gone = await startIndexer(t)
  await gone.stop()
  const fails = (flags, pattern) =>
    assert.rejects(waymark.cli('admin', 'withdraw', root, ...flags), ({ stdout, stderr }) =>
      pattern.test(stdout + stderr)
    )
  await fails([], /watches no indexer/)
  await fails(['--indexer', gone.url], /the indexer at .*refused/)

  const target = await Target.connect(waymark.url)
  const key = ed25519.parse(readFileSync(join(waymark.dataDir, 'service.key'), 'utf8').trim())
  const refusal = async (actor, context) =>
    (await actor.invoke('waymark/context/withdraw', { context })).out.error?.name
  const operator = new Space(target, key, key, [])
  for (const context of [new Uint8Array(), randomBytes(65), 'text'])
    assert.equal(await refusal(operator, context), 'InvalidArguments')
  assert.equal(await refusal(await target.space(), randomBytes(8)), 'Unauthorized')
  assert.equal(await headOf(waymark), head)
})
