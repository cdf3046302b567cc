/** Reads an advertisement chain as an indexer would, checking every hash and signature. */

import assert from 'node:assert/strict'
import { createPublicKey, verify } from 'node:crypto'
import * as dagCbor from '@ipld/dag-cbor'
import * as dagJson from '@ipld/dag-json'
import { base58btc } from 'multiformats/bases/base58'
import { sha256 } from './content.js'
import { assertSameBytes } from './target.js'

/** @import { Target } from './target.js' */

export const AD_SIGNATURE = Buffer.from('/indexer/ingest/adSignature')

/**
 * @param {Target} target
 * @returns {Promise<any>} the signed head, or nothing for an empty chain
 */
export async function signedHead(target) {
  const response = await target.fetch('/ipni/v1/ad/head')
  if (response.status === 204) return undefined
  assert.equal(response.status, 200)
  const signed = /** @type {any} */ (dagJson.decode(await response.arrayBuffer()))
  assertSigned(signed.pubkey, Buffer.concat([signed.head.bytes, Buffer.from(signed.topic ?? '')]), signed.sig)
  return signed
}

/**
 * @param {Target} target
 * @returns {Promise<string | undefined>}
 */
export const headCid = async (target) => (await signedHead(target))?.head.toString()

/**
 * Runs `action`, and returns the advertisements that appeared meanwhile, oldest first.
 *
 * @param {Target} target
 * @param {() => Promise<unknown>} action
 * @returns {Promise<{ cid: any, ad: any, entries: Uint8Array[] }[]>}
 */
export async function advertisedDuring(target, action) {
  const before = await headCid(target)
  await action()
  const signed = await signedHead(target)
  const found = []
  let cid = signed?.head
  while (cid?.toString() !== before) {
    assert.ok(cid, 'the earlier head is no longer on the chain')
    const ad = await chainBlock(target, cid)
    assertAdSigned(ad, signed.pubkey)
    const entries = []
    for (let next = ad.Entries; next && next.code !== 0x55;) {
      const chunk = await chainBlock(target, next)
      for (const entry of chunk.Entries) entries.push(entry)
      next = chunk.Next
    }
    found.unshift({ cid, ad, entries })
    cid = ad.PreviousID
  }
  return found
}

/**
 * @param {Uint8Array} key a libp2p public key
 * @returns {string}
 */
export const peerId = (key) => base58btc.baseEncode(Uint8Array.of(0, key.length, ...key))

/**
 * @param {string} multiaddr
 * @returns {string} the base URL that it names
 */
export function urlOf(multiaddr) {
  const form = /^\/(ip4|ip6|dns[46]?)\/([^/]+)\/tcp\/(\d+)\/(https?|tls\/http)(?:\/http-path\/(.+))?$/
  const [, kind, host, port, scheme, path] =
    form.exec(multiaddr) ?? assert.fail(`no HTTP address with a port: ${multiaddr}`)
  const prefix = path ? `/${decodeURIComponent(path)}` : ''
  return `${scheme === 'http' ? 'http' : 'https'}://${kind === 'ip6' ? `[${host}]` : host}:${port}${prefix}`
}

/**
 * @param {Target} target
 * @param {any} cid
 * @returns {Promise<any>}
 */
async function chainBlock(target, cid) {
  const response = await target.fetch(`/ipni/v1/ad/${cid}`)
  assert.equal(response.status, 200, `chain block ${cid}`)
  const bytes = new Uint8Array(await response.arrayBuffer())
  assertSameBytes(sha256(bytes).bytes, cid.multihash.bytes)
  return (cid.code === dagJson.code ? dagJson : dagCbor).decode(bytes)
}

/**
 * @param {any} ad
 * @param {Uint8Array} key
 * @returns {void}
 */
function assertAdSigned(ad, key) {
  assert.equal(ad.Provider, peerId(key))
  // The signature is the envelope's last field.
  assertSigned(key, signedMessage(signedPayload(ad)), ad.Signature.slice(-64))
}

/**
 * @param {any} ad
 * @returns {Uint8Array} the multihash of the fields that its signature covers
 */
export function signedPayload(ad) {
  const covered = [
    ad.PreviousID?.bytes ?? '',
    ad.Entries.bytes,
    ad.Provider,
    ...ad.Addresses,
    ad.Metadata,
    [Number(ad.IsRm)],
  ]
  return sha256(Buffer.concat(covered.map((part) => Buffer.from(part)))).bytes
}

/**
 * @param {Uint8Array} payload
 * @returns {Uint8Array} what the key signs
 */
export function signedMessage(payload) {
  const parts = [Buffer.from('indexer'), AD_SIGNATURE, payload]
  return Buffer.concat(parts.flatMap((part) => [Uint8Array.of(part.length), part]))
}

/**
 * @param {Uint8Array} key a libp2p Ed25519 public key
 * @param {Uint8Array} message
 * @param {Uint8Array} signature
 * @returns {void}
 */
function assertSigned(key, message, signature) {
  const x = Buffer.from(key.slice(-32)).toString('base64url')
  const publicKey = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' })
  assert.ok(verify(null, message, publicKey, signature), 'the signature does not hold')
}
