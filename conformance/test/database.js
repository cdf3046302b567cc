/** A real PostgreSQL on loopback, with what operators put around one. */

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { eventually, here, run, scratch, start, startWaymark } from './processes.js'

export async function freePort() {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return `${port}`
}

export const psql = (url, sql) => run('psql', [url, '--no-psqlrc', '--tuples-only', '--no-align', '-c', sql])

/** A server that is not started yet. Its folder is outside the scratch one, since another user reads it. */
export async function newDatabase(t) {
  const folder = mkdtempSync(join(tmpdir(), 'waymark-postgres-'))
  const port = await freePort()
  const control = (verb, ...rest) => run(here('../../tests/postgres'), [verb, folder, ...rest])
  t.after(() => control('stop').finally(() => rmSync(folder, { recursive: true })))
  return {
    folder,
    port,
    control,
    url: `postgres://waymark@127.0.0.1:${port}/postgres`,
    start: (options = '') => control('start', port, options),
  }
}

export async function startDatabase(t) {
  const database = await newDatabase(t)
  await database.start()
  return database
}

/** Makes `name`.crt and `name`.key in `folder`. With no `signer` it signs itself, as an authority. */
export async function certify(folder, name, { signer, extensions = [] } = {}) {
  const certificate = join(folder, `${name}.crt`)
  const key = join(folder, `${name}.key`)
  const signed = signer ? ['-CA', signer.certificate, '-CAkey', signer.key] : []
  const added = signer ? [...extensions, 'basicConstraints=critical,CA:FALSE'] : extensions
  await run('openssl', [
    ...['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-subj', `/CN=${name}`, ...signed],
    ...added.flatMap((extension) => ['-addext', extension]),
    ...['-keyout', key, '-out', certificate],
  ])
  chmodSync(key, 0o600)
  return { certificate, key, options: `-c ssl=on -c ssl_cert_file=${certificate} -c ssl_key_file=${key}` }
}

/** PgBouncer with its defaults, but for `settings`. Returns the URL that leads through it. */
export async function startPgBouncer(t, database, settings) {
  const port = await freePort()
  const file = join(database.folder, `pgbouncer-${port}.ini`)
  const lines = [
    '[databases]',
    `postgres = host=127.0.0.1 port=${database.port} user=waymark`,
    '[pgbouncer]',
    ...['listen_addr = 127.0.0.1', `listen_port = ${port}`, 'unix_socket_dir =', 'auth_type = any'],
    ...settings,
  ]
  writeFileSync(file, `${lines.join('\n')}\n`)
  // It refuses to run as root.
  const user = process.getuid() === 0 ? ['--user', 'nobody'] : []
  const env = { PATH: `${process.env.PATH}:/usr/sbin` }
  const child = spawn('pgbouncer', [...user, file], { env, stdio: 'ignore' })
  t.after(() => child.kill('SIGKILL'))
  const url = `postgres://waymark@127.0.0.1:${port}/postgres`
  await eventually(() => psql(url, 'SELECT 1').catch(() => false))
  return url
}

/** Two nodes of one service, on a bucket of their own. */
export async function startPair(t, store, flags = []) {
  const port = await freePort()
  await start(t, process.execPath, [here('../peers/s3.js'), scratch(), port])
  // With credentials given, the S3 client asks no metadata service for them.
  const env = {
    WAYMARK_STORE: store,
    WAYMARK_BLOBS: 's3://bucket',
    AWS_ENDPOINT: `http://127.0.0.1:${port}`,
    AWS_ALLOW_HTTP: 'true',
    AWS_ACCESS_KEY_ID: 'S3RVER',
    AWS_SECRET_ACCESS_KEY: 'S3RVER',
  }
  const first = await startWaymark(t, { env, flags, quiet: true })
  const dataDir = scratch()
  cpSync(join(first.dataDir, 'service.key'), join(dataDir, 'service.key'))
  const second = await startWaymark(t, { env, flags, dataDir, quiet: true })
  return [first, second].map((node) => ({ ...node, env }))
}
