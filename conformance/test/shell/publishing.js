/** Scenes of the pages for people who publish. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { CAR } from '@ucanto/core'
import { cbor, leaf, sha256 } from '../../src/content.js'
import { cliWith, scratch, startWaymark } from '../processes.js'
import { passingTo, startHost } from './hosts.js'
import { DATA_DIR, LOCAL, fieldOf } from './reader.js'
import { Terminal } from './terminal.js'

const randomText = (size) => randomBytes(size / 2).toString('hex')

function carOf(roots) {
  return CAR.encode({ roots, blocks: new Map(roots.map((root) => [`${root.cid}`, root])) })
}

const WEB_ARCHIVES = `version: '1.0'
webarchives:
  ia:
    name: Internet Archive
    about: https://archive.org/
    apis: {wayback: {replay: {rewritten: 'https://web.archive.org/web/{timestamp}/{url}'}}}
  collected:
    name: An archive with collections
    about: https://archive.example/
    collections: '\\d+'
    apis: {wayback: {replay: {rewritten: 'https://archive.example/{collection}/{timestamp}/{url}'}}}
`

export const publishing = {
  async 'docs/publishing.md'(t, reader) {
    await reader.serve(`--data-dir ${DATA_DIR} --fetch-allow ::1`)
    const beach = randomText(10_000)
    reader.write({ 'photos/2024/beach.jpg': beach, 'photos/blurred.jpg': randomText(30_000) })
    await reader.paste('publish photos/', /state +advertised/)

    const site = ['index.html', 'app.js.map', 'drafts/next.html', '.well-known/security.txt']
    reader.write(Object.fromEntries(site.map((name) => [`site/${name}`, name])))
    const chosen = await reader.paste('--exclude')
    assert.match(await reader.fetch(`${fieldOf(chosen, 'url')}/.well-known/security.txt`), /security/)
    await assert.rejects(reader.fetch(`${fieldOf(chosen, 'url')}/app.js.map`), /404/)

    await reader.paste('waymark get')
    for (const copy of ['copy/beach.jpg', 'beach.jpg', '2024/beach.jpg'])
      assert.equal(reader.read(copy), beach)

    await reader.type('rm photos/blurred.jpg')
    await reader.paste('after a change', /removed bafy/)
    await reader.paste('repack', /repacked 1 shard/)
    await reader.paste('--dry-run', /Qm\w{44}/)

    const [first, second, online] = [leaf(), leaf(), leaf()]
    reader.write({ 'two-sites.car': carOf([first, second]), 'site.car': carOf([online]) })
    await reader.set({ CID: second.cid })
    await reader.paste('two-sites.car', new RegExp(`${first.cid}.*${second.cid}`, 's'))
    await startHost(t, (request, response) => response.end(carOf([online])))
    await reader.paste('--at')
    assert.match(await reader.fetch(`${LOCAL}/locate/${online.cid}`), /bucket\.example\/site\.car/)

    await reader.set({ SPACE: fieldOf(chosen, 'space') })
    await reader.paste('partial-dags', /may be partial.*must be whole/s)

    // As Storacha's clients cut them: only the last shard names the root.
    const rootless = CAR.encode({ blocks: new Map([[`${first.cid}`, first]]) })
    reader.write({ 'shard-1.car': rootless, 'shard-2.car': carOf([cbor([first.cid])]) })
    await reader.paste('index build', /^proven +[2-9]$/m)
  },

  async 'docs/sites.md'(t, reader) {
    await reader.serve()
    reader.write({ 'dist/index.html': '<h1>Home</h1>' })
    const site = fieldOf(await reader.paste('publish dist/'), 'site')
    assert.equal(await reader.fetch(site), '<h1>Home</h1>')

    await reader.pasteService('--content-host')
    const host = new URL(site).hostname.replace('localhost', 'sites.example')
    assert.equal(await reader.type(`curl --resolve ${host}:443:127.0.0.1 https://${host}/`), '<h1>Home</h1>')
  },

  async 'docs/datasets.md'(t, reader) {
    await reader.serve()
    const about = {
      name: 'photos',
      description: 'Dogs',
      version: '1',
      license: 'MIT',
      project_url: 'https://dogs.example',
      open_with: 'a browser',
    }
    reader.write({ 'photos/2024/rover.jpeg': 'Rover', 'about.json': JSON.stringify(about) })
    await reader.paste('create dataset')
    await reader.paste('--layout later', /later/)

    await reader.type('cp photos.dataset/piece-*.car piece.car')
    const [piece] = (await reader.paste('verify')).match(/baga\w+/)
    await reader.paste('unpack')
    await reader.type('rm piece.car')
    await reader.set({ PIECE: piece })
    await reader.paste('curl')
    for (const copy of ['photos-again/2024', 'unpacked/2024', 'fetched/2024', '.'])
      assert.equal(reader.read(`${copy}/rover.jpeg`), 'Rover')
    await reader.type('cmp piece.car photos.dataset/piece-*.car')

    await reader.paste('waymark rm', /photos/)
    assert.deepEqual((await reader.waymark('ls')).uploads, [])
  },

  async 'docs/manifests.md'(t, reader) {
    await reader.serve()
    const id = Buffer.from(sha256(Buffer.from('About us')).digest).toString('base64url')
    const paths = { 'about.html': { id } }
    const manifest = JSON.stringify({ manifest: 'arweave/paths', version: '0.2.0', paths })
    reader.write({
      'manifest.json': manifest,
      'site/index.html': '<h1>Home</h1>',
      'site/css/style.css': 'h1 { color: teal }',
      'webarchives.yaml': WEB_ARCHIVES,
    })
    await reader.paste('manifest check', new RegExp(id))

    const origin = createServer((request, response) => response.end(manifest))
    await once(origin.listen(8080, '10.0.0.7'), 'listening')
    t.after(() => origin.close())
    await reader.paste('--fetch', /: valid paths manifest/)

    await reader.paste('manifest publish', /"valid":true/)
    await reader.paste('create paths', /color: teal/)
    await reader.pasteService('--arweave-gateway')
    await reader.paste('--reverse', /archive\.example\/1234\/2019.*"archives":/s)
  },

  async 'docs/entities.md'(t, reader) {
    await reader.serve()
    reader.write({ 'page.tiff': 'A page', 'detail.tiff': 'A detail', 'page.txt': 'Its words' })
    await reader.paste('entity log', /First scan/)
    await reader.paste('--type person')
    assert.equal((await reader.waymark('entity show "$ALICE"')).description, 'A photographer')
    await reader.paste('--parent')
    const parent = await reader.waymark('entity show "$PI"')
    assert.deepEqual(
      [parent.children_pi.length, Object.keys(parent.components).sort()],
      [2, ['scan', 'text']]
    )

    const other = await startWaymark(t, { flags: ['--open', '--public-url', 'https://other.example'] })
    await startHost(t, passingTo(other.url))
    await reader.paste('entity export')
    assert.equal((await other.cli('entity', 'show', parent.pi)).manifest_cid, parent.manifest_cid)

    await reader.paste('/upload', /"text":"baf/)
    await reader.paste('/arke/init', /"children_pi":\["\w{26}"\]/)
  },

  async 'docs/sharing.md'(t, reader) {
    await reader.serve()
    const [, space] = (await reader.paste('space create')).match(/\* (\S+) photos/)

    const friendsProfile = { WAYMARK_PROFILE: scratch() }
    const friend = cliWith(friendsProfile)
    await reader.set({ FRIEND: (await friend('space', 'ls')).agent, SPACE: space })
    await reader.paste('space delegate')
    await reader.paste('space add', new RegExp(space), new Terminal(t, { ...reader.env, ...friendsProfile }))
    const { root } = await friend('publish', reader.path('.curlrc'), '--space', space)

    await reader.paste('/bridge', new RegExp(root))
    await reader.paste('space revoke')
    await assert.rejects(friend('ls', '--space', space), { stderr: /revoked/ })
  },
}
