/**
 * The fields of HTTP answers, receipts and the commands' `--json`, with their types, as lines.
 *
 * They are read off real answers: those that the conformance cases get, and those of `tour.js`.
 */

import * as dagCbor from '@ipld/dag-cbor'
import { CAR } from '@ucanto/transport'
import * as Envelope from 'iso-ucan/envelope'
import { cases } from '../src/cases/index.js'
import { cbor } from '../src/content.js'
import { Target } from '../src/target.js'
import { startWaymark } from '../test/processes.js'
import { operations } from './routes.js'
import { tour } from './tour.js'

/** Maps whose keys are their users' words, and no fields of ours. */
const USERS_MAPS = ['components']
/** These serve their users' bytes, or are held by `routes.js`. */
const UNREAD_ANSWERS = /^GET \/(ipfs|cat|blob|piece|openapi\.json)\b.* 2\d\d$/

export async function fields(t) {
  const lines = new Set()
  const note = (source, value) => shape(value, '').forEach((line) => lines.add(`${source}: ${line}`))
  const waymark = await startWaymark(t, { flags: ['--fetch-allow', '127.0.0.1', '--fetch-timeout', '3'] })
  const known = await operations(waymark.url)

  const { fetch } = globalThis
  const { error } = console
  globalThis.fetch = async (url, request = {}) => {
    const response = await fetch(url, request)
    const asked = `${request.method ?? 'GET'} ${new URL(url).pathname}`
    const route = known.find(({ pattern }) => pattern.test(asked))?.name
    if (route) await noteAnswer(note, route, request, response)
    return response
  }
  // The stock client prints each error that it also throws.
  console.error = () => {}
  try {
    const target = await Target.connect(waymark.url)
    for (const { run } of cases) await run(target)
    await tour(t, note)
  } finally {
    globalThis.fetch = fetch
    console.error = error
  }
  return [...lines]
}

async function noteAnswer(note, route, request, response) {
  const type = response.headers.get('content-type') ?? ''
  const source = `${route} ${response.status}`
  const body = async () => new Uint8Array(await response.clone().arrayBuffer())
  if (source === 'POST / 200') {
    const outcomes = type === CAR.contentType ? outcomesInMessage : outcomesInContainer
    for (const { ability, out } of await outcomes(request, await body())) {
      // A refusal has the same fields whichever ability meets it.
      if (out.error) note(`refusal ${out.error.name}`, out.error)
      else note(`receipt ${ability}`, out.ok)
    }
  } else if (source === 'GET /receipt/{} 200' && type === CAR.contentType) {
    for (const { out } of await outcomesInMessage(request, await body())) note(source, out)
  } else if (/^application\/(json|x-ndjson)/.test(type) && !UNREAD_ANSWERS.test(source)) {
    const text = Buffer.from(await body()).toString()
    const isLines = type.includes('ndjson')
    for (const document of isLines ? text.split('\n') : [text]) {
      if (document) note(isLines ? `${source} ndjson` : source, JSON.parse(document))
    }
  }
}

async function outcomesInMessage(_request, body) {
  const message = await CAR.response.decode({ headers: { 'content-type': CAR.contentType }, body })
  const receipts = [...message.receipts.values()]
  return receipts.map(({ ran, out }) => ({ ability: ran.capabilities?.[0].can, out }))
}

function outcomesInContainer(request, body) {
  // Only the bare form, which starts with a map of one key. The others hold the same tokens.
  if (body[0] !== 0xa1) return []
  const tokens = (container) => dagCbor.decode(container)['ctn-v1']
  const commands = new Map()
  for (const { sub, cmd, args, nonce } of tokens(request.body).flatMap(payloadOf)) {
    if (args) commands.set(`${cbor({ sub, cmd, args, nonce }).cid}`, cmd)
  }
  const payloads = tokens(body).flatMap(payloadOf)
  const receipts = payloads.filter(({ cmd }) => cmd === '/ucan/assert/receipt')
  const outcomes = receipts.map(({ args }) => ({ ability: commands.get(`${args.ran}`), out: args.out }))
  // Forked tasks have receipts too, and were not asked for.
  return outcomes.filter(({ ability, out }) => ability || out.error)
}

/** Some cases send broken tokens on purpose. */
function payloadOf(envelope) {
  try {
    return [Envelope.decode({ envelope }).payload]
  } catch {
    return []
  }
}

/** A line for `value` and for each value inside it. */
function shape(value, path) {
  const type = typeOf(value)
  const lines = [`${path || '.'} is ${type}`]
  if (type === 'a list') lines.push(...value.flatMap((item) => shape(item, `${path}[]`)))
  if (type === 'a map') {
    const isUsers = USERS_MAPS.some((name) => path.endsWith(`.${name}`))
    for (const [key, item] of Object.entries(value))
      lines.push(...shape(item, `${path}.${isUsers ? '*' : key}`))
  }
  return lines
}

function typeOf(value) {
  if (value === null) return 'null'
  if (Array.isArray(value)) return 'a list'
  if (value instanceof Uint8Array) return 'bytes'
  if (value.multihash?.bytes) return 'a link'
  return { string: 'text', boolean: 'a boolean', object: 'a map' }[typeof value] ?? 'a number'
}
