/** Invokes abilities in UCAN 0.9.1, and keeps each as an example. */

import assert from 'node:assert/strict'
import { asJson } from './json.js'

/** @import { Receipt, Space } from '../target.js' */
/** @import { Example } from './markdown.js' */

export class Invocations {
  /** @type {Example[]} */
  examples = []

  /**
   * @param {Space} space
   * @param {string} can
   * @param {object} [nb]
   * @param {object} [overrides] fields of the invocation to replace
   * @returns {Promise<Receipt>}
   */
  async show(space, can, nb = {}, overrides = {}) {
    const receipt = await space.invoke(can, nb, overrides)
    const { out, fx } = receipt
    assert.ok(out.ok, `${can} is refused: ${out.error?.name}: ${out.error?.message}`)
    const effects = { fork: fx.fork.map(effect), ...(fx.join && { join: effect(fx.join) }) }
    this.examples.push({
      name: can,
      language: 'json',
      request: asJson({ can, with: space.did, nb }),
      answer: asJson(fx.join || fx.fork.length > 0 ? { out, fx: effects } : { out }),
    })
    return receipt
  }
}

/** @type {(task: any) => unknown} its capability if it came with the receipt, or else its link */
const effect = (task) => task.capabilities?.[0] ?? task
