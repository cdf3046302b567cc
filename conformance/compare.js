#!/usr/bin/env node
/** Puts JSON reports side by side, as Markdown: `compare.js [--groups] NAME=FILE…`. */

import { readFileSync } from 'node:fs'
import { asComparison, asGroupComparison } from './src/report.js'

const given = process.argv.slice(2)
const reports = given
  .filter((argument) => argument !== '--groups')
  .map((argument) => {
    const [name, file = name] = argument.split(/=(.*)/)
    return { name, report: JSON.parse(readFileSync(file, 'utf8')) }
  })
console.log(given.includes('--groups') ? asGroupComparison(reports) : asComparison(reports))
