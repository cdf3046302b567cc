/**
 * Requests and answers from the subdomain gateway and `_redirects` specifications, as data. They
 * are used as those of `exchanges.js` are.
 */

import { randomUUID } from 'node:crypto'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import * as Digest from 'multiformats/hashes/digest'
import { RAW, cbor, leaf } from './content.js'
import { folder, text } from './exchanges.js'

/** @import { Block } from './content.js' */
/** @import { Exchange } from './exchanges.js' */

const MAX_FILE_BYTES = 65_536
const REDIRECTS = [301, 302, 303, 307, 308]
const ERRORS = [404, 410, 451]

const RULES = [
  '# A comment, and then a line that is blank',
  ' \t',
  '\t/moved   /one.html \r',
  '/moved /two.html',
  '/one.html /two.html 301',
  ...REDIRECTS.map((status) => `/to-${status} /one.html ${status}`),
  ...ERRORS.map((status) => `/error-${status}/* /two.html ${status}`),
  '/away https://example.net/page 302',
  '/to-docs /docs 200',
  '/to-nothing /nothing.html 200',
  '/posts/:year/:title /articles/:title/:year/:title',
  '/pages/:name /:name.html 200',
  '/splat/* /new/:splat',
  '/v* /version/:splat',
  '/fixed /target?a=1&b=2',
  '/as-query/:code /target?code=:code',
  '/* /index.html 200',
].join('\n')

/**
 * Some sites, and the exchanges about them by requirement.
 *
 * @param {string} parent the host under which a gateway serves sites
 */
