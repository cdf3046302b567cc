import assert from 'node:assert/strict'
import { Delegation, delegate } from '@ucanto/core'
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
      assertRefused(await revoke(await EdDSASigner.generate()), 'UnauthorizedRevocation')
      assertOk(await add({ issuer, proofs }))
      assertOk(await revoke(space.agent))
      assertUnauthorized(await add({ issuer, proofs }), 'Revoked')
      assertOk(await add())
    },
  },
  {
    requirement: 'REV-1',
    title: "one space's revocation of a delegation for two leaves the other's chain",
    async run(target) {
      const [a, b] = [await target.space(), await target.space()]
      const [middle, issuer] = [await ed25519.generate(), await ed25519.generate()]
      const both = await delegate({
        issuer: middle,
        audience: issuer,
        capabilities: [
          { can: '*', with: a.did },
          { can: '*', with: b.did },
        ],
        proofs: await Promise.all(
          [a, b].map(({ owner, did }) => grant(owner, middle, { can: '*', with: did }))
        ),
      })
      const capability = { can: 'ucan/revoke', with: b.did, nb: { ucan: both.cid } }
      assertOk(await b.invoke('ucan/revoke', {}, { issuer: b.owner, proofs: [both], capability }))
      assertUnauthorized(await b.invoke('space/info', {}, { issuer, proofs: [both] }), 'Revoked')
      assertOk(await a.invoke('space/info', {}, { issuer, proofs: [both] }))
    },
  },
  {
    requirement: 'REV-2',
    title: 'the audience may give up its delegation, in both dialects',
    async run(target) {
      const { middle, last, toMiddle, toLast, use, revoke } = await chain(target)
      assertOk(await revoke(last, toLast))
      assertUnauthorized(await use(last, toLast), 'Revoked')
      assertOk(await use(middle, toMiddle))

      const { space, add } = await scene(target)
      assertOk(await space.invoke('/ucan/revoke', { revoke: space.proofs[0].cid }, { sub: space.agent.did }))
      assertUnauthorized(await add(), 'Revoked')
    },
  },
  {
    requirement: 'REV-2',
    title: 'neither a later delegate nor a stranger may revoke, and the delegation must be shown',
    async run(target) {
      const { space, last, toMiddle, toLast, use, revoke } = await chain(target)
      for (const revoker of [last, await ed25519.generate()])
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
  {
    requirement: 'REV-4',
    title: 'a delegate who may revoke only one delegation cannot name another beside it',
    async run(target) {
      const { space, middle, last, toMiddle, toLast, use } = await chain(target)
      const issuer = await ed25519.generate()
      const onlyLast = await grant(space.owner, issuer, {
        can: 'ucan/revoke',
        with: space.did,
        nb: { ucan: toLast.cid },
      })
      /** @type {(nb: object) => Promise<any>} */
      const revoke = (nb) => space.invoke('ucan/revoke', nb, { issuer, proofs: [onlyLast, toLast] })
      assertRefused(await revoke({ ucan: toLast.cid, revoke: toMiddle.cid }), 'InvalidArguments')
      assertOk(await revoke({ ucan: toLast.cid }))
      assertUnauthorized(await use(last, toLast), 'Revoked')
      assertOk(await use(middle, toMiddle))
    },
  },
  {
    requirement: 'REV-4',
    title: 'a policy that forbids one name of the argument forbids the other',
    async run(target) {
      const { space, add } = await scene(target)
      const issuer = await EdDSASigner.generate()
      const [spared] = space.proofs
      const pol = [['not', ['==', '.revoke', spared.cid]]]
      const proofs = [await space.grant(space.owner, issuer, { pol })]
      for (const args of [{ revoke: spared.cid }, { ucan: spared.cid }]) {
        const receipt = await space.invoke('/ucan/revoke', args, { issuer, proofs, attached: [spared] })
        assertUnauthorized(receipt, 'MatchError')
      }
      assertOk(await add())
    },
  },
  {
    requirement: 'REV-5',
    title: 'the revocation of an expired delegation succeeds, and is no write',
    async run(target) {
      const { space, middle, revoke } = await chain(target)
      const expired = await grant(space.owner, middle, { can: '*', with: space.did }, { expiration: 1 })
      const receipt = await revoke(space.owner, expired)
      assertOk(receipt)
      assert.equal((await target.fetch(`/receipt/${receipt.ran.link()}`)).status, 404)
    },
  },
]
