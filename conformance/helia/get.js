/**
 * Finds files through one router, and fetches them with Helia's default retrieval settings.
 *
 *   node get.js [--local] --router URL --timeout SECONDS ROOT OUTPUT PATH...
 */

import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { parseArgs } from 'node:util'
import { createVerifiedFetch } from '@helia/verified-fetch'

const { values, positionals } = parseArgs({
  options: { router: { type: 'string' }, timeout: { type: 'string' }, local: { type: 'boolean' } },
  allowPositionals: true,
})
const [root, output, ...paths] = positionals
const local = values.local ? { allowLocal: true, allowInsecure: true } : {}

const verifiedFetch = await createVerifiedFetch({
  routers: [values.router],
  ...local,
  // The defaults are public gateways and resolvers, and a node that joins the public network.
  gateways: [],
  dnsResolvers: [() => Promise.reject(new Error('no name is looked up'))],
  libp2pConfig: { addresses: { listen: [] }, transports: [], peerDiscovery: [], services: {} },
})

const signal = AbortSignal.timeout(Number(values.timeout) * 1000)
for (const path of paths) {
  const url = `ipfs://${root}/${path.split('/').map(encodeURIComponent).join('/')}`
  const response = await verifiedFetch(url, { ...local, signal })
  if (!response.ok) throw new Error(`no provider gave ${path}: ${response.status} ${response.statusText}`)
  mkdirSync(dirname(join(output, path)), { recursive: true })
  writeFileSync(join(output, path), new Uint8Array(await response.arrayBuffer()))
}
await verifiedFetch.stop()
