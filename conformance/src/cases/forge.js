import assert from 'node:assert/strict'
import { EdDSASigner } from 'iso-signatures/signers/eddsa.js'
import { archive, carLink, cbor, index, leaf, pack, sha256 } from '../content.js'
import { assertOk, assertRefused, assertSameBytes, assertUnauthorized } from '../target.js'
import { SpaceV1, receiptIn, sign } from '../v1.js'

/** @import { Block, Shard } from '../content.js' */
/** @import { Target } from '../target.js' */

/** @type {(bytes: Uint8Array) => { digest: Uint8Array, size: number }} */
const blobOf = (bytes) => ({ digest: sha256(bytes).bytes, size: bytes.length })

/** @type {(tokens: any[], task: unknown) => any} */
const invocationOf = (tokens, task) =>
  tokens
    .map(({ payload }) => payload)
    .find(({ sub, cmd, args, nonce }) => `${cbor({ sub, cmd, args, nonce }).cid}` === `${task}`)

/** @type {(tokens: any[], task: unknown) => any} */
const outcomeOf = (tokens, task) =>
  tokens.find(({ payload }) => `${payload.args.ran}` === `${task}`)?.payload.args.out

/** @type {(target: Target, block: Block) => Promise<boolean>} */
const isServed = async (target, { cid }) => (await target.fetch(`/ipfs/${cid}?format=raw`)).status === 200

/** @type {(put: unknown, putter: EdDSASigner) => Promise<Block>} */
const receiptOf = (put, putter) =>
  sign('inv', putter, {
    sub: putter.did,
    cmd: '/ucan/assert/receipt',
    args: { ran: put, out: { ok: {} } },
    prf: [],
  })

/**
 * Invokes `/blob/add`, and walks its answer as Forge's clients do.
 *
 * @param {SpaceV1} space
 * @param {Uint8Array} bytes
 */
async function begin(space, bytes) {
  const added = await space.invoke('/blob/add', { blob: blobOf(bytes) })
  const { tokens } = added
  const accept = assertOk(added).site['await/ok']
  const put = invocationOf(tokens, accept).args._put['await/ok']
  const { args, meta } = invocationOf(tokens, put)
  const { address } = outcomeOf(tokens, args.destination['await/ok']).ok
  const key = meta.keys.keys[meta.keys.id]
  assertSameBytes(key, Uint8Array.of(0x80, 0x26, ...sha256(bytes).digest))
  const putter = await EdDSASigner.generate(key.slice(2))
  const receipt = await receiptOf(put, putter)
  const send = async () => (await fetch(address.url, { method: 'PUT', body: Buffer.from(bytes) })).status
  return { added, accept, put, address, putter, receipt, send }
}

/**
 * @param {Shard} shard
 * @param {(first: number, last: number) => unknown[]} [range] what follows each slice's digest
 * @returns {Uint8Array}
 */
export function rootless({ digest, slices }, range = (first, last) => [[first, last]]) {
  const rows = slices.map((slice) => {
    const first = Number(slice.offset)
    return [slice.digest.bytes, ...range(first, first + Number(slice.length) - 1)]
  })
  const list = cbor([digest.bytes, rows])
  return archive(cbor({ 'index/sharded/dag@0.1': { shards: [list.cid] } }), [list])
}

/**
 * Stores `blocks` in one shard, and adds a rootless index of it.
 *
 * @param {SpaceV1} space
 * @param {Block[]} blocks
 */
async function publish(space, blocks) {
  const shard = pack(blocks)
  await space.store(shard.bytes)
  const link = await space.store(rootless(shard))
  assert.deepEqual(assertOk(await space.invoke('/index/add', { index: link })), {})
  return { shard, link }
}

