/** A web server on loopback that holds blobs, and can misbehave. */

import { once } from 'node:events'
import { createServer } from 'node:http'

/** @import { IncomingMessage, ServerResponse } from 'node:http' */

/** @typedef {(bytes: Uint8Array, request: IncomingMessage, response: ServerResponse) => unknown} Behaviour */

/** @type {Behaviour} */
export const ignoringRanges = (bytes, _, response) => response.end(bytes)

/** @type {Behaviour} */
export function honouringRanges(bytes, request, response) {
  const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(request.headers.range ?? '') ?? []
  if (!first) return response.end(bytes)
  const part = bytes.subarray(Number(first), last ? Number(last) + 1 : undefined)
  response.writeHead(206, {
    'content-range': `bytes ${first}-${Number(first) + part.length - 1}/${bytes.length}`,
  })
  return response.end(part)
}

export class Origin {
  /** @type {Map<string, Uint8Array>} */
  files = new Map()
  /** @type {Behaviour} */
  behaviour = honouringRanges
  requests = 0
  server = createServer((request, response) => {
    this.requests++
    const bytes = this.files.get(request.url ?? '')
    if (bytes) this.behaviour(bytes, request, response)
    else response.writeHead(404).end()
  })

  /**
   * Runs `use` with a new origin, and stops it afterwards.
   *
   * @param {(origin: Origin) => Promise<void>} use
   * @returns {Promise<void>}
   */
  static async during(use) {
    const origin = new Origin()
    await once(origin.server.listen(0, '127.0.0.1'), 'listening')
    try {
      await use(origin)
    } finally {
      origin.server.close()
      origin.server.closeAllConnections()
    }
  }

  /** @returns {string} */
  get url() {
    return `http://127.0.0.1:${Object(this.server.address()).port}`
  }

  /**
   * @param {Uint8Array} bytes
   * @param {string} [path]
   * @returns {string} the URL that now serves them
   */
  host(bytes, path = `/${crypto.randomUUID()}`) {
    this.files.set(path, bytes)
    return `${this.url}${path}`
  }
}
