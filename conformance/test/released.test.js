/** Today's crates and binary, held to the lists of the last release. Additions pass. */

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { api } from '../released/api.js'
import { fields } from '../released/fields.js'
import { flags } from '../released/flags.js'
import { broken, released } from '../released/lists.js'
import { routes } from '../released/routes.js'
import { here } from './processes.js'

function assertKept(name, today) {
  const lost = broken(name, today)
  assert.ok(lost.length === 0, `tests/released/${name}.txt no longer holds:\n${lost.join('\n')}`)
}

test("the crates' public API is kept", async () => {
  assertKept('api', await api(here('../..'), released('api')))
})

test('commands, flags, variables and TOML keys are kept', async () => {
  assertKept('flags', await flags())
})

test('routes are kept', async (t) => {
  assertKept('routes', await routes(t))
})

test('the fields of answers, receipts and commands are kept', async (t) => {
  assertKept('fields', await fields(t))
})
