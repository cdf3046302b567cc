import assert from 'node:assert/strict'
import { readFileSync, readdirSync } from 'node:fs'
import { test } from 'node:test'
import { cases } from '../src/cases/index.js'
import { here, run, startWaymark } from './processes.js'

const runner = (...args) => run(process.execPath, [here('../run.js'), ...args])

test('Waymark passes every conformance case', async (t) => {
  const { url } = await startWaymark(t, { flags: ['--fetch-allow', '127.0.0.1', '--fetch-timeout', '3'] })
  const report = await runner('--url', url, '--origins').catch((error) => error.stdout + error.stderr)
  assert.ok(report.endsWith(`\n${cases.length} passed, 0 failed, 0 skipped`), report)
})

test('the runner fails a service that breaks a requirement', async (t) => {
  const { url } = await startWaymark(t, { flags: ['--allow-partial-dags'] })
  await assert.rejects(runner('--url', url, '--only', 'IDX-8'), { code: 1, stdout: /FAIL +IDX-8/ })
  await runner('--url', url, '--only', 'IDX-5')
})

test('requirements and cases name each other', () => {
  const pages = readdirSync(here('../../specs')).filter((name) => name.endsWith('.md'))
  const text = pages.map((name) => readFileSync(here(`../../specs/${name}`), 'utf8')).join('\n')
  // OPS requirements need control of the process, so the binary's own tests cover them.
  const required = [...text.matchAll(/^\| ((?!OPS)[A-Z1]+-\d+) \|/gm)].map((match) => match[1])
  assert.deepEqual([...new Set(cases.map(({ requirement }) => requirement))].sort(), required.sort())
})
