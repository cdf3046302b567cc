/** Stand-ins for the other servers that the manual names. `conformance/isolate` leads their names to ::1. */

import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { request as httpRequest } from 'node:http'
import { createServer as createHttpsServer } from 'node:https'
import { pipeline } from 'node:stream'
import { certificate } from './reader.js'

/** Answers HTTPS at port 443 with `handler`. */
export async function startHost(t, handler) {
  const tls = { cert: readFileSync(certificate.cert), key: readFileSync(certificate.key) }
  const server = createHttpsServer(tls, handler)
  await once(server.listen(443, '::1'), 'listening')
  t.after(() => server.close().closeAllConnections())
}

/** A handler that passes each request on to `url`. */
export const passingTo = (url) => (request, response) => {
  const { method, headers, url: path } = request
  const onward = httpRequest(url, { path, method, headers, agent: false }, (answer) => {
    response.writeHead(answer.statusCode, answer.headers)
    pipeline(answer, response, () => {})
  })
  onward.on('error', () => response.destroy())
  request.pipe(onward)
}
