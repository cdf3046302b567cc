/** Scenes of the pages for the operator of one service. */

import assert from 'node:assert/strict'
import { damage } from '../damage.js'
import { eventually, randomFile, startWaymark } from '../processes.js'
import { DATA_DIR, LOCAL, TLS } from './reader.js'

const publishFile = (reader, size) => reader.waymark(`publish ${randomFile(size)}`)

export const operating = {
  async 'docs/operating.md'(t, reader) {
    await reader.serve(`${TLS} --public-url https://waymark.example --open --data-dir ${DATA_DIR}`)
    const { root, space, url } = await reader.waymark(`publish ${randomFile()} --url https://waymark.example`)
    await reader.set({ SPACE: space, ROOT: root })
    await reader.paste('space allow', /allowed +true.*allowed +false/s)
    await reader.paste('check', /sound +true/)

    const printed = await reader.paste('admin token')
    await reader.set({ TOKEN: printed.match(/^u\S+/m)[0], TOKEN_CID: printed.match(/revoke (bafy\w+)/)[1] })
    await reader.paste('admin revoke', /revoked/)
    await assert.rejects(reader.fetch(url), /410/)

    await reader.set({ NODE: (await reader.waymark('space ls')).agent })
    await reader.pasteService('--origin')
  },

  async 'docs/packs.md'(t, reader) {
    await reader.pasteService('--max-advertisement-rate')
    const head = async () => JSON.parse(await reader.fetch(LOCAL)).head
    await publishFile(reader)
    await publishFile(reader)
    const before = await head()
    await reader.paste('admin compact')
    assert.notEqual(await head(), before)
  },

  async 'docs/takedown.md'(t, reader) {
    await reader.serve(`--data-dir ${DATA_DIR}`)
    const [reported, other] = [await publishFile(reader), await publishFile(reader)]
    await reader.set({ CID: reported.root, SPACE: reported.space })
    await reader.paste('admin remove')
    await assert.rejects(reader.fetch(reported.url), /404/)
    await reader.paste('admin purge')
    await assert.rejects(reader.fetch(other.url), /410/)

    reader.write({ 'badbits.deny': `//${'0'.repeat(64)}\n`, 'own.deny': `/ipfs/${reported.root}\n` })
    await reader.pasteService('--denylist', { env: { WAYMARK_DATA_DIR: DATA_DIR } })
    await assert.rejects(reader.fetch(reported.url), /410/)
    await reader.paste('admin quota', /20\.0+ GiB/)
  },

  async 'docs/monitoring.md'(t, reader) {
    for (const logging of ['2>waymark.log', '--log-json 2>waymark.json']) {
      await reader.serve(`--log debug ${logging}`)
      for (let request = 1; request <= 8; request++) await reader.fetch(`${LOCAL}/status`)
    }
    await reader.stopService()
    await reader.paste('grep', /request\{id=8 .*"id":8/s)
  },

  async 'docs/damage.md'(t, reader) {
    await reader.serve(`--data-dir ${DATA_DIR}`)
    const { root, url } = await publishFile(reader, 20_000)
    await damage({ url: LOCAL }, `${DATA_DIR}/blobs`, root)
    await assert.rejects(reader.fetch(url))
    await eventually(async () => (await reader.fetch(`${LOCAL}/status`)).includes('BlobDamaged'))
    await reader.set({ ROOT: root })
    await reader.paste('status', /BlobDamaged.*BlobDamaged/s)
  },

  async 'docs/recovery.md'(t, reader) {
    await reader.serve(`--data-dir ${DATA_DIR}`)
    const { root } = await publishFile(reader, 20_000)
    await reader.paste('restore')
    const restored = await startWaymark(t, { dataDir: `${DATA_DIR}-new` })
    assert.equal((await restored.cli('status', root)).state, 'advertised')
    await restored.stop()

    await reader.stopService()
    await reader.paste('catalog.old', /this backup was made at/)
    await reader.serve(`--data-dir ${DATA_DIR}`)
    await damage({ url: LOCAL }, `${DATA_DIR}/blobs`, root)
    await reader.stopService()
    await reader.paste('repair', new RegExp(`lost:.*${root}`))
    await reader.paste('--release-spared', /released +1/)
  },
}
