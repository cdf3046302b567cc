/** Runs every command, and asks for the answers that no conformance case gets. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { dirname, join } from 'node:path'
import { ed25519 } from '@ucanto/principal'
import * as Link from 'multiformats/link'
import { leaf, sha256 } from '../src/content.js'
import { Space, Target, assertOk, assertRefused } from '../src/target.js'
import { cliWith, eventually, scratch, startWaymark } from '../test/processes.js'

const ARCHIVES = `version: '1.0'
webarchives:
  a:
    name: A
    about: https://a.example/
    collections: [{ id: c, name: C }]
    apis:
      memento: { timegate: 'https://a.example/{collection}/{url}', timemap: 'https://a.example/map/{url}' }
      cdx: { query: 'https://a.example/cdx?url={url}' }
      wayback:
        calendar: 'https://a.example/{collection}/*/{url}'
        replay:
          raw: 'https://a.example/{collection}/{timestamp}id_/{url}'
          rewritten: 'https://a.example/{collection}/{timestamp}/{url}'
`

/** `note` is given each command's name and result. */
export async function tour(t, note) {
  const indexer = await startIndexer(t)
  const flags = ['--announce', `${indexer.url}/announce`, '--indexer', indexer.url]
  const waymark = await startWaymark(t, { flags, quiet: true })
  indexer.mirror(waymark.url)
  note('waymark serve', waymark.ready)

  const noting =
    (run) =>
    async (command, ...args) => {
      const result = await run(...command.split(' '), ...args).catch((failure) => {
        // A verdict of no is a result too.
        if (failure.code === 1 && failure.stdout) return JSON.parse(failure.stdout)
        throw failure
      })
      note(`waymark ${command}`, result)
      return result
    }
  const cli = noting(waymark.cli)
  const get = async (path) => (await fetch(waymark.url + path)).json()

  await get('/')
  await spaces(cli, noting(cliWith({})))
  const { root, index, shards } = await content(cli)
  await indexFiles(cli, waymark.url, index, shards)
  await entities(cli, get)
  await manifests(cli, get)
  await progress(cli, get, indexer, root)
  await get('/')
  await abilities(waymark, root)
  await cli('rm', root)
  await cli('completions', 'bash')
  await assert.rejects(cli('find', root), ({ stderr }) => {
    note('a command that fails', JSON.parse(stderr))
    return true
  })

  const backup = scratch()
  await cli('backup', backup)
  await waymark.stop()
  await cli('check')
  await cli('restore', backup, '--data-dir', scratch())
  await limits(t, note)
  await lostBlobStore(t)
}

/** One block's fault is a 404, so a 503 takes trouble of the service's own. */
async function lostBlobStore(t) {
  const waymark = await startWaymark(t, { quiet: true })
  const { root } = await waymark.cli('publish', file('lost'))
  renameSync(join(waymark.dataDir, 'blobs'), join(waymark.dataDir, 'unmounted'))
  assert.equal((await fetch(`${waymark.url}/ipfs/${root}`)).status, 503)
}

/** Writes `files` into a new folder. */
function folder(files) {
  const root = join(scratch(), 'files')
  for (const [name, bytes] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true })
    writeFileSync(join(root, name), bytes)
  }
  return root
}

const file = (bytes) => join(folder({ file: bytes }), 'file')

/** Takes announcements, and answers finds as the service itself does, until it is told to fail. */
async function startIndexer(t) {
  let service
  const server = createServer(async (request, response) => {
    request.resume()
    if (!service) return response.writeHead(503).end()
    if (request.method !== 'GET') return response.writeHead(204).end()
    try {
      const answer = await fetch(service + request.url)
      response.writeHead(answer.status, { 'content-type': 'application/json' }).end(await answer.text())
    } catch {
      response.destroy()
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.after(() => server.close().closeAllConnections())
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    mirror: (url) => (service = url),
    fail: () => (service = undefined),
  }
}

async function spaces(cli, friend) {
  const { space } = await cli('space create', 'first')
  await cli('space use', 'first')
  await cli('space ls')
  await cli('space token')
  const { delegation } = await cli('space delegate', (await friend('space ls')).agent)
  await friend('space add', delegation)
  await cli('space revoke', delegation)
  await cli('space disallow', space)
  await cli('space allow', space)
}

async function content(cli) {
  const published = await cli('publish', folder({ 'a.txt': 'a', 'more/b.txt': 'b' }))
  await cli('find', published.root)
  await cli('get', published.root, '--output', join(scratch(), 'copy'))
  await cli('ls')
  return published
}

async function indexFiles(cli, url, index, shards) {
  const download = async (cid) => file(Buffer.from(await (await fetch(`${url}/blob/${cid}`)).arrayBuffer()))
  const shard = await download(shards[0])
  await cli('index build', shard, '--output', join(scratch(), 'index.car'))
  await cli('index inspect', await download(index), '--slices')
  await cli('index verify', await download(index), shard)
}

async function entities(cli, get) {
  const child = await cli('entity create', '--component', `text=${file('child')}`)
  const { pi } = await cli('entity create', '--component', `text=${file('parent')}`, '--note', 'first')
  await cli('entity update', pi, '--child', child.pi, '--note', 'second')
  await cli('entity show', pi)
  await cli('entity log', pi)
  await cli('entity ls')
  for (const each of [pi, child.pi]) {
    for (const tail of ['', '/versions', '/versions/ver:1']) await get(`/entities/${each}${tail}`)
  }
  await get(`/entities/${pi}/versions/ver:2`)
  await get('/entities?include_metadata=true')
  const exported = join(scratch(), 'exported')
  await cli('entity export', exported)
  await cli('entity rm', pi)
  await cli('entity import', exported)
}

async function manifests(cli, get) {
  const site = join(scratch(), 'site.json')
  await cli('manifest create paths', folder({ 'index.html': 'home' }), '--output', site)
  await cli('manifest resolve', site, 'index.html')

  const about = ['--description', 'd', '--license', 'MIT', '--project-url', 'https://example.org/']
  const files = folder({ 'tables/a.csv': 'a', 'b.bin': randomBytes(100) })
  const { manifest } = await cli('manifest create dataset', files, ...about, '--tag', 't')
  await cli('manifest verify', manifest)
  const dataset = await cli('manifest publish', manifest)
  for (const path of ['tables', 'tables/a.csv']) {
    await cli('manifest resolve', manifest, path)
    await get(`/manifests/${dataset.root}/${path}?format=json`)
  }
  await get(`/pieces/${JSON.parse(readFileSync(manifest)).pieces[0].piece_cid}`)

  const archives = file(ARCHIVES)
  const [{ raw }] = (await cli('manifest resolve', archives, 'https://example.org/')).archives
  await cli('manifest resolve', archives, raw, '--reverse')
  const { root } = await cli('manifest publish', archives)
  await get(`/manifests/${root}/lookup?url=https://example.org/`)

  for (const each of [site, manifest, archives]) await cli('manifest check', each)
  await cli('manifest check', file('{"manifest": "arweave/paths", "version": "0.2.0", "paths": {"a": 1}}'))
  await cli('publish', folder({ 'archives.yaml': ARCHIVES }))
  await eventually(async () => (await cli('manifest ls')).manifests.some(({ name }) => name))
}

