/** The main job: the stock CLI uploads, and go-libipni finds every block. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { cpSync, readFileSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { CAR, UnixFS } from '@storacha/upload-client'
import { filesFromPaths } from 'files-from-path'
import { urlOf } from '../src/chain.js'
import { cbor, index, leaf, pack } from '../src/content.js'
import { Origin, ignoringRanges } from '../src/origin.js'
import { Target, assertOk, assertSameBytes } from '../src/target.js'
import {
  cliWith,
  eventually,
  here,
  randomFile,
  scratch,
  startIndexer,
  startWaymark,
  storachaFor,
} from './processes.js'

async function assertRetrievable(indexer, waymark, blocks) {
  for (const { cid, bytes } of blocks) {
    const providers = await indexer.providers(cid)
    assert.deepEqual(providers, [{ ID: waymark.peer, Addrs: [waymark.address] }], `${cid}`)
    const response = await fetch(`${urlOf(providers[0].Addrs[0])}/ipfs/${cid}?format=raw`)
    assertSameBytes(new Uint8Array(await response.arrayBuffer()), bytes)
  }
}

async function addBlocks(waymark, blocks) {
  const space = await (await Target.connect(waymark.url)).space()
  const shard = pack(blocks)
  await space.store(shard.bytes)
  assertOk(await space.addIndex(index(blocks[0], [shard])))
  return blocks
}

test('every block of `storacha up` is found, by announce and by reading the head', async (t) => {
  const folder = scratch()
  cpSync(here('../node_modules/@ucanto/core'), join(folder, 'core'), { recursive: true })
  writeFileSync(join(folder, 'large.bin'), randomBytes(7 << 20))
  const [announced, polling] = [await startIndexer(t), await startIndexer(t)]
  const waymark = await startWaymark(t, { flags: ['--announce', announced.url] })
  const storacha = await storachaFor(waymark)

  const root = await storacha.up(folder, '--shard-size', '2500000')

  const { shards } = JSON.parse(await storacha('ls', '--json'))
  assert.ok(shards.length >= 4)
  // The expected blocks come from the client's encoder, not from the service.
  const { cid, blocks } = await UnixFS.encodeDirectory(await filesFromPaths([folder]))
  assert.equal(root, `${cid}`)
  const distinct = new Set(blocks.map((block) => `${block.cid}`)).size
  t.diagnostic(`${distinct} blocks in ${shards.length} shards`)

  assert.deepEqual(await polling.providers(root), [])
  await polling.readHead(waymark)
  for (const indexer of [announced, polling]) {
    const status = await indexer.caughtUp(waymark)
    assert.deepEqual(status.protocols, ['transport-ipfs-gateway-http'])
    assert.deepEqual([status.advertisements, status.multihashes], [1, distinct + shards.length])
    await assertRetrievable(indexer, waymark, blocks)
  }
})

test('concurrent adds and an index of many chunks are all ingested', async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url] })
  const leaves = Array.from({ length: 40_000 }, () => leaf(16))
  const small = Array.from({ length: 31 }, () => leaf())
  const large = [cbor(leaves.map(({ cid }) => cid)), ...leaves]
  await Promise.all([large, ...small.map((block) => [block])].map((blocks) => addBlocks(waymark, blocks)))

  const status = await indexer.caughtUp(waymark)
  assert.deepEqual([status.advertisements, status.multihashes], [32, 40_032])
  await assertRetrievable(indexer, waymark, [...small, large[0], large.at(-1)])
})

test('an add made while the indexer is down is announced after a crash, at the new address', async (t) => {
  const down = await startIndexer(t)
  await down.stop()
  const flags = ['--announce', down.url]
  const before = await startWaymark(t, { flags })
  const blocks = await addBlocks(before, [leaf()])
  await before.stop()

  const after = await startWaymark(t, { flags, dataDir: before.dataDir })
  const indexer = await down.startAgain()
  await indexer.caughtUp(after)
  await assertRetrievable(indexer, after, blocks)
})

test('after an old backup is restored, doctor says so, and its cure works', async (t) => {
  const [indexer, backup, dataDir] = [await startIndexer(t), scratch(), scratch()]
  const flags = ['--announce', indexer.url, '--indexer-patience', '5']
  const before = await startWaymark(t, { flags })
  const { root } = await before.cli('publish', randomFile())
  await before.cli('backup', backup)
  await before.cli('rm', root)
  await indexer.caughtUp(before)
  await before.stop()

  await cliWith({ WAYMARK_DATA_DIR: dataDir })('restore', backup)
  const after = await startWaymark(t, { flags, dataDir, listen: new URL(before.url).host })
  await assert.rejects(after.cli('doctor'), {
    stdout: /not on this chain.*waymark advertise --all.*admin withdraw/,
  })
  assert.deepEqual(await indexer.providers(root), [])

  await after.cli('advertise', '--all')
  await indexer.caughtUp(after)
  assert.equal((await indexer.providers(root))[0].ID, after.peer)
  await eventually(() => after.cli('doctor').catch(() => false))
})

test('a CAR on a static server is found and served, with none of its bytes in the data folder', (t) =>
  Origin.during(async (origin) => {
    const indexer = await startIndexer(t)
    const waymark = await startWaymark(t, {
      flags: ['--announce', indexer.url, '--fetch-allow', '127.0.0.1'],
    })
    origin.behaviour = ignoringRanges
    for (const version of ['0.9.1', '1.0']) {
      const { cid, blocks } = await UnixFS.encodeFile(new Blob([randomBytes(5 << 20)]))
      const [car, path] = [
        Buffer.from(await (await CAR.encode(blocks, cid)).arrayBuffer()),
        join(scratch(), 'site.car'),
      ]
      writeFileSync(path, car)

      const { root } = await waymark.cli('publish', '--at', origin.host(car), path, '--ucan', version)

      assert.equal(root, `${cid}`)
      await indexer.caughtUp(waymark)
      await assertRetrievable(indexer, waymark, blocks)
      const files = readdirSync(waymark.dataDir, { recursive: true, withFileTypes: true }).filter((entry) =>
        entry.isFile()
      )
      const holds = (bytes) =>
        files.some(({ parentPath, name }) => readFileSync(join(parentPath, name)).includes(bytes))
      assert.deepEqual(
        [holds(blocks[0].cid.multihash.digest), holds(blocks[0].bytes.subarray(0, 32))],
        [true, false]
      )
    }
  }))

test("go-libipni's find client reads our own find API", async (t) => {
  const [indexer, waymark] = [await startIndexer(t), await startWaymark(t)]
  const [{ cid }] = await addBlocks(waymark, [leaf()])
  await indexer.readHead(waymark)
  const { head } = await indexer.caughtUp(waymark)

  const query = new URLSearchParams({ url: waymark.url, cid: `${cid}` })
  const { found, providers } = await (await fetch(`${indexer.url}/ask?${query}`)).json()
  assert.deepEqual(found, await (await fetch(`${indexer.url}/cid/${cid}`)).json())
  assert.deepEqual([providers[0].AddrInfo.ID, providers[0].LastAdvertisement], [waymark.peer, { '/': head }])
})
