/** Sends HTTP requests, and keeps each as an example. */

import assert from 'node:assert/strict'
import { layOut } from './json.js'

/** @import { Target } from '../target.js' */
/** @import { Example } from './markdown.js' */

const TELLING = ['content-type', 'cache-control', 'etag', 'location']
const LONGEST_BODY = 1500
const LONGEST_HEADER = 100

export class Requests {
  /** @type {Example[]} */
  examples = []

  /** @param {Target} target */
  constructor(target) {
    this.target = target
  }

  /**
   * @param {string} name the method and the path, as `/openapi.json` has it
   * @param {{ values?: unknown[], query?: string, headers?: Record<string, string>, body?: any }} [options]
   * @returns {Promise<any>} the answer's JSON, or else its bytes
   */
  async show(name, { values = [], query = '', headers, body } = {}) {
    const [method, template] = name.split(' ')
    const rest = [...values]
    const path = template.replace(/\{\w+\}/g, () => `${rest.shift()}`) + query
    const request = new Request(this.target.url + path, { method, headers, body })
    const sent = Buffer.from(await request.clone().arrayBuffer())
    const response = await fetch(request)
    const received = Buffer.from(await response.arrayBuffer())
    assert.ok(response.ok, `${name} answers ${response.status}: ${received}`)

    const telling = [...response.headers].filter(([header]) => TELLING.includes(header))
    this.examples.push({
      name,
      language: 'http',
      request: message(`${method} ${path}`, [...request.headers], sent),
      answer: message(`${response.status} ${response.statusText}`, telling, received),
    })
    return response.headers.get('content-type')?.includes('json') ? JSON.parse(`${received}`) : received
  }

  /** @type {(name: string, ...values: unknown[]) => Promise<any>} */
  get = (name, ...values) => this.show(`GET ${name}`, { values })
}

/** @type {(first: string, headers: [string, string][], body: Buffer) => string} */
function message(first, headers, body) {
  const lines = headers.map(
    ([name, value]) => `${name}: ${value.length > LONGEST_HEADER ? `<${value.length} characters>` : value}`
  )
  const type = new Headers(headers).get('content-type')?.split(';')[0] ?? 'data'
  return [first, ...lines, ...(body.length > 0 ? ['', shown(type, body)] : [])].join('\n')
}

/** @type {(type: string, body: Buffer) => string} */
function shown(type, body) {
  if (body.length <= LONGEST_BODY) {
    if (type.endsWith('json')) return layOut(JSON.parse(`${body}`))
    if (type.startsWith('text/')) return `${body}`.trimEnd()
  }
  return `<${body.length} bytes of ${type}>`
}