/** Status, with every stage reached, and then with an indexer in trouble. */
async function progress(cli, get, indexer, root) {
  await cli('doctor')
  await cli('status', root, '--wait', '--timeout', '120')
  await get(`/status/${root}`)
  await cli('advertise', root)

  indexer.fail()
  const late = (await cli('publish', file('late'))).root
  await eventually(async () => (await get('/status')).indexers.every(({ error }) => error))
  await eventually(async () => (await get(`/status/${late}`)).indexers.every(({ error }) => error))
  await cli('status', late)
}

/** The abilities that only the service's key has, and one name that no client sends. */
async function abilities({ url, dataDir }, root) {
  const key = ed25519.parse(readFileSync(join(dataDir, 'service.key'), 'utf8').trim())
  const service = new Space(await Target.connect(url), key, key, [])
  for (const ability of ['waymark/space/allow', 'waymark/space/disallow']) {
    assertOk(await service.invoke(ability, { space: key.did() }))
  }
  assertOk(await service.invoke('waymark/index/advertise', { content: Link.parse(root) }))
  const space = await service.target.space()
  const { multihash } = await space.store(leaf().bytes)
  assertOk(await space.invoke('space/blob/get', { digest: multihash.bytes }))
}

/** The refusals of limits that are off, or far away, by default. */
async function limits(t, note) {
  const flags = ['--max-space-bytes=10', '--max-blob-size=20', '--max-invocation-rate=1']
  const listener = ['--p2p-listen', '/ip4/127.0.0.1/tcp/0']
  const waymark = await startWaymark(t, { flags: [...flags, ...listener] })
  note('waymark serve', waymark.ready)
  const target = await Target.connect(waymark.url)
  const allocate = async (size) => {
    const blob = { digest: sha256(leaf(size).bytes).bytes, size }
    return (await target.space()).invoke('space/blob/add', { blob })
  }
  assertRefused(await allocate(15), 'QuotaExceeded')
  assertRefused(await allocate(25), 'BlobSizeOutsideOfSupportedRange')
  const space = await target.space()
  const burst = Array.from({ length: 50 }, () => space.invocation('space/info'))
  const receipts = await target.connection.execute(...burst)
  assert.ok(receipts.some(({ out }) => out.error?.name === 'RateLimited'))
}
