/** The lists in `tests/released`: one sorted line for each thing that the release promised. */

import { readFileSync, writeFileSync } from 'node:fs'
import { here } from '../test/processes.js'

const path = (name) => here(`../../tests/released/${name}.txt`)

export const released = (name) => readFileSync(path(name), 'utf8').trimEnd().split('\n')

export const record = (name, lines) => writeFileSync(path(name), `${[...new Set(lines)].sort().join('\n')}\n`)

/** The released lines that `today` lacks. */
export function broken(name, today) {
  const kept = new Set(today)
  return released(name).filter((line) => !kept.has(line))
}
