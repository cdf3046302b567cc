/** `specs/examples`, held against the service's abilities and routes. */

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { examplePages } from '../src/examples/index.js'
import { built, here } from './processes.js'

/** No task invokes these. A delegation grants them for a route or a fetch. */
const NEVER_INVOKED = ['space/content/retrieve', 'waymark/store/backup', 'waymark/store/check']

const read = (path) => readFileSync(here(`../../${path}`), 'utf8')
const quotedIn = (source) => [...source.matchAll(/"([^"]+)"/g)].map((match) => match[1])
/** A command of UCAN 1.0 is its ability with a slash before it. */
const examplesIn = (page) => [...page.matchAll(/^## `\/?(.+)`$/gm)].map((match) => match[1])

const table = read('crates/waymark-service/src/capabilities/mod.rs')

/** The service lists them on no route, so they come from its source. */
function abilities() {
  const identity = read('crates/waymark-service/src/identity/claims.rs')
  const [, location] = /const LOCATION: &str = (".+");/.exec(identity)
  const rows = [...table.matchAll(/Ability::new\(\s*&\[(.*?)\]/gs)]
  return rows.flatMap(([, names]) => quotedIn(names.replace('LOCATION', location)))
}

const routesIn = ({ paths }) =>
  Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`)
  )

test('every ability and route has an example, whose request still succeeds', async () => {
  const { pages, openapi } = await examplePages(built('TEST_WAYMARK'))

  assert.deepEqual(
    Object.values(pages).flatMap(examplesIn).sort(),
    [...abilities(), ...routesIn(openapi)].sort()
  )
  for (const [name, made] of Object.entries(pages)) {
    const committed = read(`specs/examples/${name}`)
    assert.deepEqual(examplesIn(committed), examplesIn(made), `${name} is stale; run conformance/examples.js`)
    assert.doesNotMatch(made + committed, /waymark-examples-/, `${name} names the service's folder`)
  }
})

test('the specification names the abilities that have no example', () => {
  assert.deepEqual(quotedIn(/const CHECKED_ELSEWHERE.*?=(.*?);/s.exec(table)[1]), NEVER_INVOKED)
  for (const name of NEVER_INVOKED) assert.ok(read('specs/README.md').includes(`\`${name}\``), name)
})
