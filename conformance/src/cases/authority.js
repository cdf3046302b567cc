import assert from 'node:assert/strict'
import { generateKeyPairSync, sign, ECDH } from 'node:crypto'
import { Delegation, Signature, UCAN } from '@ucanto/core'
import { Absentee, RSA, ed25519 } from '@ucanto/principal'
import { base58btc } from 'multiformats/bases/base58'
import { RAW, block, carLink, index, leaf, storedDag } from '../content.js'
import { assertOk, assertRefused, grant } from '../target.js'

/** @import { Target } from '../target.js' */

const now = () => Math.floor(Date.now() / 1000)

/** @returns {any} a ucanto signer with a new P-256 key, which ucanto does not supply */
function p256() {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const point = publicKey.export({ type: 'spki', format: 'der' }).subarray(-65)
  const compressed = /** @type {Buffer} */ (
    ECDH.convertKey(point, 'prime256v1', undefined, undefined, 'compressed')
  )
  return {
    did: () => `did:key:${base58btc.encode(Uint8Array.of(0x80, 0x24, ...compressed))}`,
    signatureAlgorithm: 'ES256',
    signatureCode: Signature.ES256,
    sign: (/** @type {Uint8Array} */ payload) =>
      Signature.create(
        Signature.ES256,
        sign('sha256', payload, { key: privateKey, dsaEncoding: 'ieee-p1363' })
      ),
  }
}

/**
 * @param {any} claimed
 * @param {any} actual
 * @returns {any} a signer that gives one DID and signs with the key of another
 */
const forger = (claimed, actual) => ({
  did: () => claimed.did(),
  signatureAlgorithm: actual.signatureAlgorithm,
  signatureCode: actual.signatureCode,
  sign: (/** @type {Uint8Array} */ payload) => actual.sign(payload),
})

/**
 * A space with a true index stored, so that only authority decides whether adding it succeeds.
 *
 * @param {Target} target
 */
async function scene(target) {
  const space = await target.space()
  const { root, shards } = await storedDag(space)
  const link = await space.store(index(root, shards))
  return {
    space,
    link,
    /** @type {(capability: object, fields?: object) => Promise<any>} */
    proof: (capability, fields) =>
      grant(space.owner, space.agent, { can: '*', with: space.did, ...capability }, fields),
    /** @type {(proofs: unknown[], overrides?: object) => Promise<any>} */
    add: (proofs, overrides) => space.invoke('space/index/add', { index: link }, { proofs, ...overrides }),
  }
}

/** @type {[string, () => any][]} */
const KEY_KINDS = [
  ['Ed25519', ed25519.generate],
  ['RSA', () => RSA.generate()],
  ['P-256', p256],
]

