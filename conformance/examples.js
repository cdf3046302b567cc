#!/usr/bin/env node
/** Writes `specs/examples`, from a run of the binary that its argument names. */

import { writeFileSync } from 'node:fs'
import { examplePages } from './src/examples/index.js'

const [binary] = process.argv.slice(2)
if (!binary) {
  console.error('usage: conformance/examples.js PATH_OF_WAYMARK')
  process.exit(2)
}
const { pages } = await examplePages(binary)
for (const [name, text] of Object.entries(pages))
  writeFileSync(new URL(`../specs/examples/${name}`, import.meta.url), text)
