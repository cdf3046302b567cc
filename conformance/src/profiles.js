/** Which requirements each part of the specification has. */

import { cases } from './cases/index.js'

/** @type {Record<string, string[]>} */
export const PROFILES = {
  index: ['RPC', 'AUTH', 'V1', 'REV', 'BRIDGE', 'BLOB', 'UPL', 'IDX', 'REUSE', 'LOC'],
  publisher: ['IPNI', 'RM', 'READ', 'GW', 'SITE'],
  forge: ['FORGE'],
  entities: ['ENT'],
  manifests: ['MAN'],
}

/** @type {(requirement: string) => string} */
export const groupOf = (requirement) => requirement.split('-')[0]

/** @type {(requirement: string) => string} */
export const profileOf = (requirement) =>
  `${Object.keys(PROFILES).find((name) => PROFILES[name].includes(groupOf(requirement)))}`

/**
 * @param {string[]} profiles none for all
 * @param {string[]} names requirements and groups, or none for all
 * @returns {import('./cases/index.js').Case[]}
 */
export function select(profiles, names) {
  const unknown = profiles.find((name) => !Object.hasOwn(PROFILES, name))
  if (unknown)
    throw new Error(`there is no profile ${unknown}; choose from ${Object.keys(PROFILES).join(', ')}`)
  const offered = cases.filter(
    ({ requirement }) => profiles.length === 0 || profiles.includes(profileOf(requirement))
  )
  /** @type {(name: string, requirement: string) => boolean} */
  const covers = (name, requirement) => [requirement, groupOf(requirement)].includes(name.toUpperCase())
  const unmatched = names.find((name) => !offered.some(({ requirement }) => covers(name, requirement)))
  if (unmatched) throw new Error(`there is no requirement ${unmatched} in these profiles`)
  return offered.filter(
    ({ requirement }) => names.length === 0 || names.some((name) => covers(name, requirement))
  )
}
