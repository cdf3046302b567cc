#!/usr/bin/env node
/** Runs the conformance cases against the service at `--url`. */

import { writeFileSync } from 'node:fs'
import { parseArgs } from 'node:util'
import { PROFILES, select } from './src/profiles.js'
import { asJunit, asTable, byRequirement, tally } from './src/report.js'
import { Target } from './src/target.js'

/** @import { Case } from './src/cases/index.js' */
/** @import { Result } from './src/report.js' */

const USAGE = `Usage: conformance/run --url URL [options]

  --url URL        The service to test. The cases write to it, in spaces that they make.
  --profile NAME   ${Object.keys(PROFILES).join(', ')}. May be repeated. By default, all.
  --only NAME      One requirement, such as AUTH-3, or one group, such as IDX. May be repeated.
  --admit PROGRAM  Run PROGRAM with each new space's DID, for a service that does not admit every space.
  --origins        Also run the cases in which the service fetches blobs from 127.0.0.1 on this machine.
  --json FILE      Write the results as JSON.
  --junit FILE     Write the results as JUnit XML.

It exits with 0 if no case fails, 1 if one does, and 2 if it cannot run.`

const CASE_TIMEOUT_MS = 120_000

/** @returns {Promise<number>} the exit code */
async function main() {
  const { values } = parseArgs({
    options: {
      url: { type: 'string' },
      profile: { type: 'string', multiple: true, default: [] },
      only: { type: 'string', multiple: true, default: [] },
      admit: { type: 'string' },
      origins: { type: 'boolean' },
      json: { type: 'string' },
      junit: { type: 'string' },
      help: { type: 'boolean', short: 'h' },
    },
  })
  if (values.help || !values.url) {
    console.log(USAGE)
    return values.help ? 0 : 2
  }
  const chosen = select(values.profile, values.only)
  const target = await Target.connect(values.url, values.admit)
  // The stock client prints each error that it also throws.
  console.error = () => {}

  const results = []
  for (const each of chosen) {
    if (process.stderr.isTTY) process.stderr.write(`\r${results.length} of ${chosen.length}`)
    results.push(await attempt(each, target, Boolean(values.origins)))
  }
  if (process.stderr.isTTY) process.stderr.write('\r\x1b[K')

  const report = { url: target.url, ...tally(results), requirements: byRequirement(results) }
  console.log(asTable(report))
  if (values.json) writeFileSync(values.json, `${JSON.stringify(report, null, 2)}\n`)
  if (values.junit) writeFileSync(values.junit, asJunit(report))
  return report.failed === 0 ? 0 : 1
}

/**
 * @param {Case} chosen
 * @param {Target} target
 * @param {boolean} hasOrigins
 * @returns {Promise<Result>}
 */
async function attempt({ requirement, title, needsOrigins, run }, target, hasOrigins) {
  const started = Date.now()
  /** @type {(outcome: Result['outcome'], reason?: string) => Result} */
  const result = (outcome, reason) => ({
    requirement,
    title,
    outcome,
    reason,
    seconds: (Date.now() - started) / 1000,
  })
  if (needsOrigins && !hasOrigins) return result('skipped', 'needs --origins')
  return withTimeout(run(target)).then(
    () => result('passed'),
    (error) => result('failed', describe(error))
  )
}

/**
 * @param {Promise<void>} work
 * @returns {Promise<void>}
 */
function withTimeout(work) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(reject, CASE_TIMEOUT_MS, new Error('the case timed out'))
    work.then(resolve, reject).finally(() => clearTimeout(timer))
  })
}

/**
 * @param {unknown} error
 * @returns {string}
 */
function describe(error) {
  const { message = String(error), cause } = Object(error)
  return cause ? `${message}\n${describe(cause)}` : `${message}`
}

process.exitCode = await main().catch((error) => {
  process.stderr.write(`${describe(error)}\n`)
  return 2
})
