/** Results by requirement, for people and for programs. */

import { PROFILES, groupOf, profileOf } from './profiles.js'

/**
 * @typedef {{ requirement: string, title: string, outcome: 'passed' | 'failed' | 'skipped', reason?: string, seconds: number }} Result
 * @typedef {{ passed: number, failed: number, skipped: number }} Tally
 * @typedef {Tally & { id: string, profile: string, cases: Result[] }} Requirement
 * @typedef {Tally & { url: string, requirements: Requirement[] }} Report
 */

const GROUPS = Object.values(PROFILES).flat()

/**
 * @param {Result[]} results
 * @returns {Tally}
 */
export function tally(results) {
  const counts = { passed: 0, failed: 0, skipped: 0 }
  for (const { outcome } of results) counts[outcome]++
  return counts
}

/**
 * @param {Result[]} results
 * @returns {Requirement[]} in the specification's order
 */
export function byRequirement(results) {
  const rank = (/** @type {string} */ id) => GROUPS.indexOf(groupOf(id)) * 1000 + Number(id.split('-')[1])
  const ids = [...new Set(results.map(({ requirement }) => requirement))].sort((a, b) => rank(a) - rank(b))
  return ids.map((id) => {
    const cases = results.filter(({ requirement }) => requirement === id)
    return { id, profile: profileOf(id), ...tally(cases), cases }
  })
}

/**
 * @param {Report} report
 * @returns {string}
 */
export function asTable({ requirements, passed, failed, skipped }) {
  const lines = requirements.flatMap((each) => [
    `${verdict(each).padEnd(5)} ${each.id.padEnd(9)} ${each.profile.padEnd(10)} ${each.passed} of ${each.cases.length}`,
    ...each.cases
      .filter(({ outcome }) => outcome !== 'passed')
      .map(
        ({ title, reason }) =>
          `        ${title}\n${printable(`${reason}`).slice(0, 1000).replace(/^/gm, '          ')}`
      ),
  ])
  return [...lines, '', `${passed} passed, ${failed} failed, ${skipped} skipped`].join('\n')
}

/**
 * @param {Report} report
 * @returns {string}
 */
export function asJunit({ requirements }) {
  const testcase = (/** @type {Result} */ { requirement, title, outcome, reason, seconds }) => {
    const detail =
      outcome === 'passed'
        ? ''
        : `<${outcome === 'failed' ? 'failure' : 'skipped'} message="${xml(`${reason}`)}"/>`
    return `    <testcase classname="${requirement}" name="${xml(title)}" time="${seconds}">${detail}</testcase>\n`
  }
  const suite = (/** @type {Requirement} */ { id, cases, failed, skipped }) =>
    `  <testsuite name="${id}" tests="${cases.length}" failures="${failed}" skipped="${skipped}">\n${cases.map(testcase).join('')}  </testsuite>\n`
  return `<?xml version="1.0" encoding="UTF-8"?>\n<testsuites>\n${requirements.map(suite).join('')}</testsuites>\n`
}

/**
 * @param {{ name: string, report: Report }[]} columns
 * @returns {string} a Markdown table of the requirements in the first
 */
export function asComparison(columns) {
  return sideBySide(columns, 'Requirement', (id) => id)
}

/**
 * @param {{ name: string, report: Report }[]} columns
 * @returns {string} a Markdown table of the groups of requirements in the first
 */
export function asGroupComparison(columns) {
  return sideBySide(columns, 'Group', groupOf)
}

/**
 * @param {{ name: string, report: Report }[]} columns
 * @param {string} heading
 * @param {(requirement: string) => string} rowOf
 * @returns {string}
 */
function sideBySide(columns, heading, rowOf) {
  const row = (/** @type {string[]} */ cells) => `| ${cells.join(' | ')} |`
  /** @type {(label: string, report: Report) => string} */
  const cell = (label, { requirements }) => {
    const results = requirements.filter(({ id }) => rowOf(id) === label).flatMap(({ cases }) => cases)
    if (results.length === 0) return ''
    const counts = tally(results)
    return `${verdict(counts).toLowerCase()}, ${counts.passed} of ${results.length}`
  }
  const labels = new Set(columns[0]?.report.requirements.map(({ id }) => rowOf(id)))
  return [
    row([heading, ...columns.map(({ name }) => name)]),
    `|---|${'---|'.repeat(columns.length)}`,
    ...[...labels].map((label) => row([label, ...columns.map(({ report }) => cell(label, report))])),
  ].join('\n')
}

/** @type {(counts: Tally) => string} */
const verdict = ({ failed, skipped }) => (failed ? 'FAIL' : skipped ? 'skip' : 'pass')

/**
 * A service's own words must not drive the terminal, or break the XML.
 *
 * @type {(text: string) => string}
 */
const printable = (text) => text.replace(/(?!\n)[\p{Cc}\p{Cs}\ufffe\uffff]/gu, '\ufffd')

/** @type {(text: string) => string} */
const xml = (text) => printable(text).replace(/[<>&"\n]/g, (character) => `&#${character.charCodeAt(0)};`)
