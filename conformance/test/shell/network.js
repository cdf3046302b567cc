/** Scenes of the pages whose services need a certificate authority, an indexer, a database or a bucket. */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { appendFileSync, readFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { psql } from '../database.js'
import { PEBBLE, startPebble } from '../https.js'
import { built, eventually, here, randomFile, run, scratch, start } from '../processes.js'
import { startHost } from './hosts.js'
import { DATA_DIR, LOCAL, TLS, certificate, fieldOf } from './reader.js'

const PUBLIC = 'https://waymark.example'
const ANY_PEER = '12D3KooWAHL47cHVo3hwCwKzkiNj8H69TQTKUYL8YixdvNT6GZ5q'

/** pebble stands in for Let's Encrypt. Returns the variables that tell a service so. */
async function startAuthority(t, reader) {
  const { authority } = await startPebble(t, certificate)
  appendFileSync(reader.env.SSL_CERT_FILE, readFileSync(authority))
  return { WAYMARK_ACME_DIRECTORY: PEBBLE }
}

const untilCertified = (reader) => eventually(() => reader.fetch(PUBLIC).catch(() => false))

/** Stands in for cid.contact, and only listens. Returns a function that waits for an announcement. */
async function startPublicIndexer(t) {
  const requests = []
  await startHost(t, ({ method, headers, url }, response) => {
    requests.push(`${method} https://${headers.host}${url}`)
    response.writeHead(method === 'PUT' ? 204 : 404).end()
  })
  return () => eventually(() => requests.includes('PUT https://cid.contact/ingest/announce'))
}

/** Stands in for an indexer's libp2p port, and only listens. Returns a function that waits for a connection. */
async function startPeer(t) {
  let isDialled = false
  const server = createServer((socket) => {
    isDialled = true
    socket.destroy()
  })
  await once(server.listen(3003), 'listening')
  t.after(() => server.close())
  return () => eventually(() => isDialled)
}

/** PostgreSQL on its own port, with TLS. */
async function startDatabase(t) {
  const folder = scratch()
  // It refuses to run as root, and this network has no other user until a nested namespace names one.
  const control = (verb, ...rest) =>
    run('unshare', ['--map-user=nobody', here('../../tests/postgres'), verb, folder, ...rest])
  await control(
    'start',
    '5432',
    `-c ssl=on -c ssl_cert_file=${certificate.cert} -c ssl_key_file=${certificate.key}`
  )
  t.after(() => control('stop'))
  await psql('postgres://waymark@127.0.0.1/postgres', 'CREATE DATABASE waymark')
}

export const network = {
  async 'docs/https.md'(t, reader) {
    await reader.pasteService('--acme', { env: await startAuthority(t, reader) })
    await untilCertified(reader)
    await reader.pasteService('--tls-cert')

    reader.write({ 'docs/a.txt': 'Over TLS' })
    const [url] = (await reader.paste('space allow')).match(/https:\S+\/ipfs\/\w+/)
    assert.equal(await reader.fetch(`${url}/a.txt`), 'Over TLS')
  },

  async 'docs/indexers.md'(t, reader) {
    const env = { ...(await startAuthority(t, reader)), WAYMARK_OPEN: 'true' }
    const publish = async () => (await reader.waymark(`publish ${randomFile()} --url ${PUBLIC}`)).root
    const untilAnnounced = await startPublicIndexer(t)
    await reader.pasteService('--announce', { env })
    await untilCertified(reader)
    await reader.set({ CID: await publish() })
    await untilAnnounced()

    // The test indexer dials no name. So from here the same store gives a loopback address as its own.
    const { line } = await start(t, built('TEST_INDEXER'), ['-store', scratch()], { env: reader.env })
    const [indexer] = line.split(' ')
    const watched = `${TLS} --public-url https://127.0.0.1 --open --data-dir ${DATA_DIR} --announce ${indexer}`
    await reader.serve(watched)
    await reader.paste('--wait', /state +confirmed/)
    await reader.paste('doctor', /ok +retrieval/)

    await reader.waymark(`backup saved --data-dir ${DATA_DIR}`)
    const lost = await publish()
    await reader.waymark(`status ${lost} --wait`)
    await reader.stopService()
    await reader.type(`rm -r ${DATA_DIR}/catalog; waymark restore saved --data-dir ${DATA_DIR}`)
    await reader.serve(watched)
    await reader.set({ LOST: lost })
    await reader.paste('admin withdraw')
    await eventually(async () => (await fetch(`${indexer}/cid/${lost}`)).status === 404)

    const untilDialled = await startPeer(t)
    await reader.set({ PEER: ANY_PEER })
    await reader.pasteService('--p2p-listen', { env })
    await untilDialled()
  },

  async 'docs/nodes.md'(t, reader) {
    await startDatabase(t)
    const untilAnnounced = await startPublicIndexer(t)
    await start(t, process.execPath, [here('../peers/s3.js'), scratch(), '9000'])
    const env = {
      AWS_ENDPOINT: 'http://127.0.0.1:9000',
      AWS_ALLOW_HTTP: 'true',
      AWS_ACCESS_KEY_ID: 'S3RVER',
      AWS_SECRET_ACCESS_KEY: 'S3RVER',
    }
    reader.write({ 'hello.txt': 'Hello' })
    const publishing = { env: { ...env, WAYMARK_PUBLISH: 'hello.txt' }, sign: '\nblocks ' }
    const root = fieldOf(await reader.pasteService('db.example', publishing), 'root')
    await untilAnnounced()

    // Nothing answers at db1.example, so the node must go on to db2.example.
    await reader.pasteService('db1.example,db2.example', { env })
    assert.equal(await reader.fetch(`${LOCAL}/ipfs/${root}`), 'Hello')
  },
}