/** @type {import('./index.js').Case[]} */
export const authority = [
  ...KEY_KINDS.map(([kind, generate]) => ({
    requirement: 'AUTH-1',
    title: `${kind} signatures are checked, on invocations and on proofs`,
    async run(/** @type {Target} */ target) {
      const { space, add } = await scene(target)
      const [holder, stranger] = [await generate(), await generate()]
      const capability = { can: '*', with: space.did }
      const proofs = [await grant(space.owner, holder, capability)]
      assertRefused(await add(proofs, { issuer: forger(holder, stranger) }), 'Unauthorized')
      assertRefused(
        await add([await grant(forger(holder, stranger), space.agent, capability, { proofs })]),
        'Unauthorized'
      )
      assertOk(await add(proofs, { issuer: holder }))
      assertOk(await add([await grant(holder, space.agent, capability, { proofs })]))
    },
  })),
  {
    requirement: 'AUTH-1',
    title: 'facts of every kind are covered as JavaScript writes them',
    async run(target) {
      const { add, proof, link } = await scene(target)
      const numbers = [0.5, 1e21, 1.5e-7, -3, 2 ** 53, 2n ** 63n]
      const facts = [
        {
          '～': numbers,
          '😀': 'a"\\\n\u0001\u007f\u2028é',
          b: Uint8Array.of(255),
          aa: [link, null, true, {}],
        },
      ]
      assertOk(await add([await proof({}, { facts })], { facts, notBefore: now() - 60 }))
    },
  },
  {
    requirement: 'AUTH-1',
    title: 'a proof may be a JWT',
    async run(target) {
      const { add, proof } = await scene(target)
      const root = block(RAW, Buffer.from(UCAN.format((await proof({})).data)))
      assertOk(await add([Delegation.create({ root })]))
    },
  },
  {
    requirement: 'AUTH-2',
    title: 'an invocation for another audience is refused',
    async run(target) {
      const { add, proof } = await scene(target)
      assertRefused(await add([await proof({})], { audience: await ed25519.generate() }), 'InvalidAudience')
    },
  },
  {
    requirement: 'AUTH-3',
    title: 'expired and early tokens are void',
    async run(target) {
      const { add, proof } = await scene(target)
      for (const time of [{ expiration: now() - 60 }, { notBefore: now() + 600, expiration: now() + 900 }]) {
        assertRefused(await add([await proof({})], time), 'Unauthorized')
        assertRefused(await add([await proof({}, time)]), 'Unauthorized')
      }
    },
  },
  {
    requirement: 'AUTH-4',
    title: 'the chain must be unbroken from the space to the issuer',
    async run(target) {
      const { space, add, proof } = await scene(target)
      const capability = { can: '*', with: space.did }
      const stranger = await ed25519.generate()
      const account = Absentee.from({ id: 'did:mailto:example.com:alice' })
      const toAccount = [await grant(space.owner, account, capability)]
      const broken = [
        await grant(stranger, space.agent, capability),
        await grant(space.owner, stranger, capability),
        await proof({ with: stranger.did() }),
        await grant(/** @type {any} */ (account), space.agent, capability, { proofs: toAccount }),
        (await proof({ can: 'space/*' })).cid,
      ]
      for (const proofs of [[], ...broken.map((one) => [one])])
        assertRefused(await add(proofs), 'Unauthorized')
      assertOk(await add([...broken, await proof({})]))
      assertOk(await add([], { issuer: space.owner }))
    },
  },
  {
    requirement: 'AUTH-5',
    title: 'wildcards grant what is under them, and no link widens its proof',
    async run(target) {
      const { space, add, proof } = await scene(target)
      for (const can of ['*', 'space/*', 'space/index/*', 'space/index/add']) {
        assertOk(await add([await proof({ can })]))
        assertOk(await add([await proof({ can, with: 'ucan:*' })]))
      }
      for (const can of ['space/blob/*', 'index/add', 'space/index', 'upload/*']) {
        assertRefused(await add([await proof({ can })]), 'Unauthorized')
      }
      const issuer = await ed25519.generate()
      const proofs = [await proof({ can: 'space/blob/*' })]
      const widened = await grant(space.agent, issuer, { can: '*', with: 'ucan:*' }, { proofs })
      assertRefused(await add([widened], { issuer }), 'Unauthorized')
    },
  },
  {
    requirement: 'AUTH-5',
    title: 'either name of space/blob/get grants the other, with its caveats',
    async run(target) {
      const { space, proof, link } = await scene(target)
      const nb = { digest: link.multihash.bytes }
      const names = ['space/blob/get', 'space/blob/get/0/1']
      for (const [can, invoked] of [names, [names[1], names[0]]]) {
        const proofs = [await proof({ can, nb })]
        assertOk(await space.invoke(invoked, nb, { proofs }))
        assertRefused(
          await space.invoke(invoked, { digest: leaf().cid.multihash.bytes }, { proofs }),
          'Unauthorized'
        )
      }
    },
  },
  {
    requirement: 'AUTH-6',
    title: 'caveats bind, under wildcards too',
    async run(target) {
      const { space, add, proof, link } = await scene(target)
      for (const can of ['*', 'space/index/add']) {
        assertRefused(await add([await proof({ can, nb: { index: carLink(leaf().bytes) } })]), 'Unauthorized')
        assertOk(await add([await proof({ can, nb: { index: link } })]))
      }
      const digest = leaf().cid.multihash.bytes
      const proofs = [await proof({ can: 'space/blob/add', nb: { blob: { digest, size: 64 } } })]
      assertRefused(
        await space.invoke('space/blob/add', { blob: { digest, size: 65 } }, { proofs }),
        'Unauthorized'
      )
      assertOk(await space.invoke('space/blob/add', { blob: { digest, size: 63 } }, { proofs }))
    },
  },
  {
    requirement: 'AUTH-7',
    title: 'a refusal says what was needed and what the proofs grant',
    async run(target) {
      const { space, add, proof } = await scene(target)
      const { message } = assertRefused(await add([await proof({ can: 'blob/add' })]), 'Unauthorized')
      for (const part of ['space/index/add', space.did, 'blob/add'])
        assert.ok(message.includes(part), message)
    },
  },
]
