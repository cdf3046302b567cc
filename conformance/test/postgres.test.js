/** PostgreSQL as people run it: with a standby, behind PgBouncer, under a private authority, and with a node that hangs. */

import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { index, leaf, pack } from '../src/content.js'
import { Target, assertOk } from '../src/target.js'
import { certify, newDatabase, psql, startDatabase, startPair, startPgBouncer } from './database.js'
import { cliWith, conform, eventually, run, scratch, startWaymark } from './processes.js'

const startNode = (t, store, { env, ...options } = {}) =>
  startWaymark(t, { env: { WAYMARK_STORE: store, ...env }, quiet: true, ...options })

const spaceAt = async (node) => (await Target.connect(node.url)).space()
const readiness = async (node) => (await fetch(`${node.url}/readyz`)).status

async function add(space, leaves = [leaf()]) {
  const shard = pack(leaves)
  await space.store(shard.bytes)
  assertOk(await space.addIndex(index(leaves[0], [shard])))
  return leaves[0].cid
}

async function assertServes(node, cids) {
  for (const cid of cids) assert.equal((await fetch(`${node.url}/ipfs/${cid}?format=raw`)).status, 200)
}

test('after a switchover, writes follow the primary with no restart', async (t) => {
  const old = await startDatabase(t)
  const standby = await newDatabase(t)
  await standby.control('copy', old.port)
  await standby.start()
  const hosts = `127.0.0.1:${old.port},127.0.0.1:${standby.port}`
  const node = await startNode(t, `postgres://waymark@${hosts}/postgres?target_session_attrs=primary`)
  const space = await spaceAt(node)
  const added = await Promise.all(Array.from({ length: 8 }, () => add(space)))

  await old.control('demote')
  await old.start()
  // Both servers answer, and neither takes writes.
  assert.equal(await readiness(node), 503)
  await standby.control('promote')

  await eventually(async () => (await readiness(node)) === 200)
  added.push(...(await Promise.all(Array.from({ length: 16 }, () => add(space)))))
  await assertServes(node, added)
  await node.stop()
  const audit = await node.cli('check')
  assert.deepEqual([audit.problems, audit.indexes], [[], 24])
})

test('a primary that hangs is left for the standby that is promoted', async (t) => {
  const hung = await startDatabase(t)
  const standby = await newDatabase(t)
  await standby.control('copy', hung.port)
  await standby.start()
  await psql(hung.url, "ALTER SYSTEM SET synchronous_standby_names = '*'")
  await psql(hung.url, 'SELECT pg_reload_conf()')
  const store = `postgres://waymark@127.0.0.1:${hung.port},127.0.0.1:${standby.port}/postgres?connect_timeout=3`
  const node = await startNode(t, store)
  const space = await spaceAt(node)
  const added = [await add(space)]

  const postmaster = readFileSync(join(hung.folder, 'data/postmaster.pid'), 'utf8').split('\n')[0]
  const sessions = await psql(hung.url, 'SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()')
  const signal = (name) =>
    run('sh', ['-c', 'kill -s "$@" || true', 'sh', name, postmaster, ...sessions.split('\n')])
  await signal('STOP')
  try {
    assert.equal(await readiness(node), 503)
    await standby.control('promote')
    await eventually(async () => (await readiness(node)) === 200)
    added.push(await add(space))
    await node.stop()
    await assertServes(await startNode(t, store, { dataDir: node.dataDir }), added)
  } finally {
    await signal('CONT')
  }
})

test('a server that turns read-only under open sessions fails readiness until it turns back', async (t) => {
  const database = await startDatabase(t)
  const node = await startNode(t, database.url)
  const space = await spaceAt(node)
  await add(space)
  const fence = async (setting) => {
    await psql(database.url, `ALTER SYSTEM SET default_transaction_read_only = ${setting}`)
    await psql(database.url, 'SELECT pg_reload_conf()')
  }
  await fence('on')
  await eventually(async () => (await readiness(node)) === 503)
  await fence('off')
  await eventually(async () => (await readiness(node)) === 200)
  await add(space)
})

