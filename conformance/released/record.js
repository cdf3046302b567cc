#!/usr/bin/env node
/** Writes the lists in `tests/released` from a release. */

import { resolve } from 'node:path'
import { api } from './api.js'
import { fields } from './fields.js'
import { flags, withoutImplied } from './flags.js'
import { record } from './lists.js'
import { routes } from './routes.js'

/** A field that only a race brings is no promise, so only those of every round are kept. */
const ROUNDS = 3

const [checkout, binary, ...only] = process.argv.slice(2)
if (!binary) {
  console.error('Usage: conformance/released/record.js CHECKOUT BINARY [api|flags|routes|fields]...')
  process.exit(2)
}
process.env.TEST_WAYMARK = resolve(binary)

/** Stands in for a test's context, and stops what `use` started. */
async function withServers(use) {
  const stops = []
  try {
    return await use({ after: (stop) => stops.push(stop) })
  } finally {
    for (const stop of stops) await stop()
  }
}

async function steadyFields() {
  let steady = await withServers(fields)
  for (let round = 1; round < ROUNDS; round++) {
    const seen = new Set(await withServers(fields))
    for (const line of steady.filter((line) => !seen.has(line))) console.error(`left out: ${line}`)
    steady = steady.filter((line) => seen.has(line))
  }
  return steady
}

const lists = {
  api: () => api(checkout),
  flags: async () => withoutImplied(await flags()),
  routes: () => withServers(routes),
  fields: steadyFields,
}
for (const name of only.length > 0 ? only : Object.keys(lists)) record(name, await lists[name]())
