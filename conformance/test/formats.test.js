/**
 * A PostgreSQL store that a release wrote, opened by today's binary.
 *
 * The archive holds the dump, its data folder, a user's profile, and what the release answered.
 */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { test } from 'node:test'
import * as dagJson from '@ipld/dag-json'
import { CAR } from '@ucanto/transport'
import { advertisedDuring } from '../src/chain.js'
import { bodyOf, sha256 } from '../src/content.js'
import { Target } from '../src/target.js'
import { startDatabase } from './database.js'
import { cliWith, eventually, here, randomFile, run, scratch, startWaymark } from './processes.js'

test('a database of schema 2 opens whole, and takes more writes', async (t) => {
  const home = scratch()
  await run('tar', ['xzf', here('../../tests/formats/postgres-2.tar.gz'), '-C', home])
  const released = JSON.parse(readFileSync(join(home, 'answers.json')))
  const database = (await startDatabase(t)).url
  const indexer = await startDeafIndexer(t)
  const psql = (...args) => run('psql', ['-X', '--quiet', '--set=ON_ERROR_STOP=1', '-d', database, ...args])
  await psql('--file', join(home, 'dump.sql'))
  // The indexer's port is part of its name. And leases are over, whatever this machine's clock says.
  const rename = `SET name = replace(name, '${released.indexer}', '${indexer}')`
  await psql(
    ...['--command', `UPDATE indexers ${rename}; UPDATE progress ${rename}`],
    ...['--command', `UPDATE lease SET until = '-infinity'; UPDATE garbage SET claimed = '-infinity'`]
  )

  const dataDir = join(home, 'data')
  const env = { WAYMARK_STORE: database, WAYMARK_PROFILE: join(home, 'profile') }
  const check = () => cliWith(env)('check', '--data-dir', dataDir)
  assertHolds(await check(), released.check, 'check')

  // With no --fetch-allow, the remote blob's old address is never dialled.
  const flags = ['--public-url', released.publicUrl, '--announce', indexer, '--keep-receipts', '36500']
  const waymark = await startWaymark(t, { env, dataDir, flags })
  const target = await Target.connect(waymark.url)
  await assertSameAnswers(released, target, waymark.cli)
  const { state, advertisement, indexers } = await waymark.cli('status', released.names.shared)
  assert.deepEqual(
    [state, advertisement, indexers[0].confirmed],
    ['confirmed', released.status.advertisement, released.status.indexers[0].confirmed]
  )
  await eventually(() => !existsSync(join(home, released.names.garbage)))

  const appended = await advertisedDuring(target, () => writeMore(released.names, target, waymark.cli))
  await waymark.stop()
  const advertisements = released.check.advertisements + appended.length
  assertHolds(await check(), { problems: [], advertisements, entities: released.check.entities + 1 }, 'check')
})

test('a dump of schema 2 has its borrows worked out', async (t) => {
  const store = await serveDump(t, '1-borrows')
  const { lender, borrower, one, two } = store.names
  assert.deepEqual((await store.cli('rm', lender)).kept.neededBy, [borrower])
  assert.deepEqual((await store.cli('rm', one)).kept.neededBy, [two])
  await assertReleasedWithTheirLastUsers(store)
})

test('a dump of schema 4 keeps what was removed but is needed', async (t) => {
  const store = await serveDump(t, 'postgres-4')
  assert.deepEqual((await store.check()).problems, [])
  assert.equal(await store.statusOf(store.names.one), 404)
  await assertReleasedWithTheirLastUsers(store)
})

test('a dump of schema 5 keeps its rulings', async (t) => {
  const { names, cli, check, statusOf } = await serveDump(t, 'postgres-5')
  assert.deepEqual((await check()).problems, [])
  assert.deepEqual([await statusOf(names.two), await statusOf(names.takenDown)], [200, 410])
  assert.equal((await cli('space', 'usage')).quota.bytes, 2 ** 30)
})

test('a dump of schema 6 keeps its accounts', async (t) => {
  const { names, cli, check, psql } = await serveDump(t, 'postgres-6')
  assert.deepEqual((await check()).problems, [])
  const [{ sessions, spaces }] = (await cli('account', 'ls')).accounts
  assert.deepEqual(spaces, [names.accountSpace])
  assert.deepEqual(sessions.map(({ agent, revoked }) => [agent === names.agent, revoked]).sort(), [
    [false, true],
    [true, false],
  ])
  assert.equal(await psql('--command', 'SELECT audience FROM inboxes'), 'did:mailto:example.org:ada')
  assert.equal((await cli('entity', 'show', names.entity)).label, 'Ada')
})

