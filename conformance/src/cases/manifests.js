import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { uploadDirectory, uploadFile } from '@storacha/upload-client'
import * as Digest from 'multiformats/hashes/digest'
import { RAW, block, leaf, sha256 } from '../content.js'
import { assertOk } from '../target.js'

/** @import { Target } from '../target.js' */

/**
 * Uploads a folder, or one bare file, with the stock client.
 *
 * @param {Target} target
 * @param {Record<string, string> | string} content
 */
async function upload(target, content) {
  const space = await target.space()
  const root = await (typeof content === 'string'
    ? uploadFile(space.config, new Blob([content]), target.options)
    : uploadDirectory(
        space.config,
        Object.entries(content).map(([name, text]) => new File([text], name)),
        target.options
      ))
  /** @type {(tail?: string) => Promise<Response>} */
  const get = (tail = '') => target.fetch(`/manifests/${root}${tail}`, { redirect: 'manual' })
  /** @type {(tail?: string) => Promise<any>} */
  const json = async (tail) => (await get(tail)).json()
  return { space, root, get, json }
}

/** @type {(text: string) => { id: string }} */
const idOf = (text) => ({ id: Buffer.from(sha256(Buffer.from(text)).digest).toString('base64url') })

/** @type {(fields: object) => string} */
const pathManifest = (fields) => JSON.stringify({ manifest: 'arweave/paths', version: '0.2.0', ...fields })

/** @type {(id: string, more: string) => string} */
const archive = (id, more) => `version: '1.0'
webarchives:
  ${id}:
    name: ${id}
    about: https://${id}.example/
    ${more}
    apis: {wayback: {replay: {raw: 'https://${id}.example/{timestamp}id_/{url}'}}}
`

