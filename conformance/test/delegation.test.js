/** Delegations, tokens and revocations, exchanged with the stock CLI. */

import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { bridged } from '../src/cases/bridge.js'
import { Target, assertOk, assertUnauthorized } from '../src/target.js'
import { scratch, startWaymark, storachaFor } from './processes.js'

function newFile() {
  const path = join(scratch(), 'file.txt')
  writeFileSync(path, path)
  return path
}

test("Waymark publishes under Storacha's delegation until Storacha revokes it", async (t) => {
  const waymark = await startWaymark(t, { flags: ['--did', 'did:web:waymark.invalid'] })
  const storacha = await storachaFor(waymark)
  const [{ agent }, file] = [await waymark.cli('space', 'ls'), join(scratch(), 'proof')]
  await storacha('delegation', 'create', agent, '--output', file)
  const { name, space } = await waymark.cli('space', 'add', file)
  assert.equal(name, 'test')

  const published = await waymark.cli('publish', newFile())
  assert.equal(published.space, space)
  assert.equal(await storacha('ls'), published.root)

  const { cid } = JSON.parse(await storacha('delegation', 'ls', '--json'))
  assert.match(await storacha('delegation', 'revoke', cid), /revoked/)
  await assert.rejects(waymark.cli('publish', newFile()), /is revoked/)

  await waymark.cli(
    'space',
    'add',
    await storacha('delegation', 'create', agent, '--base64', '--can', 'space/*', '--can', 'upload/*')
  )
  await waymark.cli('publish', newFile())
})

test("Storacha uploads under Waymark's delegation until Waymark revokes it", async (t) => {
  const waymark = await startWaymark(t, { flags: ['--did', 'did:web:waymark.invalid'] })
  const storacha = await storachaFor(waymark)
  const { space } = await waymark.cli('space', 'create', 'photos')
  const [agent, file] = [await storacha('whoami'), join(scratch(), 'proof')]
  const { cid } = await waymark.cli('space', 'delegate', agent, '--output', file)
  assert.equal(await storacha('space', 'add', file), space)
  await storacha('space', 'use', 'photos')

  await waymark.cli('find', await storacha.up(newFile()))

  await waymark.cli('space', 'revoke', cid)
  await assert.rejects(storacha.up(newFile()), /is revoked/)

  await storacha(
    'space',
    'add',
    (await waymark.cli('space', 'delegate', agent, '--expires', '1h')).delegation
  )
  await storacha.up(newFile())
})

test('the bridge takes tokens from both commands, until they are revoked', async (t) => {
  const waymark = await startWaymark(t)
  const [target, storacha] = [await Target.connect(waymark.url), await storachaFor(waymark)]
  const list = async (headers, space) => (await bridged(target, headers, [['upload/list', space, {}]]))[0]

  const { did } = JSON.parse(await storacha('space', 'info', '--json'))
  const theirs = JSON.parse(
    await storacha('bridge', 'generate-tokens', did, '--can', 'upload/list', '--json')
  )
  assertOk(await list(theirs, did))

  await waymark.cli('publish', newFile())
  const { space, cid, token, ...ours } = await waymark.cli('space', 'token')
  assert.equal(assertOk(await list(ours, space)).size, 1)
  await waymark.cli('space', 'revoke', cid)
  assertUnauthorized(await list({ authorization: `Bearer ${token}` }, space), 'Revoked')
})

test('Storacha removes 700 shards at once, and leaves none', async (t) => {
  const waymark = await startWaymark(t)
  const storacha = await storachaFor(waymark)
  const { agent } = await waymark.cli('space', 'ls')
  await waymark.cli('space', 'add', await storacha('delegation', 'create', agent, '--base64'))
  const folder = scratch()
  for (let number = 0; number < 700; number++)
    writeFileSync(join(folder, `${number}`), `${number}`.repeat(200))
  const { root, shards } = await waymark.cli('publish', folder, '--shard-size', '300')
  assert.ok(shards.length >= 700)

  await storacha('rm', root, '--shards')

  assert.equal((await waymark.cli('space', 'usage')).bytes, 0)
})
