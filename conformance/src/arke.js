/** A client of the entity routes, and of the same entities by index. */

import assert from 'node:assert/strict'
import { randomInt } from 'node:crypto'
import { bearer } from './cases/bridge.js'
import { cbor, index, leaf, pack } from './content.js'

/** @import { Space, Target } from './target.js' */
/** @import { Block } from './content.js' */

/** @typedef {{ status: number, body: any }} Answer */

/** @type {() => string} */
export const newPi = () =>
  Array.from({ length: 26 }, () => '0123456789ABCDEFGHJKMNPQRSTVWXYZ'[randomInt(32)]).join('')

/** @type {() => Record<string, string>} components that live elsewhere */
export const elsewhere = () => ({ metadata: `${leaf().cid}` })

export class Arke {
  /** @type {(target: Target, can?: string) => Promise<Arke>} */
  static connect = async (target, can = 'space/*') => new Arke(target, (await bearer(target, can)).headers)

  /**
   * @param {Target} target
   * @param {Record<string, string>} headers
   */
  constructor(target, headers) {
    this.target = target
    this.headers = headers
  }

  /** @type {(path: string) => Promise<Answer>} */
  get = async (path) => answer(await this.target.fetch(path))

  /** @type {(path: string, value: unknown) => Promise<Answer>} */
  post = async (path, value) => {
    const body = value instanceof FormData || typeof value === 'string' ? value : JSON.stringify(value)
    return answer(await this.target.fetch(path, { method: 'POST', headers: this.headers, body }))
  }

  /** @type {(fields?: object) => Promise<any>} */
  create = async (fields = {}) =>
    created(await this.post('/entities', { components: elsewhere(), ...fields }))

  /** @type {(entity: { pi: string, tip: string }, fields?: object) => Promise<Answer>} */
  append = ({ pi, tip }, fields = {}) => this.post(`/entities/${pi}/versions`, { expect_tip: tip, ...fields })
}

/** @type {(response: Response) => Promise<Answer>} */
const answer = async (response) => ({ status: response.status, body: await response.json() })

/** @type {(answer: Answer) => any} */
export function created({ status, body }) {
  assert.equal(status, 201, JSON.stringify(body))
  return body
}

/** @type {(answer: Answer, status: number, code: string, path?: string) => any} its details */
export function assertError(answer, status, code, path) {
  assert.deepEqual([answer.status, answer.body.error], [status, code], JSON.stringify(answer.body))
  if (path !== undefined) assert.equal(answer.body.details.errors[0].path, path)
  return answer.body.details
}

/** @type {(pi: string, ver: number, prev: unknown, fields?: object) => Block} */
export const manifest = (pi, ver, prev, fields = {}) =>
  cbor({
    schema: 'arke/manifest@v1',
    pi,
    ver,
    ts: new Date().toISOString(),
    prev,
    components: { far: leaf().cid },
    ...fields,
  })

/** @type {(space: Space, ...newestFirst: Block[]) => Promise<import('./target.js').Receipt>} */
export async function addVersions(space, ...blocks) {
  const shard = pack(blocks)
  await space.store(shard.bytes)
  return space.addIndex(index(blocks[0], [shard]))
}
