/** boxo and Helia find and verify content with their default settings, knowing only a routing URL. */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readFileSync, readdirSync } from 'node:fs'
import { connect } from 'node:http2'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { test } from 'node:test'
import * as dagPb from '@ipld/dag-pb'
import { NAME, assertCopy, certify, fetches, randomFolder, startNginx, trusting } from './https.js'
import { built, cliWith, here, randomFile, scratch, start, startWaymark, storachaFor } from './processes.js'

const url = `https://${NAME}`
const { authority, cert, key } = await certify(`/etc/letsencrypt/live/${NAME}`)
const env = trusting(authority)
const files = ['--tls-cert', cert, '--tls-key', key]

/** Starts a request over HTTP/2. */
function request(t, headers) {
  const session = connect(url, { ca: readFileSync(authority) })
  t.after(() => session.destroy())
  return session.request(headers)
}

test('boxo, Helia and `waymark get` fetch a folder by name over our own TLS', async (t) => {
  const many = Array.from({ length: 1100 }, (_, number) => [`many/${number}.txt`, 20])
  const folder = randomFolder({ 'large.bin': 7 << 20, ...Object.fromEntries(many) })
  const flags = ['--open', '--public-url', url, ...files]
  const { did } = await startWaymark(t, { listen: '127.0.0.1:443', flags })
  const cli = cliWith({ ...env, WAYMARK_URL: url })

  const storacha = await storachaFor({ url, did }, env)
  const root = await storacha.up(folder.path, '--shard-size', '2500000')
  assert.ok(JSON.parse(await storacha('ls', '--json')).shards.length >= 4)
  const block = await request(t, { ':path': `/ipfs/${root}/many?format=raw` }).toArray()
  const { Data } = dagPb.decode(Buffer.concat(block))
  assert.deepEqual([...Data.subarray(0, 2)], [0x08, 5], 'it is not a sharded directory')

  assert.ok(await fetches('boxo', { router: url, root, folder, authority }))
  // Helia takes one file at a time, which is slow.
  const some = { files: new Map([...folder.files].filter((_, number) => number % 50 === 0)) }
  assert.ok(await fetches('helia', { router: url, root, folder: some, authority }))
  const copy = join(scratch(), 'copy')
  await cli('get', `ipfs://${root}`, '--output', copy)
  assert.equal(readdirSync(copy, { recursive: true }).length, folder.files.size + 1)
  assertCopy(copy, folder)
})

test('an indexer reads the chain over our own TLS', async (t) => {
  const indexer = await start(t, built('TEST_INDEXER'), ['-store', scratch()], { env })
  const waymark = await startWaymark(t, { flags: [...files, '--announce', indexer.line.split(' ')[0]], env })

  const { root } = await waymark.cli('publish', randomFile())

  assert.match(waymark.ready.url, /^https:/)
  assert.equal((await waymark.cli('status', root, '--wait', '--timeout', '60')).state, 'confirmed')
})

test('the nginx file, as it is shipped, serves both clients and holds no body back', async (t) => {
  await startNginx(t, 443, `include ${here('../../deploy/nginx.conf')};`)
  await startWaymark(t, { listen: '127.0.0.1:7470', flags: ['--open', '--public-url', url] })
  const cli = cliWith({ ...env, WAYMARK_URL: url })
  const folder = randomFolder({ 'large.bin': 20 << 20, 'a b/100%.txt': 20 })

  const { root } = await cli('publish', folder.path)

  for (const client of ['boxo', 'helia'])
    assert.ok(await fetches(client, { router: url, root, folder, authority }), client)
  const { findings } = await cli('doctor')
  assert.deepEqual(findings.find(({ check }) => check === 'retrieval').clients, { boxo: true, helia: true })

  // Only Waymark gives this name, so the request reached it before its body had arrived.
  const upload = request(t, {
    ':method': 'POST',
    'content-type': 'application/vnd.ipld.car',
    'content-length': 5 * 2 ** 30,
    authorization: 'a'.repeat(50_000),
  })
  upload.write('the start')
  await once(upload, 'response', { signal: AbortSignal.timeout(30_000) })
  assert.equal((await json(upload)).name, 'LimitExceeded')
})
