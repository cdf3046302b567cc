import assert from 'node:assert/strict'
import { Blob } from '@storacha/upload-client'
import { Receipt, invoke } from '@ucanto/core'
import { ed25519 } from '@ucanto/principal'
import { CAR } from '@ucanto/transport'
import * as Piece from '@web3-storage/data-segment/multihash'
import * as Link from 'multiformats/link'
import { RAW, bodyOf, leaf, sha256 } from '../content.js'
import { assertOk, assertRefused, assertSameBytes } from '../target.js'

/** @import { Space } from '../target.js' */

/**
 * Invokes `space/blob/add`, and takes its effects apart.
 *
 * @param {Space} space
 * @param {Uint8Array} bytes
 * @param {string} [prefix] of the names of the service's tasks
 * @returns {Promise<{ address: any, put: any, accept: any }>}
 */
async function allocate(space, bytes, prefix = '') {
  const receipt = await space.invoke('space/blob/add', {
    blob: { digest: sha256(bytes).bytes, size: bytes.length },
  })
  assertOk(receipt)
  /** @type {(can: string) => any[]} */
  const tasks = (can) => receipt.fx.fork.filter((/** @type {any} */ fork) => fork.capabilities[0].can === can)
  /** @type {(can: string) => any} */
  const task = (can) => tasks(can)[0] ?? assert.fail(`${can} is not forked`)
  const allocated = tasks('ucan/conclude')
    .map(({ capabilities, blocks }) => Receipt.view({ root: capabilities[0].nb.receipt, blocks }))
    .find(({ ran }) => ran.link().equals(task(`${prefix}blob/allocate`).cid))
  assert.ok(allocated, 'the allocation is not concluded')
  return { address: assertOk(allocated).address, put: task('http/put'), accept: task(`${prefix}blob/accept`) }
}

/**
 * @param {{ url: string, headers?: Record<string, string> }} address
 * @param {any} body
 * @returns {Promise<number>} the status
 */
async function upload({ url, headers }, body) {
  const init = { method: 'PUT', headers, body, duplex: 'half' }
  return (await fetch(url, init)).status
}

/**
 * @param {Space} space
 * @param {any} put the `http/put` task
 * @param {any} [issuer] who signs its receipt
 * @returns {Promise<any>}
 */
async function conclude({ agent, target }, put, issuer = ed25519.from(put.facts[0].keys)) {
  const receipt = await Receipt.issue({ issuer, ran: put.cid, result: { ok: {} } })
  const capability = {
    can: /** @type {const} */ ('ucan/conclude'),
    with: agent.did(),
    nb: { receipt: receipt.link() },
  }
  const invocation = invoke({
    issuer: agent,
    audience: target.id,
    capability,
    facts: [{ 0: receipt.link() }],
  })
  invocation.attach(receipt.root)
  return invocation.execute(target.connection)
}

