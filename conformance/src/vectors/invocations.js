import { Message, delegate } from '@ucanto/core'
import { ed25519 } from '@ucanto/principal'
import { CAR } from '@ucanto/transport'
import { EdDSASigner } from 'iso-signatures/signers/eddsa.js'
import { carLink } from '../content.js'
import { CONTENT_TYPE, container, sign } from '../v1.js'

const NOW = 1_800_000_000
const [SERVICE, SPACE, AGENT, STRANGER] = [1, 2, 3, 4]
const [INDEX, OTHER_INDEX] = ['index', 'other'].map((text) => carLink(Buffer.from(text)))

/**
 * How one delegation, and the add that rests on it, differ from the plain ones.
 *
 * @typedef {{ issuer?: number, holder?: number, audience?: number, can?: string, expires?: number, starts?: number, only?: unknown }} Twist
 */

/** @type {[string, Twist, boolean][]} */
const TABLE = [
  ['a delegation of the ability', {}, true],
  ['a wildcard above it', { can: 'space/*' }, true],
  ['another ability', { can: 'space/blob/add' }, false],
  ['a delegation by a stranger', { issuer: STRANGER }, false],
  ['a delegation to someone else', { holder: STRANGER }, false],
  ['an add addressed to another service', { audience: STRANGER }, false],
  ['a delegation that ends in a second', { expires: NOW + 1 }, true],
  // Past the minute of clock drift that 1.0 allows.
  ['a delegation that has ended', { expires: NOW - 61 }, false],
  ['a delegation that has not started', { starts: NOW + 61 }, false],
  ['a delegation for this index alone', { only: INDEX }, true],
  ['a delegation for another index', { only: OTHER_INDEX }, false],
]

const key = (/** @type {number} */ seed) => ed25519.derive(new Uint8Array(32).fill(seed))

/** @returns {Promise<object[]>} */
export async function invocations() {
  const made = []
  for (const [contentType, encode] of /** @type {const} */ ([
    [CAR.contentType, v09],
    [CONTENT_TYPE, v1],
  ])) {
    for (const [title, twist, authorised] of TABLE) {
      const defaults = { issuer: SPACE, holder: AGENT, audience: SERVICE, can: 'space/index/add' }
      const message = await encode({ ...defaults, ...twist })
      made.push({ title, service: (await key(SERVICE)).did(), time: NOW, contentType, message, authorised })
    }
  }
  return made
}

/**
 * @param {any} terms a {@link Twist} with its defaults
 * @returns {Promise<Uint8Array>}
 */
async function v09({ issuer, holder, audience, can, expires, starts, only }) {
  const space = (await key(SPACE)).did()
  const proof = await delegate({
    issuer: await key(issuer),
    audience: await key(holder),
    capabilities: [{ can, with: space, nb: only ? { index: only } : {} }],
    expiration: expires ?? Infinity,
    notBefore: starts,
  })
  const add = await delegate({
    issuer: await key(AGENT),
    audience: await key(audience),
    capabilities: [{ can: 'space/index/add', with: space, nb: { index: INDEX } }],
    expiration: Infinity,
    proofs: [proof],
  })
  return CAR.request.encode(await Message.build({ invocations: [add] })).body
}

/**
 * @param {any} terms a {@link Twist} with its defaults
 * @returns {Promise<Uint8Array>}
 */
async function v1({ issuer, holder, audience, can, expires, starts, only }) {
  const signer = (/** @type {number} */ seed) => EdDSASigner.generate(new Uint8Array(32).fill(seed))
  const shared = { sub: (await key(SPACE)).did(), nonce: new Uint8Array(12) }
  const proof = await sign('dlg', await signer(issuer), {
    ...shared,
    aud: (await key(holder)).did(),
    cmd: `/${can.replace('/*', '')}`,
    pol: only ? [['==', '.index', only]] : [],
    exp: expires ?? null,
    ...(starts && { nbf: starts }),
  })
  const add = await sign('inv', await signer(AGENT), {
    ...shared,
    aud: (await key(audience)).did(),
    cmd: '/space/index/add',
    args: { index: INDEX },
    prf: [proof.cid],
  })
  return container([add, proof])
}
