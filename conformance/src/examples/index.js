/** Walks through every ability and route, and gives the pages of `specs/examples`. */

import { accounts } from './accounts.js'
import { forge } from './forge.js'
import { page } from './markdown.js'
import { operator } from './operator.js'
import { routes } from './routes.js'
import { withService } from './service.js'
import { spaces } from './spaces.js'

/** These share a service. The operator is last, since it starts a new chain. */
const PAGES = [
  {
    name: 'spaces.md',
    title: "Examples of a space's abilities",
    about: 'These follow a file through a space, in [UCAN 0.9.1](../invocations.md).',
    walk: spaces,
  },
  {
    name: 'forge.md',
    title: "Examples of Forge's commands",
    about: "[Forge's commands](../forge.md) are in [UCAN 1.0](../ucan-1.0.md) only.",
    walk: forge,
  },
  {
    name: 'routes.md',
    title: 'Examples of routes',
    about: 'There is one request for each operation in `/openapi.json`. Only telling headers are shown.',
    walk: routes,
  },
  {
    name: 'operator.md',
    title: "Examples of the operator's abilities",
    about: "The operator invokes these on [the service's](../service.md) own DID.",
    walk: operator,
  },
]

/** A login needs a service with a did:web. */
const LOGIN_PAGES = [
  {
    name: 'accounts.md',
    title: "Examples of an account's abilities",
    about: 'These follow one [login](../accounts.md), from its request to its revocation.',
    walk: accounts,
  },
]

/**
 * Fails if any request of the walk does.
 *
 * @param {string} binary
 * @returns {Promise<{ pages: Record<string, string>, openapi: any }>} each page's text, by its file's name
 */
export async function examplePages(binary) {
  const main = await withService(binary, ['--fetch-allow', '127.0.0.1'], (service) =>
    walkThrough(service, PAGES)
  )
  const login = await withService(binary, ['--did', 'did:web:waymark.example'], (service) =>
    walkThrough(service, LOGIN_PAGES)
  )
  return { pages: { ...main.pages, ...login.pages }, openapi: main.openapi }
}

/** @type {(service: import('./service.js').Service, wanted: typeof PAGES) => ReturnType<typeof examplePages>} */
async function walkThrough(service, wanted) {
  /** @type {Record<string, string>} */
  const pages = {}
  for (const { name, title, about, walk } of wanted)
    pages[name] = page(title, about, await walk(service), service.target.url)
  return { pages, openapi: await (await service.target.fetch('/openapi.json')).json() }
}