for (const way of ['directly', 'behind PgBouncer']) {
  test(`a node that is paused with the lock loses it, ${way}`, { timeout: 55_000 }, async (t) => {
    const database = await startDatabase(t)
    const pooled = () => startPgBouncer(t, database, ['pool_mode = transaction'])
    const [paused, other] = await startPair(t, way === 'directly' ? database.url : await pooled())
    const [stuck, going] = [await spaceAt(paused), await spaceAt(other)]
    const sessions = async (condition) =>
      (await psql(database.url, `SELECT count(*) FROM pg_stat_activity WHERE ${condition}`)) !== '0'

    // The node is paused while it queues for the lock, and is then given it.
    const holder = spawn('psql', [database.url], { stdio: ['pipe', 'ignore', 'inherit'] })
    t.after(() => holder.kill())
    holder.stdin.write('BEGIN; SELECT FROM service FOR UPDATE;\n')
    await eventually(() => sessions("application_name = 'psql' AND backend_xid IS NOT NULL"))
    // The stock client prints each 503.
    t.mock.method(console, 'warn', () => {})
    const lost = add(stuck).catch(() => undefined)
    await eventually(() => sessions("wait_event_type = 'Lock'"))
    process.kill(paused.pid, 'SIGSTOP')
    holder.stdin.end('COMMIT;\n')

    const added = [await add(going)]
    process.kill(paused.pid, 'SIGCONT')
    added.push(await lost, await add(stuck))
    await assertServes(other, added.filter(Boolean))
    await Promise.all([paused.stop(), other.stop()])
    assert.deepEqual((await other.cli('check')).problems, [])
  })
}

for (const mode of ['session', 'transaction']) {
  test(`two nodes work behind PgBouncer in ${mode} mode, and every commit is synchronous`, async (t) => {
    const database = await startDatabase(t)
    await psql(database.url, 'ALTER DATABASE postgres SET synchronous_commit = off')
    // In transaction mode there are far fewer sessions than clients, so that they are really shared.
    const size = mode === 'session' ? 50 : 4
    const url = await startPgBouncer(t, database, [`pool_mode = ${mode}`, `default_pool_size = ${size}`])
    const nodes = await startPair(t, url)
    await psql(
      database.url,
      `CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
         ASSERT current_setting('synchronous_commit') = 'on';
         RETURN NULL;
       END $$;
       CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON receipts INITIALLY DEFERRED
         FOR EACH ROW EXECUTE FUNCTION refuse()`
    )

    const spaces = await Promise.all(nodes.map(spaceAt))
    const large = () => Array.from({ length: 1500 }, () => leaf())
    const adds = spaces.flatMap((space) => [
      add(space, large()),
      ...Array.from({ length: 12 }, () => add(space)),
    ])
    await assertServes(nodes[1], await Promise.all(adds))
    const { code, table } = await conform(nodes[1].url, '--only=RM', '--only=ENT-3', '--only=REV')
    assert.equal(code, 0, table)
    await nodes[0].cli('backup', scratch())
    // No lock of the backup's may stay behind in a session that lives on.
    const locks = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'"
    await eventually(async () => (await psql(database.url, locks)) === '0')
    await Promise.all(nodes.map(({ stop }) => stop()))
    assert.deepEqual((await nodes[0].cli('check')).problems, [])
  })
}

