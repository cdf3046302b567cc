/**
 * Requests and answers from the path and trustless gateway specifications, as data. The runner asks
 * them of a service. A test also asks them of boxo's gateway, which must agree on all but those
 * that say in `unlikeBoxo` why it does not.
 */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import * as http from 'node:http'
import * as https from 'node:https'
import { buffer } from 'node:stream/consumers'
import * as dagJson from '@ipld/dag-json'
import * as dagPb from '@ipld/dag-pb'
import { varint } from 'multiformats'
import { CID } from 'multiformats/cid'
import { RAW, block, bodyOf, cbor, leaf } from './content.js'

/**
 * @typedef {import('./content.js').Block} Block
 * @typedef {object} Exchange
 * @property {string} path what follows `/ipfs/`, or the slash after `host`
 * @property {string} [host] a site's
 * @property {string} [method]
 * @property {Record<string, string>} [send] the request's headers
 * @property {number} [status] 200 unless given
 * @property {Record<string, string | RegExp | null>} [headers] where `null` is one that is absent
 * @property {string | Uint8Array | RegExp} [body]
 * @property {Block[]} [blocks] the sections of a CAR, in order
 * @property {string} [unlikeBoxo]
 */

const [JSON_CODEC, CBOR_CODEC] = [0x0200, 0x51]
const IPLD = 'application/vnd.ipld'
const IMMUTABLE = 'public, max-age=29030400, immutable'
const BROWSER = { accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8' }

/** @type {(content: string, codec?: number) => Block} */
export const text = (content, codec = RAW) => block(codec, Buffer.from(content))

/** @type {(data: number[], links: [string, Block][]) => Block} a node with the UnixFS message `data` */
function node(data, links) {
  const Links = links.map(([Name, { cid, bytes }]) => ({ Name, Hash: cid, Tsize: bytes.length }))
  return block(dagPb.code, dagPb.encode(dagPb.prepare({ Data: Uint8Array.from(data), Links })))
}

/** @type {(entries: Record<string, Block>) => Block} */
export const folder = (entries) => node([0x08, 1], Object.entries(entries))

/** @type {(parts: Block[]) => Block} a file of under 128 bytes */
function file(parts) {
  const sizes = parts.map(({ bytes }) => bytes.length)
  const data = [0x08, 2, 0x18, sizes.reduce((a, b) => a + b), ...sizes.flatMap((size) => [0x20, size])]
  return node(
    data,
    parts.map((part) => ['', part])
  )
}

/** A small DAG, some of its blocks by name, and the exchanges about it by requirement. */
export function gatewayFixture() {
  const [a, b, c] = [text('aaaaaaaaaa'), text('bbbbbbbbbb'), text('cccccccccc')]
  const parts = file([a, b, a, c])
  const page = text('<!doctype html><p>café')
  const oldPage = text('<!doctype html><meta charset="koi8-r">')
  const svg = text('<?xml version="1.0"?>\n<svg xmlns="http://www.w3.org/2000/svg"/>')
  const json = text('{"plain": true}')
  const symlink = node([0x08, 4, 0x12, 5, ...Buffer.from('parts')], [])
  const inner = folder({ parts, 'ą b+%.txt': a, link: symlink })
  const site = folder({ 'index.html': page, 'old.html': oldPage })
  const tree = folder({ inner, site, svg, json })
  const values = {
    'dag-json': block(dagJson.code, dagJson.encode({ map: { link: tree.cid, number: 1 } })),
    'dag-cbor': cbor({ map: { link: tree.cid, number: 1 } }),
    json: text('{"a": 1}', JSON_CODEC),
    cbor: block(CBOR_CODEC, Uint8Array.of(0x82, 1, 2)),
  }
  const root = cbor(Object.values(values).map(({ cid }) => cid))
  const blocks = [a, b, c, parts, page, oldPage, svg, json, symlink, inner, site, tree]

  const absent = leaf().cid
  const deep = `${tree.cid}/inner/parts`
  const roots = `${tree.cid},${inner.cid},${parts.cid}`
  /** @type {(query: string, more: Block[]) => Exchange} */
  const car = (query, more) => ({
    path: `${deep}?format=car&${query}`,
    blocks: [tree, inner, parts, ...more],
  })
  /** @type {(path: string, etag: string) => Exchange[]} */
  const cached = (path, etag) => [
    { path, method: 'HEAD', headers: { etag } },
    { path, send: { 'if-none-match': `"other", W/${etag.replace('W/', '')}` }, status: 304, body: '' },
    { path, send: { 'if-none-match': '"other"' } },
  ]
  /** @type {(path: string, whole: Uint8Array) => Exchange[]} */
  const ranged = (path, whole) => [
    { path, headers: { 'accept-ranges': 'bytes', 'content-length': `${whole.length}` }, body: whole },
    {
      path,
      send: { range: 'bytes=1-2' },
      status: 206,
      headers: { 'content-range': `bytes 1-2/${whole.length}`, 'content-length': '2' },
      body: whole.subarray(1, 3),
    },
    { path, send: { range: 'bytes=-1' }, status: 206, body: whole.subarray(-1) },
    { path, send: { range: 'bytes=999-' }, status: 416 },
  ]
  const onlyIfCached = { 'cache-control': 'only-if-cached' }

  /** @type {Record<string, Exchange[]>} */
  const exchanges = {
    'GW-1': [
      car('', [a, b, c]),
      car('car-dups=y', [a, b, a, c]),
      { ...car('', [a, b, a, c]), send: { accept: `${IPLD}.car; version=1; order=dfs; dups=y` } },
      {
        ...car('car-dups=n', [a, b, c]),
        send: { accept: `${IPLD}.car; dups=y` },
        headers: { 'content-type': `${IPLD}.car; version=1; order=dfs; dups=n`, 'accept-ranges': 'none' },
      },
      { path: `${deep}?format=car&car-version=2`, status: 400 },
      { path: 'bafkqaaa?format=car', blocks: [], unlikeBoxo: 'its block store must know inline blocks' },
    ],
    'GW-2': [
      car('dag-scope=block', []),
      { ...car('entity-bytes=10:19', [b]), unlikeBoxo: 'it heeds `entity-bytes` only beside `dag-scope`' },
      car('dag-scope=entity&entity-bytes=0:0', [a]),
      car('dag-scope=entity&entity-bytes=10:19', [b]),
      car('dag-scope=entity&entity-bytes=-10:*', [c]),
      car('dag-scope=entity&entity-bytes=-999:-25', [a, b]),
      {
        path: `${values['dag-cbor'].cid}/map/link/svg?format=car`,
        blocks: [values['dag-cbor'], tree, svg],
      },
      { path: `${values['dag-json'].cid}/map/link/inner/parts`, body: /^a{10}b{10}a{10}c{10}$/ },
      { path: `${tree.cid}/inner/nothing`, status: 404, body: /nothing/ },
      { path: `${absent}?format=raw`, status: 404 },
      { path: 'nonsense', status: 400 },
    ],
    'GW-3': [
      { path: 'bafkqaaa?format=raw', method: 'HEAD' },
      ...cached(deep, `"${parts.cid}"`),
      ...cached(`${deep}?format=raw`, `"${parts.cid}.raw"`),
      ...cached(`${deep}?format=tar`, `W/"${parts.cid}.x-tar"`),
      ...cached(`${tree.cid}/site/`, `"${site.cid}"`),
      ...Object.entries(values).flatMap(([name, { cid }]) => cached(`${cid}`, `"${cid}.${name}"`)),
      { path: `${inner.cid}/`, headers: { etag: new RegExp(`^"DirIndex-.+_CID-${inner.cid}"$`) } },
      { path: `${inner.cid}/`, send: { 'if-none-match': `W/"${inner.cid}"` }, status: 304 },
    ],
    'GW-4': [
      ...ranged(deep, Buffer.concat([a.bytes, b.bytes, a.bytes, c.bytes])),
      { path: `${inner.cid}/${encodeURIComponent('ą b+%.txt')}`, body: a.bytes },
      { path: `${inner.cid}/link`, headers: { 'content-type': 'inode/symlink' }, body: 'parts' },
    ],
    'GW-5': [
      { path: `${tree.cid}/site?a=b`, status: 301, headers: { location: `/ipfs/${tree.cid}/site/?a=b` } },
      { path: `${tree.cid}/site/`, body: page.bytes },
      { path: `${inner.cid}/`, headers: { 'content-type': /^text\/html/ }, body: /ą b(\+|&#43;)%\.txt/ },
      { path: `${page.cid}`, send: { 'service-worker': 'script' }, status: 400 },
      { path: `${site.cid}/index.html`, send: { 'service-worker': 'script' } },
    ],
    'GW-6': [
      ...['', '?format=raw', '?format=tar'].map((query) => ({
        path: deep + query,
        headers: { 'x-ipfs-roots': roots, 'cache-control': IMMUTABLE, 'content-location': null },
      })),
      { path: `${tree.cid}?format=car`, headers: { 'x-ipfs-roots': `${tree.cid}` } },
      {
        path: `${tree.cid}/site/`,
        headers: { 'x-ipfs-path': `/ipfs/${tree.cid}/site/`, 'x-ipfs-roots': `${tree.cid},${site.cid}` },
      },
      {
        path: `${a.cid}`,
        send: { accept: `${IPLD}.raw` },
        headers: { 'content-location': `/ipfs/${a.cid}?format=raw`, 'x-content-type-options': 'nosniff' },
      },
      {
        path: `${a.cid}?dag-scope=block`,
        send: { accept: `${IPLD}.car; dups=y` },
        headers: { 'content-location': `/ipfs/${a.cid}?car-dups=y&dag-scope=block&format=car` },
      },
      {
        path: `${a.cid}?format=raw`,
        send: { accept: `${IPLD}.car` },
        headers: { 'content-type': `${IPLD}.raw` },
      },
    ],
    'GW-7': [...ranged(`${a.cid}?format=raw`, a.bytes), ...ranged(`${deep}?format=raw`, parts.bytes)],
    'GW-8': [
      ...Object.entries(values).flatMap(([name, { cid, bytes }]) => {
        const type = name.startsWith('dag') ? `${IPLD}.${name}` : `application/${name}`
        const plain = name.replace('dag-', '')
        const other = plain === 'json' ? 'cbor' : 'json'
        const saved = `${plain === 'json' ? 'inline' : 'attachment'}; filename="${cid}.${plain}"`
        const headers = { 'content-type': type, 'content-disposition': new RegExp(`^${saved}`) }
        return [
          { path: `${cid}`, headers, body: bytes },
          { path: `${cid}?format=${name}`, headers, body: bytes },
          { path: `${cid}`, send: { accept: type }, headers, body: bytes },
          {
            path: `${cid}?format=${plain}`,
            headers: { 'content-type': `application/${plain}` },
            body: bytes,
          },
          { path: `${cid}?format=dag-${other}`, status: 406 },
          {
            path: `${cid}`,
            send: { accept: `application/${other}` },
            status: 406,
            unlikeBoxo: 'it answers 400',
          },
          ...ranged(`${cid}`, bytes),
        ]
      }),
      { path: `${values.json.cid}?format=dag-json`, status: 406 },
      { path: `${tree.cid}?format=dag-json`, status: 406 },
      { path: `${a.cid}?format=dag-cbor`, status: 406 },
      { path: `${json.cid}?format=json`, headers: { 'content-type': 'application/json' }, body: json.bytes },
      { path: `${a.cid}`, send: { accept: 'application/json' }, body: a.bytes },
      { path: `${values['dag-json'].cid}/map/number?format=dag-json`, status: 501 },
      {
        path: `${values['dag-cbor'].cid}/`,
        send: BROWSER,
        headers: { 'content-type': /^text\/html/, etag: /^"DagIndex-/, 'content-disposition': null },
      },
      { path: `${values['dag-cbor'].cid}?download=true`, send: BROWSER, body: values['dag-cbor'].bytes },
      { path: `${a.cid}`, send: { accept: 'application/vnd.ipfs.ipns-record' }, status: 400 },
      {
        path: `${values['dag-cbor'].cid}`,
        send: { accept: 'application/json, text/plain, */*' },
        body: values['dag-cbor'].bytes,
        unlikeBoxo: 'it answers 406, though the request takes any type',
      },
      { path: `${a.cid}?format=nonsense`, status: 400, unlikeBoxo: 'it ignores an unknown format' },
    ],
    'GW-9': [
      {
        path: `${inner.cid}`,
        send: { accept: 'application/x-tar' },
        headers: {
          'content-type': 'application/x-tar',
          'content-disposition': new RegExp(`^attachment; filename="${inner.cid}.tar"`),
        },
        body: new RegExp(`${inner.cid}/parts\0.*a{10}b{10}a{10}c{10}\0{472}.*\0{1024}$`, 's'),
      },
      {
        path: `${tree.cid}/site?format=tar`,
        body: /^site\/\0/,
        unlikeBoxo: 'it names the root by its CID, and not by the last segment',
      },
      { path: `${values.json.cid}?format=tar`, status: 406, unlikeBoxo: 'it answers 500' },
    ],
    'GW-10': [
      .../** @type {[string, string][]} */ ([
        ['format=raw', `attachment; filename="${a.cid}.bin"`],
        ['format=car', `attachment; filename="${a.cid}.car"`],
        ['format=raw&filename=a.dat', 'attachment; filename="a.dat"'],
        ['filename=a.txt', 'inline; filename="a.txt"'],
        ['filename=a.txt&download=true', 'attachment; filename="a.txt"'],
        [
          'filename=aтест.pdf',
          `inline; filename="a____.pdf"; filename\\*=UTF-8''a%D1%82%D0%B5%D1%81%D1%82.pdf$`,
        ],
        ['filename=%22%3B%0D%0Aa', `inline; filename="%22%3B%0D%0Aa"; filename\\*=UTF-8''%22%3B%0D%0Aa$`],
      ]).map(([query, start]) => ({
        path: `${a.cid}?${query}`,
        headers: { 'content-disposition': new RegExp(`^${start}`) },
      })),
      {
        path: `${a.cid}?download=true`,
        headers: { 'content-disposition': /^attachment/ },
        unlikeBoxo: 'it heeds `download` only beside `filename`',
      },
    ],
    'GW-11': [
      { path: `${a.cid}?format=raw`, send: onlyIfCached, body: a.bytes },
      { path: deep, method: 'HEAD', send: onlyIfCached },
      { path: `${absent}`, send: onlyIfCached, status: 412 },
      { path: `${absent}?format=car`, method: 'HEAD', send: onlyIfCached, status: 412 },
    ],
    'GW-12': [
      { path: `${svg.cid}`, headers: { 'content-type': 'image/svg+xml' } },
      { path: `${tree.cid}/json`, headers: { 'content-type': 'application/json' } },
      { path: `${parts.cid}`, headers: { 'content-type': 'text/plain; charset=utf-8' } },
      { path: `${a.cid}?filename=a.png`, headers: { 'content-type': 'image/png' } },
      {
        path: `${svg.cid}`,
        send: { range: 'bytes=30-31' },
        status: 206,
        headers: { 'content-type': 'image/svg+xml' },
        unlikeBoxo: 'it looks only at a range that starts the file',
      },
      ...Object.entries({ 'index.html': 'utf-8', 'old.html': 'koi8-r' }).map(([name, charset]) => ({
        path: `${site.cid}/${name}`,
        headers: { 'content-type': `text/html; charset=${charset}` },
        unlikeBoxo: 'it names no charset',
      })),
    ],
    'GW-13': [
      {
        path: `${tree.cid}/%3Cimg%20src=x%3E`,
        send: BROWSER,
        status: 404,
        headers: { 'content-type': /^text\/html/ },
        body: /^(?!.*<img src=x).*&lt;img src=x&gt;/s,
      },
      ...['*/*', 'application/json, text/html', 'text/html, image/gif, image/jpeg, */*; q=.2'].map(
        (accept) => ({
          path: `${absent}`,
          send: { accept },
          status: 404,
          headers: { 'content-type': 'application/json', 'cache-control': 'no-store' },
          body: /"name":"NotFound"/,
          unlikeBoxo: 'its errors are not JSON',
        })
      ),
    ],
  }
  return {
    root,
    blocks: [root, ...blocks, ...Object.values(values)],
    named: { tree, parts, a, b },
    exchanges,
  }
}

/** @type {(exchange: Exchange) => string} */
export const describe = ({ method = 'GET', host, path, send }) =>
  `${method} ${host ? `${host}/` : ''}${path} ${JSON.stringify(send ?? {})}`

/**
 * @param {string} url of a gateway
 * @param {Exchange} exchange
 * @returns {Promise<void>}
 */
export async function assertExchange(url, exchange) {
  const { status = 200, headers = {}, body, blocks } = exchange
  const { response, bytes } = await (exchange.host ? askSite : askPath)(url, exchange)
  /** @type {(what: string, actual: string | null, expected: string | RegExp | null) => void} */
  const expect = (what, actual, expected) =>
    assert.ok(
      expected instanceof RegExp ? actual !== null && expected.test(actual) : actual === expected,
      `${describe(exchange)}: ${what} is ${JSON.stringify(actual?.slice(0, 200) ?? null)}, not ${expected}`
    )
  expect('the status', `${response.status}`, `${status}`)
  for (const [name, value] of Object.entries(headers)) expect(name, response.headers.get(name), value)
  if (body instanceof Uint8Array) expect('the body', bytes.toString('hex'), Buffer.from(body).toString('hex'))
  else if (body !== undefined) expect('the body', bytes.toString(), body)
  if (blocks) {
    const sections = blocks.map(({ cid, bytes }) => `${cid}:${Buffer.from(bytes).toString('hex')}`)
    expect('the CAR', sectionsOf(bytes).join(), sections.join())
  }
}

/** @typedef {(url: string, exchange: Exchange) => Promise<{ response: Pick<Response, 'status' | 'headers'>, bytes: Buffer }>} Ask */

/** @type {Ask} */
async function askPath(url, { path, method, send }) {
  const response = await fetch(`${url}/ipfs/${path}`, { method, headers: send, redirect: 'manual' })
  return { response, bytes: Buffer.from(await bodyOf(response)) }
}

/** @type {Ask} It dials `url`, so the site's name need not resolve. `fetch` cannot set `Host`. */
async function askSite(url, { host, path, method, send }) {
  const { protocol, hostname } = new URL(url)
  const options = { path: `/${path}`, method, headers: { ...send, host }, servername: hostname }
  const [answer] = await once((protocol === 'https:' ? https : http).request(url, options).end(), 'response')
  return {
    response: { status: answer.statusCode, headers: new Headers(answer.headers) },
    bytes: await buffer(answer),
  }
}

/** @type {(car: Uint8Array) => string[]} with its repeats, which a CAR reader would drop */
function sectionsOf(car) {
  const frames = []
  while (car.length > 0) {
    const [length, start] = varint.decode(car)
    frames.push(car.subarray(start, start + length))
    car = car.subarray(start + length)
  }
  return frames.slice(1).map((frame) => {
    const [cid, bytes] = CID.decodeFirst(frame)
    return `${cid}:${Buffer.from(bytes).toString('hex')}`
  })
}