async function serveDump(t, archive) {
  const home = scratch()
  await run('tar', ['xzf', here(`../../tests/formats/${archive}.tar.gz`), '-C', home])
  const database = (await startDatabase(t)).url
  const psql = (...args) => run('psql', ['-X', '-qAt', '--set=ON_ERROR_STOP=1', '-d', database, ...args])
  await psql('--file', join(home, 'dump.sql'))
  const env = { WAYMARK_STORE: database, WAYMARK_PROFILE: join(home, 'profile') }
  const dataDir = join(home, 'postgres-data')
  const waymark = await startWaymark(t, { env, dataDir })
  return {
    names: JSON.parse(readFileSync(join(home, 'names.json'))),
    psql,
    cli: waymark.cli,
    check: () => waymark.cli('check', '--data-dir', dataDir),
    statusOf: async (cid) => (await fetch(`${waymark.url}/ipfs/${cid}?format=raw`)).status,
  }
}

async function assertReleasedWithTheirLastUsers({ names: { lender, borrower, two }, psql, cli, statusOf }) {
  assert.deepEqual([await statusOf(lender), await statusOf(two)], [200, 200])
  await cli('rm', borrower)
  await cli('rm', two)
  assert.equal(await statusOf(lender), 404)

  const left = 'SELECT (SELECT count(*) FROM slices) + (SELECT sum(footprint) FROM spaces)'
  await eventually(async () => (await psql('--command', left)).trim() === '0')
}

async function assertSameAnswers({ reads, tasks, commands }, target, cli) {
  for (const { path, ...expected } of reads) {
    const response = await target.fetch(path)
    assert.equal(response.status, expected.status, path)
    const body = await bodyOf(response)
    if (expected.json) assertHolds(JSON.parse(Buffer.from(body)), expected.json, path)
    if (expected.sha256) assert.equal(Buffer.from(sha256(body).digest).toString('hex'), expected.sha256, path)
  }
  for (const { name, request, out } of tasks) {
    const headers = { 'content-type': CAR.contentType }
    const response = await target.fetch('/', {
      method: 'POST',
      headers,
      body: Buffer.from(request, 'base64'),
    })
    const { receipts } = await CAR.response.decode({ headers, body: await bodyOf(response) })
    const [receipt] = receipts.values()
    assertHolds(JSON.parse(dagJson.stringify(receipt.out)), out, name)
  }
  for (const { args, json } of commands) assertHolds(await cli(...args), json, args.join(' '))
}

/** Each write rests on rows of the release's: its counters, holders, children and owners. */
async function writeMore({ shared, parent, child, removedEntity }, target, cli) {
  const statusOf = async (cid) => (await target.fetch(`/ipfs/${cid}?format=raw`)).status
  assert.equal(await statusOf((await cli('publish', randomFile())).root), 200)

  await cli('rm', shared, '--space', 'first')
  assert.equal(await statusOf(shared), 200)
  await cli('rm', shared, '--space', 'second')
  assert.equal(await statusOf(shared), 404)

  // Before the parent's update, which writes its children's rows again.
  await assert.rejects(cli('entity', 'update', child, '--child', parent), {
    code: 4,
    stderr: /cycle/,
  })
  assert.equal((await cli('entity', 'update', parent, '--note', 'third')).ver, 3)
  const create = ['entity', 'create', '--pi', removedEntity, '--component', 'far=bafkqaaa']
  await assert.rejects(cli(...create, '--space', 'second'), { code: 4 })
  assert.equal((await cli(...create, '--space', 'first')).ver, 1)
}

/** As `deepEqual`, except that a map may have gained fields. */
function assertHolds(actual, expected, where) {
  if (expected === null || typeof expected !== 'object') return assert.equal(actual, expected, where)
  assert.ok(actual !== null && typeof actual === 'object', `${where} is ${actual}`)
  if (Array.isArray(expected)) assert.equal(actual.length, expected.length, `the length of ${where}`)
  for (const [key, value] of Object.entries(expected)) assertHolds(actual[key], value, `${where} .${key}`)
}

/** It confirms nothing, so whatever is confirmed was read from the dump. */
async function startDeafIndexer(t) {
  const server = createServer((request, response) => {
    request.resume()
    response.writeHead(request.method === 'GET' ? 404 : 204).end()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.after(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}
