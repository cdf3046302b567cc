/** A UCAN 1.0 client made of iso-ucan, which signs every token and verifies every receipt. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { gunzipSync, gzipSync } from 'node:zlib'
import * as dagCbor from '@ipld/dag-cbor'
import { EdDSASigner } from 'iso-signatures/signers/eddsa.js'
import { verifier as eddsa } from 'iso-signatures/verifiers/eddsa.js'
import { Resolver } from 'iso-signatures/verifiers/resolver.js'
import * as Envelope from 'iso-ucan/envelope'
import { block, carLink, cbor, sha256 } from './content.js'
import { assertOk } from './target.js'

/** @import { Block } from './content.js' */
/** @import { Target } from './target.js' */

// iso-ucan's `Invocation` refuses links in arguments, which every receipt has. This is the check
// that it would make, from a module that the package does not export.
const { verifySignature } = await import(new URL('utils.js', import.meta.resolve('iso-ucan/envelope')).href)

export const CONTENT_TYPE = 'application/vnd.ipld.dag-cbor'

/** @type {Record<string, { base?: BufferEncoding, gzip?: boolean }>} by header byte */
export const SERIALISATIONS = {
  '@': {},
  B: { base: 'base64' },
  C: { base: 'base64url' },
  M: { gzip: true },
  O: { base: 'base64', gzip: true },
  P: { base: 'base64url', gzip: true },
}

/**
 * @param {'dlg' | 'inv'} spec
 * @param {any} signer
 * @param {any} fields
 * @returns {Promise<Block & { task: string }>}
 */
export async function sign(spec, signer, { version, ...fields }) {
  const payload = { iss: signer.did, exp: null, nonce: randomBytes(12), ...fields }
  const bytes = Envelope.encode(await Envelope.sign({ spec, signer, payload, version }))
  const { sub, cmd, args = {}, nonce } = payload
  return { ...block(dagCbor.code, bytes), task: `${cbor({ sub, cmd, args, nonce }).cid}` }
}

/**
 * @param {Block[]} tokens
 * @param {string} [header] none for the bare form
 * @returns {Buffer<ArrayBuffer>}
 */
export function container(tokens, header = '') {
  const { base, gzip } = SERIALISATIONS[header] ?? {}
  const plain = Buffer.from(dagCbor.encode({ 'ctn-v1': tokens.map(({ bytes }) => bytes) }))
  const packed = gzip ? gzipSync(plain) : plain
  return Buffer.concat([Buffer.from(header), base ? Buffer.from(packed.toString(base)) : packed])
}

/**
 * The receipt of `task` in a response, once iso-ucan has verified it.
 *
 * @param {Target} target
 * @param {Response} response
 * @param {string} task
 * @param {string} [header] the serialisation expected
 * @returns {Promise<{ out: any, tokens: any[] }>}
 */
export async function receiptIn(target, response, task, header = '') {
  assert.deepEqual([response.status, response.headers.get('content-type')], [200, CONTENT_TYPE])
  const { base, gzip } = SERIALISATIONS[header] ?? {}
  const body = Buffer.from(await response.arrayBuffer())
  assert.equal(body.subarray(0, header.length).toString(), header)
  const packed = base ? Buffer.from(body.subarray(1).toString(), base) : body.subarray(header.length)
  const listed = /** @type {any} */ (dagCbor.decode(gzip ? gunzipSync(packed) : packed))['ctn-v1']
  /** @type {any[]} */
  const tokens = listed.map((/** @type {Uint8Array} */ envelope) => Envelope.decode({ envelope }))
  const receipt = tokens.find(
    ({ payload }) => payload.cmd === '/ucan/assert/receipt' && `${payload.args.ran}` === task
  )
  assert.ok(receipt, `no receipt for ${task}`)
  assert.equal(receipt.payload.iss, target.id.did())
  // A did:web would be resolved over the network, so the document already fetched stands in.
  const resolver = target.id.did().startsWith('did:web:')
    ? { resolve: async () => ({ didDocument: target.document, didResolutionMetadata: {} }) }
    : undefined
  await verifySignature(receipt, new Resolver(eddsa), /** @type {any} */ (resolver))
  return { out: receipt.payload.args.out, tokens }
}

export class SpaceV1 {
  /**
   * A new space, and an agent to which it delegates everything.
   *
   * @param {Target} target
   * @returns {Promise<SpaceV1>}
   */
  static async create(target) {
    const space = new SpaceV1(target, await EdDSASigner.generate(), await EdDSASigner.generate())
    await target.admitSpace(space.did)
    space.proofs = [await space.grant(space.owner, space.agent)]
    return space
  }

  /**
   * @param {Target} target
   * @param {any} owner
   * @param {any} agent
   */
  constructor(target, owner, agent) {
    this.target = target
    this.owner = owner
    this.agent = agent
    /** @type {string} */
    this.did = owner.did
    /** @type {Block[]} */
    this.proofs = []
  }

  /**
   * @param {any} issuer
   * @param {any} audience
   * @param {object} [fields]
   * @returns {Promise<Block>}
   */
  grant(issuer, audience, fields) {
    return sign('dlg', issuer, { aud: audience.did, sub: this.did, cmd: '/', pol: [], ...fields })
  }

  /**
   * @param {string} cmd
   * @param {object} [args]
   * @param {{ issuer?: any, proofs?: Block[], attached?: Block[], header?: string, [field: string]: unknown }} [options]
   * @returns {Promise<{ out: any, tokens: any[], task: string }>}
   */
  async invoke(
    cmd,
    args = {},
    { issuer = this.agent, proofs = this.proofs, attached = [], header, ...fields } = {}
  ) {
    const prf = proofs.map(({ cid }) => cid)
    const token = await sign('inv', issuer, {
      aud: this.target.id.did(),
      sub: this.did,
      cmd,
      args,
      prf,
      ...fields,
    })
    const body = container([token, ...proofs, ...attached], header)
    const response = await this.target.fetch('/', {
      method: 'POST',
      headers: { 'content-type': CONTENT_TYPE },
      body,
    })
    return { ...(await receiptIn(this.target, response, token.task, header)), task: token.task }
  }

  /**
   * @param {Uint8Array} bytes
   * @returns {Promise<any>} its digest, as a CAR link
   */
  async store(bytes) {
    const blob = { digest: sha256(bytes).bytes, size: bytes.length }
    const { address } = assertOk(await this.invoke('/space/blob/add', { blob }))
    if (address)
      assert.equal((await fetch(address.url, { method: 'PUT', body: Buffer.from(bytes) })).status, 200)
    return carLink(bytes)
  }
}