/** @type {import('./index.js').Case[]} */
export const manifests = [
  {
    requirement: 'MAN-1',
    title: 'a manifest is recognised by content, as a root file or in a root folder, valid or not',
    async run(target) {
      const invalid = pathManifest({ paths: { a: { id: randomUUID() } } })
      for (const content of [invalid, { 'any.name': invalid, 'other.json': '{}' }]) {
        const { space, root, json } = await upload(target, content)
        const { kind, valid, findings } = await json()
        assert.deepEqual([kind, valid, findings[0].path, findings[0].line], ['paths', false, 'paths.a.id', 1])
        const [[listed], ...more] = assertOk(await space.invoke('space/manifest/list')).results
        assert.deepEqual([`${listed.root}`, listed.kind, more], [`${root}`, 'paths', []])
      }
      assert.equal((await (await upload(target, { 'a/deep': invalid, b: 'text' })).get()).status, 404)
    },
  },
  {
    requirement: 'MAN-2',
    title: 'a path manifest serves content by its digest, sandboxed, decoding a request once',
    async run(target) {
      const [page, style, far] = [`<html>${randomUUID()}`, `/* ${randomUUID()} */`, idOf(randomUUID())]
      const paths = { 'a b+/c.css': idOf(style), 'x%20y': idOf(style), far }
      const { get } = await upload(target, {
        page,
        style,
        m: pathManifest({ index: idOf(page), fallback: idOf(page), paths }),
      })
      for (const [tail, text] of [
        ['/', page],
        ['/absent', page],
        ['/a%20b+%2Fc.css//?q', style],
        ['/x%2520y', style],
        ['/x%20y', page],
      ]) {
        const response = await get(tail)
        assert.deepEqual([response.status, await response.text()], [200, text], tail)
        assert.match(response.headers.get('content-security-policy') ?? '', /^sandbox(?!.*allow-same-origin)/)
      }
      assert.equal((await get('/')).headers.get('content-type'), 'text/html; charset=utf-8')
      assert.match((await get('/a%20b+/c.css')).headers.get('content-type') ?? '', /^text\/css/)
      assert.deepEqual([(await get('/%zz')).status, (await get('/%FF')).status], [400, 400])
      const elsewhere = await get('/far')
      assert.ok([302, 404].includes(elsewhere.status))
      assert.ok((elsewhere.headers.get('location') ?? (await elsewhere.text())).includes(far.id))
    },
  },
  {
    requirement: 'MAN-2',
    title: "a path manifest's folder gets its slash, and its own file has Arweave's media type",
    async run(target) {
      const page = `<html>${randomUUID()}`
      const manifest = pathManifest({ paths: { docs: idOf(page), 'docs/index.html': idOf(page) } })
      const { root, get } = await upload(target, { page, m: manifest })
      const moved = await get('/docs?a=b')
      const location = new URL(moved.headers.get('location') ?? '', moved.url)
      assert.deepEqual([moved.status, location.href], [301, `${target.url}/manifests/${root}/docs/?a=b`])
      assert.equal(await (await get('/docs/')).text(), page)
      for (const own of [await get('?format=raw'), await target.fetch(`/ipfs/${root}/m`)]) {
        assert.deepEqual(
          [own.headers.get('content-type'), await own.text()],
          ['application/x.arweave-manifest+json', manifest]
        )
      }
    },
  },
  {
    requirement: 'MAN-3',
    title: "a dataset's path resolves and downloads, and a piece that is only claimed has no bytes",
    async run(target) {
      const [text, absent] = [randomUUID(), `${leaf().cid}`]
      const cid = `${block(RAW, Buffer.from(text)).cid}`
      const piece = `${block(0xf101, Buffer.alloc(0), Digest.create(0x1012, leaf().cid.multihash.digest)).cid}`
      const contents = [
        { type: 'file', name: 'here', cid, byte_length: 36 },
        { type: 'file', name: 'absent', cid: absent, byte_length: 1 },
        { type: 'file', name: 'false', cid, byte_length: 1 },
      ]
      const manifest = {
        '@spec': 'https://example.org/',
        '@spec_version': '0.1.0',
        '@type': 'super-manifest',
        name: 'n',
        description: 'd',
        license: 'MIT',
        url: 'https://example.org/',
        uuid: randomUUID(),
        n_pieces: 1,
        pieces: [{ piece_cid: piece, payload_cid: absent, contents }],
      }
      const { get, json } = await upload(target, { text, 'manifest.json': JSON.stringify(manifest) })
      const [part] = (await json('/here?format=json')).parts
      assert.deepEqual(
        [part.cid, part.piece_cid, part.location.length, await (await get('/here')).text()],
        [cid, piece, 36, text]
      )
      assert.deepEqual([(await get('/absent')).status, (await get('/false')).status], [404, 422])
      assert.deepEqual(await (await target.fetch(`/pieces/${piece}`)).json(), {
        piece,
        datasets: [(await json()).cid],
        blob: null,
      })
      assert.equal((await target.fetch(`/piece/${piece}`)).status, 404)
    },
  },
  {
    requirement: 'MAN-4',
    title: 'web archives give links, hinted ones first, and read them back; an index stays in its folder',
    async run(target) {
      const index = `version: '1.0'\nwebarchive_index: ['list/*.yaml', '../outside.yaml']`
      const { json } = await upload(target, {
        index,
        'list/a.yaml': archive('a', `# ${randomUUID()}`),
        'list/z.yaml': archive('z', 'domain_hint: [.no]'),
      })
      const { archives } = await json('/lookup?url=http://nb.no/&at=2020')
      assert.deepEqual(
        archives.map((/** @type {any} */ { raw }) => raw),
        ['https://z.example/2020id_/http://nb.no/', 'https://a.example/2020id_/http://nb.no/']
      )
      assert.deepEqual(await json(`/reverse?url=${archives[0].raw}`), {
        archive: 'z',
        collection: null,
        timestamp: '2020',
        url: 'http://nb.no/',
        api: 'raw',
      })
      assert.deepEqual(
        (await json()).findings.map((/** @type {any} */ { path }) => path),
        ['webarchive_index[1]']
      )
    },
  },
]
