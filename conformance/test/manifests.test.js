/** A manifest of each format, sent with `storacha up`, resolves over HTTP. */

import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { scratch, startWaymark, storachaFor } from './processes.js'

test('path, dataset and web-archive manifests from the stock CLI resolve', async (t) => {
  const [waymark, folder] = [await startWaymark(t), scratch()]
  const storacha = await storachaFor(waymark)
  const write = (name, text) => (writeFileSync(join(folder, name), text), join(folder, name))
  const get = (root, tail) => fetch(`${waymark.url}/manifests/${root}${tail}`)
  mkdirSync(join(folder, 'set'))
  write('set/page.txt', 'the page')

  const about = ['--description', 'd', '--license', 'MIT', '--project-url', 'https://example.org/']
  const { manifest } = await waymark.cli('manifest', 'create', 'dataset', join(folder, 'set'), ...about)
  const car = readdirSync(join(folder, 'set.dataset')).find((name) => name.endsWith('.car'))
  await storacha.up('--car', join(folder, 'set.dataset', car))
  assert.equal(await (await get(await storacha.up(manifest), '/page.txt')).text(), 'the page')

  const id = createHash('sha256').update('the page').digest('base64url')
  const site = write(
    'site',
    JSON.stringify({ manifest: 'arweave/paths', version: '0.1.0', paths: { p: { id } } })
  )
  assert.equal(await (await get(await storacha.up(site, '--no-wrap'), '/p')).text(), 'the page')

  const wam = write(
    'wam.yaml',
    "version: 1.0\nwebarchives: {no: {name: N, about: 'https://n.example/', apis: {cdx: {query: 'https://n.example/cdx'}}}}"
  )
  const { archives } = await (await get(await storacha.up(wam), '/lookup?url=example.org')).json()
  assert.equal(archives[0].cdx, 'https://n.example/cdx?url=example.org')
})
