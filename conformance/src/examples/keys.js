/** Keys that are the same at every run. Anyone can derive them, so they are for examples only. */

import { ed25519 } from '@ucanto/principal'
import { base64url } from 'multiformats/bases/base64'
import { sha256 } from '../content.js'
import { Space, grant } from '../target.js'

/** @import * as API from '@ucanto/interface' */
/** @import { Target } from '../target.js' */

/** @type {(name: string) => Uint8Array} */
export const seedOf = (name) => sha256(Buffer.from(name)).digest

/** @type {(name: string) => Promise<ed25519.EdSigner>} */
export const keyOf = (name) => ed25519.derive(seedOf(name))

/** @type {(target: Target, name: string) => Promise<Space>} a space that delegates everything to the agent */
export async function spaceOf(target, name) {
  const owner = await keyOf(name)
  const agent = await keyOf('agent')
  return new Space(target, owner, agent, [await grant(owner, agent, { can: '*', with: owner.did() })])
}

/** @type {(target: Target, key: API.Signer) => Space} one who invokes on its own DID */
export const itself = (target, key) => new Space(target, key, key, [])

/** @type {(owner: API.Signer, can: string) => Promise<{ secret: string, proof: string }>} */
export async function tokenOf(owner, can) {
  const delegation = await grant(owner, await keyOf('secret'), { can, with: owner.did() })
  const archive = /** @type {Uint8Array} */ ((await delegation.archive()).ok)
  return { secret: base64url.encode(Buffer.from('secret')), proof: base64url.encode(archive) }
}

/** @type {(space: Space) => Promise<Record<string, string>>} the headers of the bridge and of entities */
export async function headersOf(space) {
  const { secret, proof } = await tokenOf(space.owner, 'space/*')
  return { 'x-auth-secret': secret, authorization: proof }
}
