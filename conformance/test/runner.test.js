import assert from 'node:assert/strict'
import { existsSync, readFileSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { cases } from '../src/cases/index.js'
import { PROFILES, select } from '../src/profiles.js'
import { asGroupComparison } from '../src/report.js'
import { vectors } from '../src/vectors/index.js'
import { conform, here, run, scratch, start, startWaymark } from './processes.js'

const read = (path) => readFileSync(here(`../../${path}`), 'utf8')

test('Waymark passes every conformance case, as the manual says', async (t) => {
  const { url } = await startWaymark(t, { flags: ['--fetch-allow', '127.0.0.1', '--fetch-timeout', '3'] })
  const { report, table } = await conform(url, '--origins')
  assert.equal(report.passed, cases.length, table)
  const rows = asGroupComparison([{ name: 'Waymark', report }])
    .split('\n')
    .slice(2)
  assert.deepEqual(
    rows.filter((row) => !read('docs/conformance.md').includes(row)),
    []
  )
})

test('iso-ucan verifies the receipts of a service that answers as a did:web', async (t) => {
  const { url } = await startWaymark(t, { flags: ['--did', 'did:web:waymark.invalid'] })
  const { report, table } = await conform(url, '--only=V1-1', '--only=FORGE-1')
  assert.deepEqual([report.passed, report.failed], [2, 0], table)
})

test("Storacha's service passes cases that it should, and fails those of false slices", async (t) => {
  const { line } = await start(t, process.execPath, [here('../peers/storacha.js')], { quiet: true })
  const junit = join(scratch(), 'report.xml')
  const { report, table, code } = await conform(
    JSON.parse(line).listening,
    '--only=IDX-4',
    '--only=IDX-5',
    '--junit',
    junit
  )

  const [held, proven] = report.requirements
  assert.deepEqual([code, held.failed, proven.passed], [1, 0, 0], table)
  assert.ok(proven.cases.some(({ reason }) => reason === 'accepted, but must be refused as SliceNotFound'))
  assert.match(table, /^FAIL +IDX-5 +index +0 of/m)
  assert.equal(readFileSync(junit, 'utf8').match(/<failure /g).length, report.failed)
})

test('a wrong URL, profile or requirement is exit code 2, and says so', async (t) => {
  const { url, stop } = await startWaymark(t)
  await stop()
  for (const [flag, stderr] of [
    ['--origins', /no service answers at/],
    ['--profile=indexes', /no profile indexes/],
    ['--only=IDX-99', /no requirement IDX-99/],
  ])
    await assert.rejects(run(here('../run'), ['--url', url, flag]), { code: 2, stderr })
})

test('every MUST has a case, and every case a profile', () => {
  const pages = readdirSync(here('../../specs')).filter((name) => name.endsWith('.md'))
  const text = pages.map((name) => read(`specs/${name}`)).join('\n')
  assert.deepEqual(text.match(/^(?!\| \| The service MUST \|).*\bMUST\b.*/gm), null)
  const required = [...text.matchAll(/^\| ((?!OPS)[A-Z1]+-\d+) \|/gm)].map((match) => match[1])
  assert.deepEqual([...new Set(cases.map(({ requirement }) => requirement))].sort(), required.sort())
  assert.deepEqual(select(Object.keys(PROFILES), []), cases)

  // These need control of the process, so each names its test.
  const operational = text.match(/^\| OPS-.*/gm)
  for (const row of operational) {
    const [, file, name] = /\| `([^`]+)`: (.+) \|$/.exec(row) ?? assert.fail(`no test is named: ${row}`)
    assert.ok(existsSync(here(`../../${file}`)) && read(file).replaceAll('_', ' ').includes(name), row)
  }
})

test('the published vectors are those that the generator makes', async () => {
  for (const [name, made] of Object.entries(await vectors()))
    assert.deepEqual(JSON.parse(read(`specs/vectors/${name}.json`)), made, `run conformance/vectors.js`)
})
