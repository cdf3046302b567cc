/** Moves what the stock CLI uploaded to another service. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { scratch, startWaymark, storachaFor } from './processes.js'

const MiB = 1 << 20

const bytesAt = async (url) => Buffer.from(await (await fetch(url)).arrayBuffer())

test('shards that `storacha up` wrote are imported on another service with the same CIDs', async (t) => {
  const old = await startWaymark(t)
  const storacha = await storachaFor(old)
  // The same film comes after files of different sizes, so its blocks are cut at different places.
  const film = randomBytes(6 * MiB)
  for (const size of [100, MiB]) {
    const folder = scratch()
    writeFileSync(join(folder, 'a'), randomBytes(size))
    writeFileSync(join(folder, 'film'), film)
    await storacha.up(folder, '--shard-size', `${2.5 * MiB}`)
  }
  const uploads = (await storacha('ls', '--json')).split('\n').map((line) => {
    const { root, shards } = JSON.parse(line)
    return { root: root['/'], shards: shards.map((shard) => shard['/']).sort() }
  })
  assert.deepEqual(
    uploads.map(({ shards }) => shards.length >= 3),
    [true, true]
  )

  const names = {
    'as an export names them': (root, shard, number) => `${root}.shard-${number}.car`,
    'by their own CIDs': (root, shard) => `${shard}.car`,
  }
  for (const [title, nameOf] of Object.entries(names)) {
    await t.test(title, async (t) => {
      const exported = join(scratch(), 'export')
      mkdirSync(exported)
      for (const { root, shards } of uploads) {
        for (const [number, shard] of shards.entries())
          writeFileSync(
            join(exported, nameOf(root, shard, number)),
            await bytesAt(`${old.url}/blob/${shard}`)
          )
      }
      const home = await startWaymark(t)
      const report = await home.cli('import', exported)

      assert.equal((await home.cli('ls')).uploads.length, 2)
      for (const { root, shards } of uploads) {
        const imported = report.uploads.find((upload) => upload.root === root)
        assert.deepEqual(imported.shards.sort(), shards)
        assert.equal(imported.index, (await old.cli('status', root)).index)
        for (const shard of shards)
          assert.ok(
            (await bytesAt(`${home.url}/blob/${shard}`)).equals(await bytesAt(`${old.url}/blob/${shard}`))
          )
        assert.ok(film.equals(await bytesAt(`${home.url}/ipfs/${root}/film`)))
      }
    })
  }

  await t.test('and from its gateway', async (t) => {
    const home = await startWaymark(t)
    await home.cli('import', '--from', old.url, ...uploads.map(({ root }) => root))
    for (const { root } of uploads) assert.ok(film.equals(await bytesAt(`${home.url}/ipfs/${root}/film`)))
  })
})
