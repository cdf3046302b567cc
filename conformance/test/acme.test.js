/** Certificates by ACME, from pebble, the test server of Let's Encrypt, which really checks each challenge. */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { connect } from 'node:tls'
import { NAME, PEBBLE, certify, fetches, randomFolder, startPebble, trusting } from './https.js'
import { cliWith, eventually, scratch, startWaymark } from './processes.js'

const url = `https://${NAME}`
const own = await certify()

function startService(t, { flags = [], ...options } = {}) {
  const acme = ['--public-url', url, '--acme', '--acme-directory', PEBBLE]
  const env = trusting(own.authority)
  return startWaymark(t, { listen: '127.0.0.1:443', flags: [...acme, ...flags], env, ...options })
}

/** The serial number of the certificate that is served, or nothing if `authority` does not vouch for it. */
async function served({ authority }) {
  const socket = connect({ host: NAME, port: 443, servername: NAME, ca: readFileSync(authority) })
  const serial = await once(socket, 'secureConnect').then(
    () => socket.getPeerCertificate().serialNumber,
    () => undefined
  )
  socket.destroy()
  return serial
}

function storedFiles({ dataDir }) {
  const [name] = readdirSync(join(dataDir, 'acme'))
  const folder = join(dataDir, 'acme', name)
  return { folder, account: join(folder, 'account.json'), certificate: join(folder, `${NAME}.pem`) }
}

const modeOf = (path) => statSync(path).mode & 0o777

test('a certificate is issued, kept in private, and served after a restart with no authority', async (t) => {
  const pebble = await startPebble(t, own)
  const before = await startService(t, { flags: ['--open'] })
  const serial = await eventually(() => served(pebble))

  const cli = cliWith({ ...trusting(pebble.authority), WAYMARK_URL: url })
  const folder = randomFolder({ 'a.txt': 20 })
  const { root } = await cli('publish', folder.path)
  assert.ok(await fetches('boxo', { router: url, root, folder, authority: pebble.authority }))
  assert.deepEqual(Object.values(storedFiles(before)).map(modeOf), [0o700, 0o600, 0o600])
  await assert.rejects(cli('publish', storedFiles(before).certificate), { stderr: /private|key/ })

  await before.stop()
  await pebble.stop()
  await startService(t, { dataDir: before.dataDir })
  assert.equal(await served(pebble), serial)
})

test('a certificate is renewed before it expires, under the same account', async (t) => {
  const pebble = await startPebble(t, own, { seconds: 15 })
  const waymark = await startService(t)
  const first = await eventually(() => served(pebble))
  const account = readFileSync(storedFiles(waymark).account, 'utf8')

  await eventually(async () => {
    const serial = await served(pebble)
    assert.ok(serial, 'there was a moment with no valid certificate')
    return serial !== first
  })

  assert.equal(readFileSync(storedFiles(waymark).account, 'utf8'), account)
})

test('a damaged certificate and a forgotten account are replaced', async (t) => {
  const old = await startPebble(t, own)
  const before = await startService(t)
  await eventually(() => served(old))
  await before.stop()
  await old.stop()
  writeFileSync(storedFiles(before).certificate, '-----BEGIN')

  const pebble = await startPebble(t, own)
  await startService(t, { dataDir: before.dataDir })

  await eventually(() => served(pebble))
})

test("a challenge that fails is logged with the authority's reason", async (t) => {
  await startPebble(t, own, { challengePort: 444 })
  const log = join(scratch(), 'log')

  await startService(t, { log })

  const line = await eventually(() => readFileSync(log, 'utf8'))
  assert.match(line, /no certificate from .* port 443 .*444.*retry_seconds=15/)
})
