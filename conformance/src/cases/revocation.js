import { Delegation } from '@ucanto/core'
import { ed25519 } from '@ucanto/principal'
import * as dagCbor from '@ipld/dag-cbor'
import { EdDSASigner } from 'iso-signatures/signers/eddsa.js'
import { cbor } from '../content.js'
import { assertOk, assertRefused, assertUnauthorized, grant } from '../target.js'
import { scene } from './v1.js'

/** @import { Target } from '../target.js' */

/**
 * The 0.9.1 chain space → agent → middle → last.
 *
 * @param {Target} target
 */
async function chain(target) {
  const space = await target.space()
  const [middle, last] = [await ed25519.generate(), await ed25519.generate()]
  const capability = { can: '*', with: space.did }
  const toMiddle = await grant(space.agent, middle, capability, { proofs: space.config.proofs })
  const toLast = await grant(middle, last, capability, { proofs: [toMiddle] })
  return {
    ...{ space, middle, last, toMiddle, toLast },
    /** @type {(issuer: unknown, proof: unknown) => Promise<any>} */
    use: (issuer, proof) => space.invoke('space/info', {}, { issuer, proofs: [proof] }),
    /** @type {(issuer: any, ucan: any, proofs?: unknown[]) => Promise<any>} */
    revoke: (issuer, ucan, proofs = [ucan]) =>
      space.invoke(
        'ucan/revoke',
        {},
        { issuer, proofs, capability: { can: 'ucan/revoke', with: issuer.did(), nb: { ucan: ucan.cid } } }
      ),
  }
}

/** @type {import('./index.js').Case[]} */
export const revocation = [
  {
    requirement: 'REV-1',
    title: 'in 0.9.1, a proof that has just been used is void at once, with all that rests on it',
    async run(target) {
      const { space, middle, last, toMiddle, toLast, use, revoke } = await chain(target)
      assertOk(await use(last, toLast))
      assertOk(await revoke(space.owner, toMiddle))
      assertUnauthorized(await use(middle, toMiddle), 'Revoked')
      assertUnauthorized(await use(last, toLast), 'Revoked')
      assertOk(await space.invoke('space/info'))
    },
  },
  {
    requirement: 'REV-1',
    title: 'in 1.0 too',
    async run(target) {
      const { space, add } = await scene(target)
      const issuer = await EdDSASigner.generate()
      const proofs = [...space.proofs, await space.grant(space.agent, issuer)]
      /** @type {(revoker: any) => Promise<any>} */
      const revoke = (revoker) =>
        space.invoke(
          '/ucan/revoke',
          { revoke: proofs[1].cid, path: [proofs[0].cid] },
          { issuer: revoker, sub: revoker.did, proofs }
        )
      assertRefused(await revoke(issuer), 'UnauthorizedRevocation')
      assertOk(await add({ issuer, proofs }))
      assertOk(await revoke(space.agent))
      assertUnauthorized(await add({ issuer, proofs }), 'Revoked')
      assertOk(await add())
    },
  },
  {
    requirement: 'REV-2',
    title: 'neither a delegate nor a stranger may revoke, and the delegation must be shown',
    async run(target) {
      const { space, middle, last, toMiddle, toLast, use, revoke } = await chain(target)
      for (const revoker of [middle, last, await ed25519.generate()])
        assertRefused(await revoke(revoker, toMiddle), 'UnauthorizedRevocation')
      assertRefused(await revoke(space.owner, toMiddle, []), 'UCANNotFound')
      assertOk(await use(last, toLast))
    },
  },
  {
    requirement: 'REV-3',
    title: 'giving a revoked proof another CID does not revive it',
    async run(target) {
      const { space, middle, toMiddle, use, revoke } = await chain(target)
      const root = cbor({ ...Object(dagCbor.decode(toMiddle.bytes)), fct: [] })
      const respelled = Delegation.create({ root, blocks: toMiddle.blocks })
      assertOk(await use(middle, respelled))
      assertOk(await revoke(space.agent, toMiddle))
      assertUnauthorized(await use(middle, respelled), 'Revoked')
    },
  },
]
