/** The service under test, reached only through its URL. */

import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import * as Client from '@ucanto/client'
import { DID, delegate, invoke } from '@ucanto/core'
import { ed25519 } from '@ucanto/principal'
import { CAR, HTTP } from '@ucanto/transport'
import { Blob } from '@storacha/upload-client'
import { carLink, sha256 } from './content.js'

/** @import * as API from '@ucanto/interface' */

/**
 * What ucanto returns. Its shape is what the cases test, so it is not assumed here.
 *
 * @typedef {any} Receipt
 */

/**
 * Faults in the form of the refusals seen so far. One case reports them, so that they do not hide
 * what every other case is about.
 *
 * @type {Set<string>}
 */
export const blemishes = new Set()

export class Target {
  /**
   * @param {string} url
   * @param {string} [admit] a program that admits the space named by its argument
   * @returns {Promise<Target>}
   */
  static async connect(url, admit) {
    const base = url.replace(/\/+$/, '')
    const response = await fetch(`${base}/.well-known/did.json`).catch((cause) => {
      throw new Error(`no service answers at ${base}`, { cause })
    })
    assert.equal(response.status, 200, `${base} serves no DID document`)
    const target = new Target(base, await response.json(), admit)
    target.hasChain = (await target.fetch('/ipni/v1/ad/head', { method: 'HEAD' })).status !== 404
    return target
  }

  /**
   * @param {string} url
   * @param {any} document the service's DID document
   * @param {string} [admit]
   */
  constructor(url, document, admit) {
    this.url = url
    this.document = document
    this.admit = admit
    /** The index profile looks at the chain only if the service is a publisher too. */
    this.hasChain = true
    this.id = DID.parse(document.id)
    /** @type {API.ConnectionView<any>} */
    this.connection = Client.connect({
      id: this.id,
      codec: CAR.outbound,
      channel: HTTP.open({ url: new URL(`${url}/`), method: 'POST' }),
    })
    /** The options that point the stock client here, and never at its public default. */
    this.options = { connection: this.connection, receiptsEndpoint: `${url}/receipt/`, retries: 0 }
  }

  /**
   * @param {string} path
   * @param {RequestInit} [init]
   * @returns {Promise<Response>}
   */
  fetch(path, init) {
    return fetch(`${this.url}${path}`, init)
  }

  /**
   * @param {string} did
   * @returns {Promise<void>}
   */
  async admitSpace(did) {
    if (this.admit) await promisify(execFile)(this.admit, [did])
  }

  /**
   * A new space, and an agent to which it delegates everything.
   *
   * @param {API.Signer} [agent]
   * @returns {Promise<Space>}
   */
  async space(agent) {
    const owner = await ed25519.generate()
    await this.admitSpace(owner.did())
    agent ??= await ed25519.generate()
    return new Space(this, owner, agent, [await grant(owner, agent, { can: '*', with: owner.did() })])
  }
}

export class Space {
  /**
   * @param {Target} target
   * @param {API.Signer} owner
   * @param {API.Signer} agent
   * @param {API.Delegation[]} proofs
   */
  constructor(target, owner, agent, proofs) {
    this.target = target
    this.owner = owner
    this.agent = agent
    this.did = owner.did()
    /** @type {any} the stock client's first argument */
    this.config = { issuer: agent, with: this.did, proofs, audience: target.id }
  }

  /**
   * @param {string} can
   * @param {object} [nb]
   * @param {object} [overrides] fields of the invocation to replace
   * @returns {API.IssuedInvocationView<any>}
   */
  invocation(can, nb = {}, overrides = {}) {
    const capability = { can, with: this.did, nb }
    return invoke({ ...this.config, capability, nonce: crypto.randomUUID(), ...overrides })
  }

  /**
   * @param {string} can
   * @param {object} [nb]
   * @param {object} [overrides]
   * @returns {Promise<Receipt>}
   */
  async invoke(can, nb, overrides) {
    return this.invocation(can, nb, overrides).execute(this.target.connection)
  }

  /**
   * Stores a blob with the stock client.
   *
   * @param {Uint8Array} bytes
   * @returns {Promise<API.Link>} its digest, as a CAR link
   */
  async store(bytes) {
    await Blob.add(this.config, sha256(bytes), bytes, this.target.options)
    return carLink(bytes)
  }

  /**
   * Stores an index CAR and adds it.
   *
   * @param {Uint8Array} archive
   * @param {object} [nb] more arguments
   * @returns {Promise<Receipt>}
   */
  async addIndex(archive, nb = {}) {
    return this.invoke('space/index/add', { index: await this.store(archive), ...nb })
  }
}

/**
 * @param {API.Signer} issuer
 * @param {API.Principal} audience
 * @param {any} capability
 * @param {object} [fields] other fields of the delegation
 * @returns {Promise<API.Delegation>}
 */
export function grant(issuer, audience, capability, fields = {}) {
  return delegate({ issuer, audience, capabilities: [capability], expiration: Infinity, ...fields })
}

/**
 * @param {Receipt} receipt
 * @returns {any} its value
 */
export function assertOk(receipt) {
  assert.ok(receipt.out.ok, `refused: ${receipt.out.error?.name}: ${receipt.out.error?.message}`)
  return receipt.out.ok
}

/**
 * @param {Receipt} receipt
 * @param {string} name
 * @param {{ bytes: Uint8Array }} [digest] the digest that it must blame
 * @returns {any} its error
 */
export function assertRefused(receipt, name, digest) {
  const { error } = receipt.out
  assert.ok(error, `accepted, but must be refused as ${name}`)
  assert.equal(error.name, name, `refused as ${error.name}, not ${name}: ${error.message}`)
  if (!error.message) blemishes.add(`${name} has no message`)
  if (error.stack) blemishes.add(`${name} shows a stack trace`)
  if (digest) assertSameBytes(error.digest, digest.bytes)
  return error
}

/**
 * @param {Receipt} receipt
 * @param {string} reason
 * @returns {void}
 */
export function assertUnauthorized(receipt, reason) {
  const error = assertRefused(receipt, 'Unauthorized')
  if (error.reason) assert.equal(error.reason, reason, error.message)
  else blemishes.add('Unauthorized has no reason')
}

/**
 * @param {Uint8Array} actual
 * @param {Uint8Array} expected
 * @returns {void}
 */
export function assertSameBytes(actual, expected) {
  assert.ok(actual && Buffer.compare(actual, expected) === 0, 'the bytes differ')
}