/** @type {import('./index.js').Case[]} */
export const blobs = [
  {
    requirement: 'BLOB-1',
    title: 'the stock client stores a blob and gets a location that serves it',
    async run(target) {
      const space = await target.space()
      const { bytes } = leaf(100_000)
      const { site } = await Blob.add(space.config, sha256(bytes), bytes, target.options)
      const [{ can, nb }] = /** @type {any[]} */ (site.capabilities)
      assert.equal(can, 'assert/location')
      assertSameBytes(nb.content.digest, sha256(bytes).bytes)
      assertSameBytes(new Uint8Array(await (await fetch(nb.location[0])).arrayBuffer()), bytes)
    },
  },
  {
    requirement: 'BLOB-2',
    title: 'only the allocated bytes are taken, and only at the allocated address',
    async run(target) {
      const space = await target.space()
      const { bytes } = leaf()
      const { address, accept } = await allocate(space, bytes)
      const longer = Buffer.concat([bytes, Uint8Array.of(0)])
      const unsized = (/** @type {Uint8Array} */ body) => new Response(Buffer.from(body)).body
      assert.equal(await upload(address, leaf().bytes), 400)
      assert.equal(await upload(address, unsized(bytes.slice(1))), 400)
      assert.equal(await upload(address, longer), 413)
      assert.equal(await upload(address, unsized(longer)), 413)
      assert.equal(await upload({ url: address.url.split('?')[0] }, bytes), 403)
      assertRefused(await space.invoke('space/blob/get/0/1', { digest: sha256(bytes).bytes }), 'BlobNotFound')
      assert.equal((await target.fetch(`/receipt/${accept.cid}`)).status, 404)

      assert.equal(await upload(address, unsized(bytes)), 200)
      assertOk(await space.invoke('space/blob/get/0/1', { digest: sha256(bytes).bytes }))
    },
  },
  {
    requirement: 'BLOB-3',
    title: 'a space sends a blob once, whoever else holds it',
    async run(target) {
      const [holder, other] = [await target.space(), await target.space()]
      const { bytes } = leaf()
      await holder.store(bytes)
      assert.equal((await allocate(holder, bytes)).address, undefined)
      await holder.store(bytes)
      assert.ok((await allocate(other, bytes)).address)
      assert.equal(assertOk(await other.invoke('space/blob/list')).size, 0)
    },
  },
  {
    requirement: 'BLOB-4',
    title: 'a conclusion needs the bytes and the right key',
    async run(target) {
      const space = await target.space()
      const { bytes } = leaf()
      const { address, put } = await allocate(space, bytes)
      assertRefused(await conclude(space, put), 'AllocatedMemoryHadNotBeenWrittenTo')
      await upload(address, bytes)
      assertRefused(await conclude(space, put, space.agent), 'InvalidReceipt')
      assertOk(await conclude(space, put))
    },
  },
  {
    requirement: 'BLOB-5',
    title: 'a blob past the size limit is refused before it is sent',
    async run(target) {
      const digest = leaf().cid.multihash
      const receipt = await (
        await target.space()
      ).invoke('space/blob/add', { blob: { digest: digest.bytes, size: 2 ** 52 } })
      assertRefused(receipt, 'BlobSizeOutsideOfSupportedRange', digest)
    },
  },
  {
    requirement: 'BLOB-6',
    title: 'blobs are listed page by page',
    async run(target) {
      const space = await target.space()
      for (const size of [11, 12, 13]) await space.store(leaf(size).bytes)
      const first = await Blob.list(space.config, { ...target.options, size: 2 })
      const second = await Blob.list(space.config, { ...target.options, size: 2, cursor: first.cursor })
      assert.deepEqual(
        [...first.results, ...second.results].map(({ blob }) => blob.size).sort(),
        [11, 12, 13]
      )
      assert.equal(second.cursor, undefined)
    },
  },
  {
    requirement: 'BLOB-7',
    title: 'only the true piece commitment of a held blob is accepted',
    async run(target) {
      const space = await target.space()
      const { cid: content, bytes } = leaf(70_000)
      const [piece, wrong] = [bytes, bytes.slice(1)].map((payload) => Link.create(RAW, Piece.digest(payload)))
      /** @type {(offered: unknown) => Promise<any>} */
      const offer = (offered) => {
        const capability = { can: 'filecoin/offer', with: space.agent.did(), nb: { content, piece: offered } }
        return space.invoke('filecoin/offer', {}, { capability })
      }
      assertRefused(await offer(piece), 'ContentNotFound')
      await space.store(bytes)
      assertRefused(await offer(wrong), 'InvalidPieceCID')
      assert.equal(`${assertOk(await offer(piece)).piece}`, `${piece}`)
      assertRefused(await offer(wrong), 'InvalidPieceCID')
    },
  },
  {
    requirement: 'BLOB-8',
    title: 'the older names of the tasks give an address, and then a location',
    async run(target) {
      const space = await target.space()
      const { bytes } = leaf()
      for (const isHeld of [false, true]) {
        const { address, put, accept } = await allocate(space, bytes, 'web3.storage/')
        assert.equal(address === undefined, isHeld)
        if (address) {
          assert.equal(await upload(address, bytes), 200)
          assertOk(await conclude(space, put))
        }
        const response = await target.fetch(`/receipt/${accept.cid}`)
        assert.equal(response.status, 200)
        const headers = { 'content-type': CAR.contentType }
        const { receipts } = await CAR.response.decode({ headers, body: await bodyOf(response) })
        /** @type {any} */
        const accepted = receipts.get(/** @type {any} */ (`${accept.cid}`))
        const [claim] = accepted.fx.fork
        assert.equal(`${assertOk(accepted).site}`, `${claim.cid}`)
        assertSameBytes(claim.capabilities[0].nb.content.digest, sha256(bytes).bytes)
      }
    },
  },
]
