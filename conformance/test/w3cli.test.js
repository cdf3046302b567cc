/** web3.storage's CLI, which looks for other forks than its successor does. */

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { OFFLINE, randomFile, scratch, startWaymark, w3On } from './processes.js'

test('w3 uploads, lists and removes, and waymark takes its delegations', async (t) => {
  const waymark = await startWaymark(t)
  const w3 = w3On(waymark)
  await w3('space', 'create', 'test', ...OFFLINE)
  const file = randomFile(3 << 20)
  const up = () => w3.up(file, '--no-wrap', '--shard-size', `${2 << 20}`)
  const root = await up()
  // The second time, the space holds the shards already.
  assert.equal(await up(), root)
  const served = () => fetch(`${waymark.url}/ipfs/${root}`)
  assert.ok(readFileSync(file).equals(Buffer.from(await (await served()).arrayBuffer())))
  assert.equal(JSON.parse(await w3('ls', '--json')).root['/'], root)

  const { agent } = await waymark.cli('space', 'ls')
  const car = join(scratch(), 'proof.car')
  await w3('delegation', 'create', agent, '--output', car)
  const text = await w3('delegation', 'create', agent, '--can', 'upload/list', '--base64')
  for (const proof of [text, car]) {
    await waymark.cli('space', 'add', proof)
    assert.equal((await waymark.cli('ls')).uploads[0].root, root)
  }

  await w3('rm', root, '--shards')
  assert.equal((await served()).status, 404)
  assert.equal(await w3('ls', '--json'), '')
  assert.equal((await waymark.cli('space', 'usage')).bytes, 0)
})
