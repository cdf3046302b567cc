/**
 * Storacha's own handlers over their in-memory test stores, on loopback: `storacha.js [PORT]`.
 *
 * It admits every space. `PUT /seed/{space}` gives a space a blob without the upload protocol, and
 * such a blob is then read from memory. The claim that an add sends onward is answered at once,
 * unsigned. So a benchmark times only the add.
 */

import { once } from 'node:events'
import { createServer as createHttpServer } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { createServer } from '@storacha/upload-api'
import { createContext } from '@storacha/upload-api/test/context'
import { Message, parseLink } from '@ucanto/core'
import { CAR } from '@ucanto/transport'
import { carLink } from '../src/content.js'

/** Its stand-in servers would listen on every interface, and hang up before a large answer is out. */
const loopbackHttp = {
  /** @param {import('node:http').RequestListener} handle */
  createServer(handle) {
    const server = createHttpServer((request, response) => {
      response.destroy = () => response
      handle(request, response)
    })
    const listen = server.listen.bind(server, { host: '127.0.0.1', port: 0 })
    return Object.assign(server, { listen })
  },
}

/** @returns {Promise<any>} */
async function lastingContext() {
  // The delegations between its parts last 30 seconds from when they are made.
  const now = Date.now
  Date.now = () => now() + 24 * 3600 * 1000
  const options = { http: /** @type {any} */ (loopbackHttp), assert: { fail: console.error } }
  return createContext(options).finally(() => (Date.now = now))
}

const context = await lastingContext()
const provider = context.id.did()
/** @type {Map<string, Uint8Array>} */
const seeded = new Map()
/** @type {Set<string>} */
const admitted = new Set()

const { provisionsStorage, blobRetriever } = context
const getStorageProviders = provisionsStorage.getStorageProviders.bind(provisionsStorage)
provisionsStorage.getStorageProviders = async (/** @type {string} */ consumer) => {
  if (!admitted.has(consumer)) {
    await provisionsStorage
      .put({ consumer, provider, customer: 'did:mailto:example.org:test' })
      .catch(() => {})
    admitted.add(consumer)
  }
  return getStorageProviders(consumer)
}
const fetchBlob = blobRetriever.stream
blobRetriever.stream = (/** @type {import('../src/content.js').Multihash} */ digest) => {
  const bytes = seeded.get(`${digest.bytes}`)
  return bytes ? { ok: new Blob([/** @type {any} */ (bytes)]).stream() } : fetchBlob(digest)
}
const answeredAtOnce = { execute: async () => [{ out: { ok: {} } }] }
const service = createServer({
  ...context,
  indexingService: { ...context.indexingService, connection: answeredAtOnce },
  claimsService: { ...context.claimsService, connection: answeredAtOnce },
})

/**
 * @param {import('node:http').IncomingMessage} request
 * @returns {Promise<{ status?: number, headers?: any, body?: Uint8Array | string }>}
 */
async function answer(request) {
  const [[, route, name], body] = [`${request.url}`.split('/'), await buffer(request)]
  switch (`${request.method} /${route}`) {
    case 'POST /':
      return service.request({ headers: /** @type {any} */ (request.headers), body: new Uint8Array(body) })
    case 'GET /.well-known': {
      const publicKeyMultibase = context.id.toDIDKey().replace('did:key:', '')
      return { body: JSON.stringify({ id: provider, verificationMethod: [{ publicKeyMultibase }] }) }
    }
    case 'GET /receipt': {
      const { ok } = await context.agentStore.receipts.get(parseLink(name))
      return ok ? CAR.response.encode(await Message.build({ receipts: [ok] })) : { status: 404 }
    }
    case 'PUT /seed': {
      const cause = carLink(body)
      seeded.set(`${cause.multihash.bytes}`, body)
      await context.registry.register({
        space: name,
        cause,
        blob: { digest: cause.multihash, size: body.length },
      })
      return {}
    }
    default:
      return { status: 404 }
  }
}

const server = createHttpServer(async (request, response) => {
  const failed = (/** @type {unknown} */ error) => ({
    status: 500,
    headers: {},
    body: `${Object(error).stack}`,
  })
  const { status = 200, headers, body = '' } = await answer(request).catch(failed)
  response.writeHead(status, { ...headers, 'content-length': Buffer.byteLength(body) }).end(body)
})
await once(server.listen(Number(process.argv[2] ?? 0), '127.0.0.1'), 'listening')
console.log(JSON.stringify({ listening: `http://127.0.0.1:${Object(server.address()).port}` }))