test('two nodes share one ration, and the survivor packs, repacks and compacts', async (t) => {
  const database = await startDatabase(t)
  const flags = ['--max-advertisement-rate', '0.5', '--repack-after', '0']
  const [leader, other] = await startPair(t, database.url, flags)
  const summary = async () => (await fetch(other.url)).json()
  const started = Date.now()
  const spaces = [await spaceAt(leader), await spaceAt(other)]
  const added = await Promise.all(Array.from({ length: 60 }, (_, at) => add(spaces[at % 2])))
  const ration = 30 + 0.5 * Math.ceil((Date.now() - started) / 1000 + 1)
  assert.ok((await summary()).advertisements <= ration)
  await leader.stop()

  added.push(await add(spaces[1]))
  await assertServes(other, added)
  await eventually(async () => (await summary()).waiting === 0)
  const compacted = await other.cli('admin', 'compact')
  assert.equal(compacted.advertisements, 2)
  assertOk(await spaces[1].invoke('upload/remove', { root: added.pop() }))
  // The survivors' pack, and the removals of the packs before and after the compaction.
  await eventually(async () => (await summary()).advertisements === 5)
  await other.stop()
  const { problems, indexes, packs } = await other.cli('check')
  assert.deepEqual([problems, indexes, packs], [[], 60, 1])
})

test('a pooler that cannot keep a transaction together is refused at start', async (t) => {
  const url = await startPgBouncer(t, await startDatabase(t), ['pool_mode = statement'])
  const serve = cliWith({ WAYMARK_STORE: url })('serve', '--listen', '127.0.0.1:0')
  await assert.rejects(serve, { stderr: /pool_mode to transaction or session/ })
})

test('a private authority, a client certificate and verify-ca work as libpq has them', async (t) => {
  const database = await newDatabase(t)
  const authority = await certify(database.folder, 'authority')
  const stranger = await certify(database.folder, 'stranger')
  const client = await certify(database.folder, 'waymark', { signer: authority })
  const extensions = ['subjectAltName=DNS:localhost']
  const server = await certify(database.folder, 'server', { signer: authority, extensions })
  const rules = join(database.folder, 'hba.conf')
  writeFileSync(rules, 'hostssl all all 127.0.0.1/32 cert\n')
  await database.start(`${server.options} -c ssl_ca_file=${authority.certificate} -c hba_file=${rules}`)

  const identity = `sslcert=${client.certificate}&sslkey=${client.key}`
  const trusting = `sslrootcert=${authority.certificate}`
  const at = (host, query) => `postgres://waymark@${host}:${database.port}/postgres?${query}`
  const dataDir = scratch()
  for (const url of [
    at('localhost', `sslmode=verify-full&${trusting}&${identity}`),
    at('127.0.0.1', `sslmode=verify-ca&${trusting}&${identity}`),
  ]) {
    const node = await startNode(t, url, { dataDir })
    await add(await spaceAt(node))
    await node.stop()
  }
  for (const [url, reason] of [
    [
      at('127.0.0.1', `sslmode=verify-full&${trusting}&${identity}`),
      /not valid for name.* sslmode=verify-ca/,
    ],
    [at('localhost', `sslmode=verify-ca&sslrootcert=${stranger.certificate}&${identity}`), /UnknownIssuer/],
    [at('localhost', `sslmode=verify-ca&${identity}`), /UnknownIssuer.* sslrootcert/],
    [at('localhost', `sslmode=verify-full&${trusting}`), /client certificate/],
    [at('localhost', `sslrootcert=${authority.key}`), /sslrootcert .* no PEM certificate/],
    [at('localhost', `${trusting}&sslcert=${client.certificate}`), /sslkey .* unencrypted PEM key/],
  ]) {
    const serve = cliWith({ WAYMARK_STORE: url })('serve', '--listen', '127.0.0.1:0')
    await assert.rejects(serve, { stderr: reason }, url)
  }
})

test("a server's own self-signed certificate can be the root", async (t) => {
  const database = await newDatabase(t)
  const server = await certify(database.folder, 'server', { extensions: ['subjectAltName=IP:127.0.0.1'] })
  await database.start(server.options)
  const node = await startNode(t, `${database.url}?sslmode=verify-full&sslrootcert=${server.certificate}`)
  await add(await spaceAt(node))
})
