/**
 * Inputs, with the verdicts that the specification gives them. JavaScript libraries encode and
 * sign them, so that the Rust tests which read them check one implementation against another.
 */

import { advertisements } from './advertisements.js'
import { indexes } from './indexes.js'
import { invocations } from './invocations.js'

/** @returns {Promise<Record<string, unknown>>} each file's content, with bytes in base64 */
export async function vectors() {
  const all = { indexes: indexes(), invocations: await invocations(), advertisements: await advertisements() }
  /** @type {(this: any, key: string, value: unknown) => unknown} */
  function withBase64(key, value) {
    return this[key] instanceof Uint8Array ? Buffer.from(this[key]).toString('base64') : value
  }
  return JSON.parse(JSON.stringify(all, withBase64))
}
