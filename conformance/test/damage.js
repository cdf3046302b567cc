/** A blob's damage and its mending, as any store must see them through. */

import assert from 'node:assert/strict'
import { readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { base58btc } from 'multiformats/bases/base58'
import { eventually, randomFile, storachaFor } from './processes.js'

/** Settings under which all of it takes seconds. */
export const HASTY = ['--withdraw-after', '2', '--scrub-interval', '1']

export const sourcesOf = async ({ url }) => (await (await fetch(`${url}/status`)).json()).sources

/** Waits until the indexer names a provider for `root`, or until it names none. */
export const untilListed = (indexer, root, isListed = true) =>
  eventually(async () => (await indexer.records(root)).length > 0 === isListed)

/** Flips a bit of the shard that holds `root`, in the files under `folder`. Returns the shard's multihash. */
export async function damage(waymark, folder, root) {
  const [{ blob }] = (await (await fetch(`${waymark.url}/locate/${root}`)).json()).locations
  const name = Buffer.from(base58btc.decode(blob)).toString('hex')
  const files = readdirSync(folder, { recursive: true }).filter((path) => path.includes(name))
  // A bucket keeps small files of its own beside each object.
  const file = files.map((path) => join(folder, path)).find((path) => statSync(path).size > 10_000)
  const bytes = readFileSync(file)
  bytes[bytes.length >> 1] ^= 1
  writeFileSync(file, bytes)
  return blob
}

/** With no reader, damage is found and withdrawn. Each client mends its own by uploading it again. */
export async function damageIsWithdrawnUntilMended(nodes, indexer, folder) {
  const [waymark] = nodes
  const storacha = await storachaFor(waymark)
  const files = [randomFile(20_000), randomFile(20_000)]
  const uploads = [
    () => storacha.up(files[0], '--no-wrap'),
    async () => (await waymark.cli('publish', files[1])).root,
  ]
  const { root: sound } = await waymark.cli('publish', randomFile())
  const roots = [await uploads[0](), await uploads[1]()]
  const blobs = []
  for (const root of roots) {
    await untilListed(indexer, root)
    blobs.push(await damage(waymark, folder, root))
  }

  for (const [at, root] of roots.entries()) {
    await untilListed(indexer, root, false)
    const { state, suspended, sources } = await nodes.at(-1).cli('status', root)
    assert.deepEqual([state, sources[0].name, sources[0].blob], ['removed', 'BlobDamaged', blobs[at]])
    assert.ok(suspended)
  }
  for (const node of nodes) {
    const { damaged, suspended } = await sourcesOf(node)
    assert.deepEqual([damaged, suspended], [2, 2])
  }
  await untilListed(indexer, sound)
  await assert.rejects(waymark.cli('check'), ({ stderr }) => /its bytes have changed/.test(stderr))

  for (const [at, upload] of uploads.entries()) {
    assert.equal(await upload(), roots[at])
    await untilListed(indexer, roots[at])
    const served = await fetch(`${nodes.at(-1).url}/ipfs/${roots[at]}?format=raw`)
    assert.deepEqual(Buffer.from(await served.arrayBuffer()), readFileSync(files[at]))
  }
  assert.deepEqual((await sourcesOf(waymark)).troubles, [])
  assert.equal((await waymark.cli('check')).sound, true)
}
