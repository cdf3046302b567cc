/** How many requests a long answer costs the bucket or the origin that has its blocks. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { CAR } from '@ucanto/core'
import { cbor } from '../src/content.js'
import { freePort } from './database.js'
import { eventually, here, scratch, start, startProxy, startWaymark } from './processes.js'

/** A folder of `count` random files, each at the path that `pathOf` gives for its number. */
function folderOf(count, size, pathOf) {
  const folder = scratch()
  for (let number = 0; number < count; number++) {
    const path = join(folder, pathOf(number))
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, randomBytes(size))
  }
  return folder
}

/** A CAR in which each of 500 blocks shows only the next. */
function chain() {
  const blocks = new Map()
  let last = null
  for (let number = 0; number < 500; number++) {
    last = cbor({ previous: last?.cid ?? null, filling: randomBytes(2000) })
    blocks.set(String(last.cid), last)
  }
  const path = join(scratch(), 'chain.car')
  writeFileSync(path, CAR.encode({ roots: [last], blocks }))
  return path
}

const shapes = {
  'one folder': () => folderOf(499, 2000, String),
  'one folder of large files': () => folderOf(499, 100_000, String),
  'fifty folders': () => folderOf(449, 2000, (number) => `${number % 50}/${number}`),
  'a hundred folders, each in the last': () =>
    folderOf(400, 2000, (number) => `${'a/'.repeat(number % 100)}${number}`),
  'a chain': chain,
}

const bytesAt = async (url) => Buffer.from(await (await fetch(url)).arrayBuffer())

test('a CAR of 500 blocks in one shard is at most ten requests to the bucket', async (t) => {
  const port = await freePort()
  await start(t, process.execPath, [here('../peers/s3.js'), scratch(), port])
  const bucket = await startProxy(t)
  bucket.target = `http://127.0.0.1:${port}`
  // With credentials given, the S3 client asks no metadata service for them.
  const env = {
    WAYMARK_BLOBS: 's3://bucket',
    AWS_ENDPOINT: bucket.url,
    AWS_ALLOW_HTTP: 'true',
    AWS_ACCESS_KEY_ID: 'S3RVER',
    AWS_SECRET_ACCESS_KEY: 'S3RVER',
  }
  const { cli } = await startWaymark(t, { env })
  // The service also keeps records of its own there.
  const ofBlobs = () => bucket.requests.filter(({ path }) => path.includes('/1220'))
  for (const [shape, make] of Object.entries(shapes)) {
    await t.test(shape, async () => {
      const { root, blocks } = await cli('publish', make())
      assert.equal(blocks, 500)
      // Listing waits until the service has looked through the new content for manifests.
      await eventually(async () => {
        bucket.requests.length = 0
        await cli('manifest', 'ls')
        return ofBlobs().length === 0
      })
      await cli('get', root, '--car', '--output', scratch())
      assert.ok(ofBlobs().length > 0 && ofBlobs().length <= 10, `${ofBlobs().length} requests`)
    })
  }
})

test('an origin is read in runs too, and a block that it has changed ends the CAR', async (t) => {
  const first = await startWaymark(t)
  const { root } = await first.cli('publish', shapes['fifty folders']())
  const { path } = await first.cli('get', root, '--car', '--output', scratch())
  const car = readFileSync(path)
  let requests = 0
  const origin = createServer((request, response) => {
    requests++
    const [from, to] = (request.headers.range ?? 'bytes=0-').slice('bytes='.length).split('-')
    const part = car.subarray(Number(from), to ? Number(to) + 1 : undefined)
    const range = `bytes ${from}-${Number(from) + part.length - 1}/${car.length}`
    response.writeHead(206, { 'content-range': range, 'content-length': part.length }).end(part)
  })
  await once(origin.listen(0, '127.0.0.1'), 'listening')
  t.after(() => origin.close().closeAllConnections())

  const { url, cli } = await startWaymark(t, { flags: ['--fetch-allow', '127.0.0.1'] })
  await cli('publish', '--at', `http://127.0.0.1:${origin.address().port}/`, path)
  await cli('manifest', 'ls')
  requests = 0
  assert.ok(car.equals(await bytesAt(`${url}/ipfs/${root}?format=car`)))
  assert.ok(requests <= 10, `${requests} requests`)

  car[car.length - 1] ^= 1
  await assert.rejects(bytesAt(`${url}/ipfs/${root}?format=car`))
})
