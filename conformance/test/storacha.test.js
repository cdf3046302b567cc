/** The stock CLI and client against the binary. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { createReadStream, mkdirSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { test } from 'node:test'
import { ShardedDAGIndex } from '@storacha/blob-index'
import { UnixFS } from '@storacha/upload-client'
import { scratch, startWaymark, storachaFor, storachaOn } from './processes.js'

const MiB = 1 << 20

function file(bytes) {
  const path = join(scratch(), 'file.bin')
  writeFileSync(path, bytes)
  return path
}

test('a file gets the same CID from both clients', async (t) => {
  const waymark = await startWaymark(t)
  const storacha = await storachaFor(waymark)
  for (const size of [0, MiB, MiB + 1]) {
    const path = file(randomBytes(size))
    assert.equal(
      (await waymark.cli('publish', path)).root,
      await storacha.up(path, '--no-wrap'),
      `${size} bytes`
    )
  }
  const path = file(randomBytes(3 * MiB))
  assert.equal((await waymark.cli('publish', path, '--wrap')).root, await storacha.up(path))
})

test('so does a file that needs two levels of nodes', async (t) => {
  const path = file('the rest is a hole')
  truncateSync(path, 1024 * MiB + 1)
  let last
  for await (last of UnixFS.createFileEncoderStream({
    stream: () => Readable.toWeb(createReadStream(path)),
  }));
  assert.equal((await (await startWaymark(t)).cli('publish', path)).root, `${last.cid}`)
})

test('so does a folder with sharded, hidden, empty and linked entries', async (t) => {
  const folder = scratch()
  for (const [name, count] of [
    ['flat', 1000],
    ['sharded', 1001],
    ['empty', 0],
  ]) {
    mkdirSync(join(folder, name))
    for (let n = 0; n < count; n++) writeFileSync(join(folder, name, `é${n}`), `${n % 7}`)
  }
  for (const name of ['.hidden', 'Z', 'a b', '～', '😀']) writeFileSync(join(folder, name), name)
  symlinkSync('Z', join(folder, 'link'))

  const waymark = await startWaymark(t)
  const storacha = await storachaFor(waymark)
  for (const flags of [[], ['--hidden']]) {
    assert.equal((await waymark.cli('publish', folder, ...flags)).root, await storacha.up(folder, ...flags))
  }
})

test("Storacha's library reads our index, and writes the same bytes", async (t) => {
  const waymark = await startWaymark(t)
  const { root, index } = await waymark.cli('publish', file(randomBytes(3 * MiB)), '--shard-size', '2.5MiB')
  const bytes = new Uint8Array(await (await fetch(`${waymark.url}/blob/${index}`)).arrayBuffer())
  const read = ShardedDAGIndex.extract(bytes).ok
  assert.deepEqual([`${read.content}`, read.shards.size], [root, 2])
  assert.deepEqual((await read.archive()).ok, bytes)
})

test('the CLI lists what it uploaded, and a CAR from either client has one root', async (t) => {
  const waymark = await startWaymark(t)
  const storacha = await storachaFor(waymark)
  const root = await storacha.up(file(randomBytes(2 * MiB)))
  const { root: listed, shards } = JSON.parse(await storacha('ls', '--json'))
  assert.deepEqual([listed['/'], shards.length], [root, 1])
  assert.deepEqual(JSON.parse(await storacha('space', 'info', '--json')).providers, [waymark.did])

  const car = file(new Uint8Array(await (await fetch(`${waymark.url}/blob/${shards[0]['/']}`)).arrayBuffer()))
  assert.equal((await waymark.cli('publish', car, '--car')).root, root)
  assert.equal(await storacha.up(car, '--car'), root)
})

test('rm --shards keeps the shards that another upload has, and leaves nothing after the last', async (t) => {
  const waymark = await startWaymark(t)
  const storacha = await storachaFor(waymark)
  const common = randomBytes(3 * MiB)
  const upload = (last) => {
    const folder = scratch()
    writeFileSync(join(folder, 'a'), common)
    writeFileSync(join(folder, 'b'), last)
    return storacha.up(folder, '--shard-size', `${1.5 * MiB}`)
  }
  const first = await upload(randomBytes(MiB))
  const second = await upload(randomBytes(MiB))
  const listed = (await storacha('ls', '--json')).trim().split('\n')
  const shards = listed.flatMap((line) => JSON.parse(line).shards.map((shard) => shard['/']))
  assert.ok(new Set(shards).size < shards.length, 'the folders share no shard')

  await storacha('rm', first, '--shards')
  assert.equal((await fetch(`${waymark.url}/ipfs/${first}?format=raw`)).status, 404)
  const served = await fetch(`${waymark.url}/ipfs/${second}/a`)
  assert.equal(served.status, 200)
  assert.ok(common.equals(Buffer.from(await served.arrayBuffer())))

  const blobs = async () => (await storacha('can', 'blob', 'ls', '--json')).trim()
  assert.notEqual(await blobs(), '')
  await storacha('rm', second, '--shards')
  assert.equal(await blobs(), '')
})

test('the recovery key that the manual has the CLI print opens the space on another device', async (t) => {
  const waymark = await startWaymark(t)
  const first = storachaOn(waymark)
  const flags = ['--no-caution', '--no-customer', '--no-account', '--no-gateway-authorization']
  const [key] = /(?:[a-z]+ ){23}[a-z]+$/m.exec(await first('space', 'create', 'photos', ...flags))
  const root = await first.up(file('hello'))

  const second = storachaOn(waymark)
  await second('space', 'recover', 'photos', '--file', file(key))
  assert.equal(JSON.parse(await second('ls', '--json')).root['/'], root)
})
