import assert from 'node:assert/strict'
import { Receipt } from '@storacha/upload-client'
import * as dagCbor from '@ipld/dag-cbor'
import { Delegation, Message, delegate } from '@ucanto/core'
import { Verifier } from '@ucanto/principal'
import { CAR } from '@ucanto/transport'
import { archive, cbor, index, leaf, pack } from '../content.js'
import { assertOk, assertRefused, assertUnauthorized, blemishes } from '../target.js'

/** @import { Target } from '../target.js' */

/**
 * @param {Target} target
 * @param {any} body
 * @param {string} [type]
 * @returns {Promise<Response>}
 */
const post = (target, body, type = 'application/vnd.ipld.car') =>
  target.fetch('/', { method: 'POST', headers: { 'content-type': type }, body })

/**
 * @param {any[]} invocations
 * @returns {Promise<Buffer>}
 */
const encoded = async (...invocations) =>
  Buffer.from(CAR.request.encode(await Message.build({ invocations: /** @type {any} */ (invocations) })).body)

/** @type {import('./index.js').Case[]} */
export const rpc = [
  {
    requirement: 'RPC-1',
    title: 'receipts are signed by the key in the DID document',
    async run(target) {
      const space = await target.space()
      const key = Verifier.parse(`did:key:${target.document.verificationMethod[0].publicKeyMultibase}`)
      for (const receipt of [await space.invoke('space/info'), await space.invoke('no/such')]) {
        assert.equal(receipt.issuer.did(), target.id.did())
        assert.ok((await receipt.verifySignature(key)).ok)
      }
    },
  },
  {
    requirement: 'RPC-2',
    title: 'each invocation of a batch gets its own receipt, in order',
    async run(target) {
      const space = await target.space()
      const root = leaf().cid
      const receipts = await target.connection.execute(
        space.invocation('upload/add', { root }),
        space.invocation('no/such'),
        space.invocation('upload/get', { root })
      )
      assertOk(receipts[0])
      assertRefused(receipts[1], 'HandlerNotFound')
      assert.equal(`${assertOk(receipts[2]).root}`, `${root}`)
    },
  },
  {
    requirement: 'RPC-3',
    title: 'a body that is no message gets a 4xx',
    async run(target) {
      const good = await encoded((await target.space()).invocation('space/info'))
      const altered = Buffer.from(good)
      altered[altered.indexOf('space/info')] ^= 1
      for (const body of ['', 'text', good.subarray(0, -1), altered, archive(cbor({ other: 1 }), [])]) {
        assert.equal((await post(target, body)).status, 400)
      }
      assert.equal((await post(target, good, 'text/plain')).status, 415)
      assert.equal((await post(target, good)).status, 200)
    },
  },
  {
    requirement: 'RPC-4',
    title: 'a token with two capabilities is no invocation',
    async run(target) {
      const { owner, did } = await target.space()
      const capabilities = /** @type {any} */ (
        ['space/info', 'upload/list'].map((can) => ({ can, with: did }))
      )
      const token = await delegate({ issuer: owner, audience: target.id, capabilities })
      const [receipt] = await target.connection.execute(/** @type {any} */ (token))
      assertRefused(receipt, 'InvalidInvocation')
    },
  },
  {
    requirement: 'RPC-5',
    title: 'a wrong argument is named',
    async run(target) {
      const space = await target.space()
      for (const nb of [{}, { index: 'text' }]) {
        assert.equal(
          assertRefused(await space.invoke('space/index/add', nb), 'InvalidArguments').field,
          'index'
        )
      }
      const blob = { digest: leaf().cid.multihash.bytes, size: -1 }
      assert.equal(
        assertRefused(await space.invoke('space/blob/add', { blob }), 'InvalidArguments').field,
        'blob.size'
      )
    },
  },
  {
    requirement: 'RPC-6',
    title: 'the receipt of a write can be fetched',
    async run(target) {
      const receipt = await (await target.space()).invoke('upload/add', { root: leaf().cid })
      const endpoint = new URL(target.options.receiptsEndpoint)
      const fetched = await Receipt.get(receipt.ran.link(), { endpoint })
      assert.equal(`${fetched.ok?.link()}`, `${receipt.link()}`)
      assert.equal((await target.fetch(`/receipt/${cbor(leaf().cid).cid}`)).status, 404)
    },
  },
  {
    requirement: 'RPC-7',
    title: 'a replayed write returns its receipt, while a refusal and a read run again',
    async run(target) {
      const space = await target.space()
      const root = leaf()
      const shard = pack([root])
      const link = await space.store(index(root, [shard]))
      /** @type {(can: string, nb: object) => Promise<() => Promise<any>>} */
      const repeatable = async (can, nb) => {
        const token = /** @type {any} */ (await space.invocation(can, nb).delegate())
        return async () => (await target.connection.execute(token))[0]
      }
      const add = await repeatable('space/index/add', { index: link })
      const list = await repeatable('space/blob/list', {})
      const allocate = await repeatable('space/blob/add', {
        blob: { digest: shard.digest.bytes, size: shard.bytes.length },
      })

      assertRefused(await add(), 'ShardNotFound')
      assert.equal(assertOk(await list()).size, 1)
      const first = await allocate()
      await space.store(shard.bytes)
      assertOk(await add())
      assert.equal(assertOk(await list()).size, 2)
      // Run again, it would find the blob held and give no address.
      assert.equal(`${(await allocate()).link()}`, `${first.link()}`)

      // The signature does not cover an empty `fct`, so this is the same write under another CID.
      const respelled = cbor({ ...Object(dagCbor.decode(first.ran.bytes)), fct: [] })
      const [proof] = space.config.proofs
      const token = /** @type {any} */ (
        Delegation.create({ root: respelled, blocks: new Map([[`${proof.cid}`, proof.root]]) })
      )
      assert.deepEqual((await target.connection.execute(token))[0].out, first.out)
    },
  },
]

/** @type {import('./index.js').Case} */
export const formOfRefusals = {
  requirement: 'RPC-8',
  title: 'every refusal of this run had a message and no stack trace',
  async run(target) {
    const space = await target.space()
    assertRefused(await space.invoke('no/such'), 'HandlerNotFound')
    assertUnauthorized(await space.invoke('space/info', {}, { proofs: [] }), 'InvalidClaim')
    assert.deepEqual([...blemishes], [])
  },
}