export function siteFixture(parent) {
  /** @type {Block[]} */
  const blocks = []
  /** @type {(made: Block) => Block} */
  const keep = (made) => (blocks.push(made), made)
  const [home, one, two, inner] = ['home', 'one', 'two', 'inner'].map((name) =>
    keep(text(`<!doctype html>${name} ${randomUUID()}`))
  )
  const docs = keep(folder({ 'index.html': inner }))
  const files = { 'index.html': home, 'one.html': one, 'two.html': two, docs }
  /** @type {(rules: string) => Block} */
  const withRules = (rules) => keep(folder({ ...files, _redirects: keep(text(rules)) }))
  const plain = keep(folder({ ...files, 'ą b.txt': one, ipfs: docs }))
  const ruled = withRules(RULES)

  /** @type {(label: unknown, path: string, more?: Partial<Exchange>) => Exchange} */
  const at = (label, path, more) => ({ host: `${label}.ipfs.${parent}`, path, ...more })
  /** @type {(path: string, location: string, more?: Partial<Exchange>) => Exchange} */
  const redirect = (path, location, more) =>
    at(ruled.cid, path, { status: 301, headers: { location }, ...more })
  /** @type {(rules: string, more?: Partial<Exchange>) => Exchange[]} */
  const broken = (rules, more) => {
    const { cid } = withRules(rules)
    return [
      at(cid, 'absent', { status: 500, body: /_redirects/, ...more }),
      at(cid, '', { body: home.bytes }),
    ]
  }
  const tooLong = CID.createV1(RAW, Digest.create(0x13, new Uint8Array(64)))

  /** @type {Record<string, Exchange[]>} */
  const exchanges = {
    'SITE-1': [
      at(plain.cid, '', { body: home.bytes, headers: { 'content-security-policy': null } }),
      at(plain.cid, 'one.html', { method: 'HEAD', headers: { etag: `"${one.cid}"` } }),
      at(plain.cid, '%C4%85%20b.txt', { body: one.bytes }),
      at(plain.cid, 'docs/', { body: inner.bytes, headers: { 'x-ipfs-path': `/ipfs/${plain.cid}/docs/` } }),
      at(plain.cid, 'docs?a=b', { status: 301, headers: { location: '/docs/?a=b' } }),
      at(plain.cid, 'one.html', { send: { range: 'bytes=0-1' }, status: 206, body: '<!' }),
      at(plain.cid, 'one.html', { send: { 'service-worker': 'script' } }),
      at(plain.cid, '?format=raw', { body: plain.bytes }),
      at(plain.cid, 'docs?format=car', { blocks: [plain, docs, inner] }),
      at(plain.cid, '?format=grid', { body: home.bytes }),
      at(plain.cid, 'absent', { status: 404 }),
      at(one.cid, '', { body: one.bytes }),
      at(leaf().cid, '', { status: 404 }),
    ],
    'SITE-2': [
      at(`${plain.cid}`.toUpperCase(), '', { body: home.bytes }),
      at(plain.cid.toString(base36), '', { body: home.bytes }),
      at(plain.cid.toV0(), 'docs/?a=b', {
        status: 301,
        headers: { location: `//${plain.cid}.ipfs.${parent}/docs/?a=b` },
        unlikeBoxo: 'it serves a CIDv0, at a host that no browser can ask for',
      }),
      at(`${plain.cid.toV0()}`.toLowerCase(), '', { status: 400 }),
      at(tooLong, '', { status: 400 }),
      at('nonsense', '', { status: 400 }),
    ],
    'SITE-3': [
      ...['.well-known/did.json', 'ipni/v1/ad/head', 'entities', `ipfs/${one.cid}`].map((path) =>
        at(plain.cid, path, { status: 404 })
      ),
      at(plain.cid, 'ipfs/', { body: inner.bytes }),
      ...['POST', 'PUT'].map((method) => at(plain.cid, '', { method, status: 405 })),
    ],
    'SITE-4': [
      redirect('moved', '/one.html'),
      redirect('moved/', '/one.html', { method: 'HEAD' }),
      ...REDIRECTS.map((status) => redirect(`to-${status}`, '/one.html', { status })),
      redirect('away', 'https://example.net/page', { status: 302 }),
      ...ERRORS.map((status) => at(ruled.cid, `error-${status}/a/b`, { status, body: two.bytes })),
      at(ruled.cid, 'error-404/a', { send: { range: 'bytes=0-1' }, status: 404, body: two.bytes }),
      at(ruled.cid, 'any/route', { body: home.bytes, headers: { 'content-type': /^text\/html/ } }),
      at(ruled.cid, 'one.html/below', { body: home.bytes }),
      at(ruled.cid, 'to-docs', {
        body: inner.bytes,
        unlikeBoxo: 'it first redirects to the path with a slash',
      }),
      at(ruled.cid, 'to-nothing', { status: 404 }),
      at(withRules('/a /one.html').cid, 'b', { status: 404 }),
    ],
    'SITE-5': [
      at(ruled.cid, 'one.html', { body: one.bytes }),
      at(ruled.cid, 'docs/', { body: inner.bytes }),
      at(ruled.cid, 'moved?format=raw', { status: 404 }),
      at(keep(folder({ below: ruled })).cid, 'below/moved', { status: 404 }),
      { path: `${ruled.cid}/moved`, status: 404 },
    ],
    'SITE-6': [
      redirect('posts/2024/hello', '/articles/hello/2024/hello'),
      at(ruled.cid, 'posts/2024/hello/more', { body: home.bytes }),
      at(ruled.cid, 'pages/two', { body: two.bytes }),
      redirect('splat/a/b.txt', '/new/a/b.txt'),
      redirect('splat/', '/new/', { unlikeBoxo: 'its splat is never empty' }),
      redirect('v2/a', '/version/2/a', { unlikeBoxo: 'its splat must follow a slash' }),
      redirect('splat/a%3Fb', '/new/a%3Fb', { unlikeBoxo: 'it does not escape what it fills in' }),
      redirect('as-query/7', '/target?code=7'),
      redirect('away?x=1&x=2', 'https://example.net/page?x=1&x=2', { status: 302 }),
      redirect('fixed', '/target?a=1&b=2'),
      redirect('fixed?c=3', '/target?a=1&b=2&c=3'),
      redirect('fixed?b=3', '/target?a=1&b=3', { unlikeBoxo: "it keeps the rule's value as well" }),
    ],
    'SITE-7': [
      at(withRules('/a /b\n'.padEnd(MAX_FILE_BYTES, '#')).cid, 'a', { status: 301 }),
      ...[
        '/a /b\n'.padEnd(MAX_FILE_BYTES + 1, '#'),
        '/a',
        '/a /b 418',
        '/a /b 301!',
        'a /b',
        '/*/a /b',
      ].flatMap((rules) => broken(rules)),
      ...broken('/a/:x/:x /b', { unlikeBoxo: 'it takes a placeholder that is there twice' }),
      at(keep(folder({ _redirects: docs })).cid, 'absent', { status: 500 }),
    ],
  }
  const root = cbor(blocks.map(({ cid }) => cid))
  return { root, blocks: [root, ...blocks], exchanges }
}
