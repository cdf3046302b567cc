/** Every HTTP route. */

import * as dagCbor from '@ipld/dag-cbor'
import { Message } from '@ucanto/core'
import { CAR } from '@ucanto/transport'
import { base58btc } from 'multiformats/bases/base58'
import { Arke } from '../arke.js'
import { assertOk } from '../target.js'
import { blobOf, fileOf, publish } from './content.js'
import { publishDataset } from './dataset.js'
import { headersOf, spaceOf, tokenOf } from './keys.js'
import { Requests } from './requests.js'

/** @import { Space } from '../target.js' */
/** @import { Service } from './service.js' */

const JSON_TYPE = { 'content-type': 'application/json' }

/** @type {(service: Service) => Promise<import('./markdown.js').Example[]>} */
export async function routes(service) {
  const http = new Requests(service.target)
  const space = await spaceOf(service.target, 'routes')
  const { root, advertisement } = await publish(space, fileOf('Hello, web\n'))
  await invocations(http, space)
  await reads(http, root)
  await publisher(http, service, root, advertisement)
  const dataset = await publishDataset(service)
  await http.get('/manifests/{path}', dataset.root)
  await http.get('/pieces/{cid}', dataset.piece)
  await http.get('/piece/{cid}', dataset.piece)
  await entities(http, space)
  await operations(http, service)
  return http.examples
}

/** @type {(http: Requests, space: Space) => Promise<void>} */
async function invocations(http, space) {
  await http.get('/')
  await http.get('/.well-known/did.json')
  await http.get('/openapi.json')
  const message = await Message.build({ invocations: [space.invocation('space/info')] })
  await http.show('POST /', CAR.request.encode(message))
  const headers = { ...(await headersOf(space)), ...JSON_TYPE }
  await http.show('POST /bridge', {
    headers,
    body: JSON.stringify({ tasks: [['space/info', space.did, {}]] }),
  })

  const body = Buffer.from('A blob\n')
  const added = await space.invoke('space/blob/add', { blob: blobOf(body) })
  const { pathname, search } = new URL(assertOk(added).address.url)
  const digest = pathname.split('/')[2]
  await http.show('PUT /blob/{digest}', { values: [digest], query: search, body })
  await http.get('/blob/{digest}', digest)
  await http.get('/receipt/{cid}', added.ran.link())
}

/** @type {(http: Requests, root: any) => Promise<void>} */
async function reads(http, root) {
  await http.get('/ipfs/{path}', root)
  await http.get('/cat/{cid}', root)
  await http.get('/locate/{cid}', root)
  const multihash = base58btc.encode(root.multihash.bytes)
  const { roots } = CAR.codec.decode(await http.show('GET /claims', { query: `?multihash=${multihash}` }))
  const [{ claims }] = Object.values(/** @type {object} */ (dagCbor.decode(roots[0].bytes)))
  await http.get('/claim/{cid}', claims[0])
  await http.get('/cid/{cid}', root)
  await http.get('/multihash/{multihash}', multihash.slice(1))
  await http.get('/routing/v1/providers/{cid}', root)
}

/** @type {(http: Requests, service: Service, root: unknown, advertisement: unknown) => Promise<void>} */
async function publisher(http, { peer }, root, advertisement) {
  await http.get('/.well-known/libp2p/protocols')
  await http.get('/ipni/v1/ad/head')
  await http.get('/ipni/v1/ad/{cid}', advertisement)
  await http.get('/providers')
  await http.get('/providers/{id}', peer)
  await http.get('/status')
  await http.get('/status/{cid}', root)
}

/** @type {(http: Requests, space: Space) => Promise<void>} */
async function entities(http, space) {
  const headers = await headersOf(space)
  /** @type {(path: string, json: object, ...values: unknown[]) => Promise<any>} */
  const post = (path, json, ...values) =>
    http.show(`POST ${path}`, { values, headers: { ...headers, ...JSON_TYPE }, body: JSON.stringify(json) })

  const form = new FormData()
  form.set('file', new Blob(['Dear Ada\n']), 'letter.txt')
  const [{ cid }] = await http.show('POST /upload', { headers, body: form })
  const components = { text: cid }
  const top = await http.show('POST /arke/init', { headers })
  await http.get('/arke')
  const { pi, tip } = await post('/entities', { components, note: 'A letter' })
  const second = await post('/entities/{pi}/versions', { expect_tip: tip, note: 'Checked' }, pi)
  await http.show('GET /entities', { query: '?limit=1' })
  await http.get('/entities/{pi}', pi)
  await http.get('/entities/{pi}/versions', pi)
  await http.get('/entities/{pi}/versions/{selector}', pi, 'ver:1')
  await http.get('/resolve/{pi}', pi)
  await http.get('/dag/{cid}', second.tip)

  const box = await new Arke(space.target, headers).create({ components })
  await post('/relations', { parent_pi: box.pi, expect_tip: box.tip, add_children: [pi] })
  await post('/hierarchy', { parent_pi: top.pi, expect_tip: top.tip, add_children: [box.pi] })
}

/** @type {(http: Requests, service: Service) => Promise<void>} */
async function operations(http, { key }) {
  await http.get('/healthz')
  await http.get('/readyz')
  await http.get('/metrics')
  const { secret, proof } = await tokenOf(key, 'waymark/store/*')
  const headers = { authorization: `Bearer ${secret}.${proof}` }
  await http.show('GET /backup', { headers })
  await http.show('GET /check', { headers })
}
