/** Lays values out as compact DAG-JSON. */

import * as dagJson from '@ipld/dag-json'

const WIDTH = 110
const LONGEST_TEXT = 300

/** @type {(value: unknown) => string} */
export const asJson = (value) => layOut(JSON.parse(dagJson.stringify(value)))

/**
 * Keeps on one line whatever fits there, and never breaks a link or bytes.
 *
 * @param {any} value plain JSON
 * @param {string} [indent]
 * @param {string} [label] what comes before it on its line
 * @returns {string}
 */
export function layOut(value, indent = '', label = '') {
  const start = indent + label
  const line = start + inline(value)
  if (line.length <= WIDTH || !isNested(value) || '/' in value) return line
  const [open, close] = bracketsOf(value)
  const members = membersOf(value).map(([key, member]) => layOut(member, `${indent}  `, key))
  return `${start}${open}\n${members.join(',\n')}\n${indent}${close}`
}

/** @type {(value: any) => string} */
function inline(value) {
  if (typeof value === 'string' && value.length > LONGEST_TEXT) return `"<${value.length} characters>"`
  if (!isNested(value)) return JSON.stringify(value)
  const [open, close] = bracketsOf(value)
  const members = membersOf(value).map(([key, member]) => key + inline(member))
  return open + members.join(', ') + close
}

/** @type {(value: unknown) => boolean} */
const isNested = (value) => typeof value === 'object' && value !== null

/** @type {(value: object) => string} */
const bracketsOf = (value) => (Array.isArray(value) ? '[]' : '{}')

/** @type {(value: object) => [string, any][]} each member, with its label */
const membersOf = (value) =>
  Object.entries(value).map(([key, member]) => [
    Array.isArray(value) ? '' : `${JSON.stringify(key)}: `,
    member,
  ])
