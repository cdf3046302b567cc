#!/usr/bin/env node
/** Puts JSON reports side by side, as Markdown: `compare.js NAME=FILE…`. */

import { readFileSync } from 'node:fs'
import { asComparison } from './src/report.js'

const reports = process.argv.slice(2).map((argument) => {
  const [name, file = name] = argument.split(/=(.*)/)
  return { name, report: JSON.parse(readFileSync(file, 'utf8')) }
})
console.log(asComparison(reports))