/** @type {import('./index.js').Case[]} */
export const forge = [
  {
    requirement: 'FORGE-1',
    title: 'a blob is allocated, put and accepted, and then needs no second put',
    async run(target) {
      const space = await SpaceV1.create(target)
      const { bytes } = leaf()
      const { accept, send } = await begin(space, bytes)
      assert.equal((await target.fetch(`/receipt/${accept}`)).status, 404)
      assert.equal(await send(), 200)
      const { out, tokens } = await receiptIn(target, await target.fetch(`/receipt/${accept}`), `${accept}`)
      assert.equal(invocationOf(tokens, out.ok.pdp['await/ok']).cmd, '/pdp/accept')
      const { args } = tokens.find(({ payload }) => payload.cmd === '/assert/location').payload
      assert.deepEqual([args.space, args.range], [space.did, { start: 0, end: bytes.length - 1 }])
      assertSameBytes(args.content, sha256(bytes).bytes)

      const again = await begin(space, bytes)
      assert.deepEqual([again.address, outcomeOf(again.added.tokens, again.put)], [undefined, { ok: {} }])
    },
  },
  {
    requirement: 'FORGE-2',
    title: 'a client that names no digest is told to hash first',
    async run(target) {
      const space = await SpaceV1.create(target)
      const blob = { digestCode: 0x12, size: 64 }
      assertRefused(await space.invoke('/blob/add', { blob }), 'UnsupportedDigestCode')
    },
  },
  {
    requirement: 'FORGE-3',
    title: 'many puts are concluded together, and their acceptances come in the answer',
    async run(target) {
      const space = await SpaceV1.create(target)
      const uploads = [await begin(space, leaf().bytes), await begin(space, leaf().bytes)]
      const attached = uploads.map(({ receipt }) => receipt)
      const conclude = () =>
        space.invoke('/ucan/conclude', { receipts: attached.map(({ cid }) => cid) }, { attached })
      await uploads[0].send()
      assertRefused(await conclude(), 'AllocatedMemoryHadNotBeenWrittenTo')
      assert.equal((await target.fetch(`/receipt/${uploads[0].put}`)).status, 404)
      await uploads[1].send()
      const concluded = await conclude()
      assert.deepEqual(assertOk(concluded), {})
      for (const { accept } of uploads) assert.ok(outcomeOf(concluded.tokens, accept).ok.site)

      const concludeForeign = async (/** @type {EdDSASigner} */ putter) => {
        const receipt = await receiptOf(cbor({ madeBy: 'another service' }).cid, putter)
        return space.invoke('/ucan/conclude', { receipts: [receipt.cid] }, { attached: [receipt] })
      }
      assertOk(await concludeForeign(uploads[0].putter))
      assertRefused(await concludeForeign(await EdDSASigner.generate()), 'ReferencedInvocationNotFound')
    },
  },
  {
    requirement: 'FORGE-4',
    title: 'blobs are listed with times in seconds, and a removal withdraws their index',
    async run(target) {
      const space = await SpaceV1.create(target)
      const block = leaf()
      const { shard } = await publish(space, [block])
      const { results } = assertOk(await space.invoke('/blob/list'))
      assert.deepEqual(
        results.map((/** @type {any} */ { insertedAt }) => Number.isInteger(insertedAt)),
        [true, true]
      )
      for (const digest of [shard.digest.bytes, leaf().cid.multihash.bytes])
        assert.deepEqual(assertOk(await space.invoke('/blob/remove', { digest })), {})
      assert.equal(assertOk(await space.invoke('/blob/list')).results.length, 1)
      assert.equal(await isServed(target, block), false)
    },
  },
  {
    requirement: 'FORGE-5',
    title: 'an abort closes the address, unless the bytes have arrived',
    async run(target) {
      const space = await SpaceV1.create(target)
      const { bytes, cid } = leaf()
      /** @type {(cause: unknown) => Promise<any>} */
      const abort = (cause) => space.invoke('/blob/abort', { digest: sha256(bytes).bytes, cause })
      /** @type {(upload: any) => unknown} */
      const causeOf = ({ added }) =>
        added.tokens.find((/** @type {any} */ { payload }) => payload.cmd === '/blob/allocate').payload.args
          .cause
      const first = await begin(space, bytes)
      assertRefused(await abort(cid), 'MissingCause')
      assertOk(await abort(causeOf(first)))
      assert.equal(await first.send(), 403)
      const second = await begin(space, bytes)
      assert.equal(await second.send(), 200)
      assertRefused(await abort(causeOf(second)), 'BlobAccepted')
    },
  },
  {
    requirement: 'FORGE-6',
    title: 'a command and its namesake under /space grant nothing of each other',
    async run(target) {
      const space = await SpaceV1.create(target)
      const blob = blobOf(leaf().bytes)
      for (const [cmd, other] of [
        ['/blob/add', '/space/blob/add'],
        ['/space/blob/add', '/blob/add'],
      ]) {
        const proofs = [await space.grant(space.owner, space.agent, { cmd })]
        assertOk(await space.invoke(cmd, { blob }, { proofs }))
        assertUnauthorized(await space.invoke(other, { blob }, { proofs }), 'InvalidClaim')
      }
      assertRefused(await (await target.space()).invoke('blob/add', { blob }), 'HandlerNotFound')
    },
  },
  {
    requirement: 'FORGE-7',
    title: 'a range ends at its last byte, and has no other form',
    async run(target) {
      const space = await SpaceV1.create(target)
      const block = leaf()
      const shard = pack([block])
      await space.store(shard.bytes)
      /** @type {(range?: (first: number, last: number) => unknown[]) => Promise<any>} */
      const add = async (range) =>
        space.invoke('/index/add', { index: await space.store(rootless(shard, range)) })
      for (const slip of [-1, 1])
        assertRefused(
          await add((first, last) => [[first, last + slip]]),
          'SliceNotFound',
          block.cid.multihash
        )
      assertRefused(await add((first, last) => [[last, first]]), 'DecodeFailure')
      assertRefused(await add((first, last) => [first, last]), 'DecodeFailure')
      assert.equal(await isServed(target, block), false)
      assertOk(await add())
      assert.equal(await isServed(target, block), true)
      const link = carLink(rootless(shard))
      assert.equal(`${assertOk(await space.invoke('/space/index/add', { index: link })).content}`, `${link}`)
    },
  },
  {
    requirement: 'FORGE-8',
    title: 'a block of a rootless index does not vouch for its children',
    async run(target) {
      const space = await SpaceV1.create(target)
      const child = leaf()
      const parent = cbor([child.cid])
      const { link } = await publish(space, [parent])
      assertRefused(
        await space.invoke('/space/index/add', { index: link, content: parent.cid }),
        'ContentMismatch'
      )
      const top = cbor([parent.cid])
      await space.store(pack([top]).bytes)
      const rooted = { index: await space.store(index(top, [pack([top])])) }
      assertRefused(await space.invoke('/index/add', rooted), 'IncompleteDAG', child.cid.multihash)
      await publish(space, [child])
      assertOk(await space.invoke('/index/add', rooted))
    },
  },
  {
    requirement: 'FORGE-9',
    title: "a root's removal takes the indexes that are its alone, and names the others",
    async run(target) {
      const space = await SpaceV1.create(target)
      const [shared, other] = [leaf(), leaf()]
      const first = cbor([shared.cid])
      const second = cbor([shared.cid, null])
      const own = await publish(space, [first])
      const needed = await publish(space, [shared])
      const mixed = await publish(space, [second, other])
      for (const { cid } of [first, second]) await space.invoke('/upload/add', { root: cid, shards: [] })
      /** @type {(root: Block, force?: boolean) => Promise<string[]>} */
      const remove = async (root, force = false) => {
        const { indexes, spared } = assertOk(
          await space.invoke('/space/content/remove', { root: root.cid, force })
        )
        return [`${indexes}`, ...spared.map((/** @type {any} */ { index, reason }) => `${index} ${reason}`)]
      }
      assert.deepEqual(await remove(first), [`${own.link}`, `${needed.link} Needed`])
      assert.deepEqual(await remove(second), [`${needed.link}`, `${mixed.link} OtherBlocks`])
      assert.equal(await isServed(target, other), true)
      assert.deepEqual(await remove(second, true), [`${mixed.link}`])
    },
  },
]
