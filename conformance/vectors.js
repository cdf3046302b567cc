#!/usr/bin/env node
/** Writes `specs/vectors`. */

import { writeFileSync } from 'node:fs'
import { vectors } from './src/vectors/index.js'

for (const [name, made] of Object.entries(await vectors())) {
  writeFileSync(
    new URL(`../specs/vectors/${name}.json`, import.meta.url),
    `${JSON.stringify(made, null, 2)}\n`
  )
}
