import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import * as dagCbor from '@ipld/dag-cbor'
import * as dagJson from '@ipld/dag-json'
import { Signature } from '@ucanto/core'
import { Verifier, ed25519 } from '@ucanto/principal'
import { base64url } from 'multiformats/bases/base64'
import { carLink, index, leaf, pack, sha256 } from '../content.js'
import { assertOk, assertRefused, grant } from '../target.js'

/** @import { Target } from '../target.js' */

/**
 * A new space, and the headers that let their bearer do `can` there.
 *
 * @param {Target} target
 * @param {string} can
 * @returns {Promise<{ did: string, headers: Record<string, string> }>}
 */
export async function bearer(target, can) {
  const { owner, did } = await target.space()
  const secret = randomBytes(16)
  const delegation = await grant(owner, await ed25519.derive(sha256(secret).digest), { can, with: did })
  const archive = /** @type {Uint8Array} */ ((await delegation.archive()).ok)
  return {
    did,
    headers: { 'x-auth-secret': base64url.encode(secret), authorization: base64url.encode(archive) },
  }
}

/**
 * @param {Target} target
 * @param {Record<string, string>} headers
 * @param {unknown[][]} tasks
 * @param {any} [codec]
 * @returns {Promise<any[]>} each receipt's `p`, once its signature is verified
 */
export async function bridged(target, headers, tasks, codec = dagJson) {
  const type = codec === dagJson ? 'application/json' : 'application/cbor'
  const init = {
    method: 'POST',
    headers: { ...headers, 'content-type': type, accept: type },
    body: codec.encode({ tasks }),
  }
  const response = await target.fetch('/bridge', init)
  assert.equal(response.status, 200)
  const key = Verifier.parse(`did:key:${target.document.verificationMethod[0].publicKeyMultibase}`)
  const receipts = codec.decode(new Uint8Array(await response.arrayBuffer()))
  for (const { p, s } of receipts) assert.ok(await key.verify(dagCbor.encode(p), Signature.decode(s)))
  return receipts.map((/** @type {any} */ { p }) => p)
}

/** @type {import('./index.js').Case[]} */
export const bridge = [
  ...[dagJson, dagCbor].map((codec) => ({
    requirement: 'BRIDGE-1',
    title: `blobs are stored and an index added with ${codec.name} alone`,
    async run(/** @type {Target} */ target) {
      const { did, headers } = await bearer(target, 'space/*')
      const root = leaf()
      const blobs = [pack([root]).bytes, index(root, [pack([root])])]
      const adds = blobs.map((bytes) => [
        'space/blob/add',
        did,
        { blob: { digest: sha256(bytes).bytes, size: bytes.length } },
      ])
      for (const [position, receipt] of (await bridged(target, headers, adds, codec)).entries()) {
        await fetch(assertOk(receipt).address.url, { method: 'PUT', body: Buffer.from(blobs[position]) })
      }
      const add = ['space/index/add', did, { index: carLink(blobs[1]) }]
      assert.equal((await bridged(target, headers, [add, add], codec)).map(assertOk).length, 2)
      assert.equal((await target.fetch(`/cid/${root.cid}`)).status, 200)
    },
  })),
  {
    requirement: 'BRIDGE-2',
    title: 'the headers grant only what their delegation does, and only together',
    async run(target) {
      const [{ did, headers }, other] = [await bearer(target, 'upload/list'), await bearer(target, '*')]
      const list = ['upload/list', did, {}]
      const [listed, ...refused] = await bridged(target, headers, [
        list,
        ['space/blob/list', did, {}],
        ['upload/list', other.did, {}],
      ])
      assertOk(listed)
      refused.push(
        ...(await bridged(target, { ...headers, 'x-auth-secret': other.headers['x-auth-secret'] }, [list]))
      )
      for (const receipt of refused) assertRefused(receipt, 'Unauthorized')
      assertOk(
        (await bridged(target, { authorization: `Bearer ${Object.values(headers).join('.')}` }, [list]))[0]
      )
    },
  },
  {
    requirement: 'BRIDGE-3',
    title: 'missing headers get 401, and a body that is no list of tasks 400',
    async run(target) {
      const { headers } = await bearer(target, '*')
      /** @type {(headers: Record<string, string>, body: string) => Promise<number>} */
      const status = async (headers, body) =>
        (await target.fetch('/bridge', { method: 'POST', headers, body })).status
      assert.equal(await status({}, '{"tasks":[]}'), 401)
      assert.equal(await status({ ...headers, authorization: 'uAAAA' }, '{"tasks":[]}'), 401)
      for (const body of [
        '',
        '{}',
        '{"tasks":[["upload/list"]]}',
        '{"tasks":[["a/b","c",{"d":{"/":"e"}}]]}',
        '['.repeat(9999),
      ]) {
        assert.equal(await status(headers, body), 400)
      }
    },
  },
]
