#!/usr/bin/env node
/** Runs every conformance case against the service at `--url`. */

import { parseArgs } from 'node:util'
import { cases } from './src/cases/index.js'
import { Target } from './src/target.js'

const USAGE = `Usage: node conformance/run.js --url URL [--only PREFIX] [--admit PROGRAM] [--origins]

  --url      The service to test. The cases write to it, in spaces that they make.
  --only     Run the requirements that start with PREFIX, such as IDX or AUTH-3.
  --admit    Run PROGRAM with each new space's DID, for a service that does not admit every space.
  --origins  Also run the cases in which the service fetches blobs from 127.0.0.1 on this machine.`

const CASE_TIMEOUT_MS = 120_000

/** @returns {Promise<number>} the exit code */
async function main() {
  const { values } = parseArgs({
    options: {
      url: { type: 'string' },
      only: { type: 'string', default: '' },
      admit: { type: 'string' },
      origins: { type: 'boolean' },
      help: { type: 'boolean' },
    },
  })
  if (values.help || !values.url) {
    console.log(USAGE)
    return values.help ? 0 : 2
  }
  const chosen = cases.filter(({ requirement }) => requirement.startsWith(values.only))
  if (chosen.length === 0) throw new Error(`no requirement starts with ${values.only}`)
  const target = await Target.connect(values.url, values.admit)

  let [failed, skipped] = [0, 0]
  for (const { requirement, title, needsOrigins, run } of chosen) {
    if (needsOrigins && !values.origins) {
      skipped++
      console.log(`skip  ${requirement.padEnd(8)} ${title} (needs --origins)`)
      continue
    }
    try {
      await withTimeout(run(target))
      console.log(`pass  ${requirement.padEnd(8)} ${title}`)
    } catch (error) {
      failed++
      console.log(`FAIL  ${requirement.padEnd(8)} ${title}\n${describe(error).replace(/^/gm, '        ')}`)
    }
  }
  console.log(`\n${chosen.length - failed - skipped} passed, ${failed} failed, ${skipped} skipped`)
  return failed === 0 ? 0 : 1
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
  return cause ? `${message}\n${describe(cause)}` : message
}

process.exitCode = await main().catch((error) => {
  console.error(describe(error))
  return 2
})
