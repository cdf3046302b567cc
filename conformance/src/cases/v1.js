import assert from 'node:assert/strict'
import { ECDSASigner } from 'iso-signatures/signers/ecdsa.js'
import { EdDSASigner } from 'iso-signatures/signers/eddsa.js'
import { ES256KSigner } from 'iso-signatures/signers/es256k.js'
import * as Piece from '@web3-storage/data-segment/multihash'
import * as Link from 'multiformats/link'
import { advertisedDuring } from '../chain.js'
import { RAW, indexOfLists, leaf, pack, sha256, shardList } from '../content.js'
import { assertOk, assertRefused, assertUnauthorized } from '../target.js'
import { CONTENT_TYPE, SERIALISATIONS, SpaceV1, container, receiptIn, sign } from '../v1.js'

/** @import { Target } from '../target.js' */

/**
 * A space with a true index stored, in the specification's slice form, by 1.0 alone.
 *
 * @param {Target} target
 */
export async function scene(target) {
  const space = await SpaceV1.create(target)
  const root = leaf()
  const shard = pack([root])
  await space.store(shard.bytes)
  const index = await space.store(indexOfLists(root.cid, [shardList(shard, 'flat')]))
  /** @type {(options?: any) => Promise<any>} */
  const add = (options) => space.invoke('/space/index/add', { index }, options)
  return { space, root, shard, index, add }
}

/** @type {[string, () => any][]} */
const KEY_KINDS = [
  ['Ed25519', () => EdDSASigner.generate()],
  ['P-256', () => ECDSASigner.generate('P-256')],
  ['secp256k1', () => ES256KSigner.generate()],
]

/** @type {import('./index.js').Case[]} */
export const v1 = [
  {
    requirement: 'V1-1',
    title: 'an index added by iso-ucan is advertised, and its receipt verifies and can be fetched',
    async run(target) {
      const { root, add } = await scene(target)
      const addAndFetch = async () => {
        const { task, out } = await add()
        assert.deepEqual((await receiptIn(target, await target.fetch(`/receipt/${task}`), task)).out, out)
      }
      if (!target.hasChain) return addAndFetch()
      const [{ cid, entries }] = await advertisedDuring(target, addAndFetch)
      assert.deepEqual(
        entries.map((entry) => [...entry]),
        [[...root.cid.multihash.bytes]]
      )
      assert.equal(`${assertOk(await add()).advertisement}`, `${cid}`)
    },
  },
  ...KEY_KINDS.map(([kind, generate]) => ({
    requirement: 'V1-2',
    title: `${kind} signatures are checked, under both version tags`,
    async run(/** @type {Target} */ target) {
      const { space, add } = await scene(target)
      const [issuer, stranger] = [await generate(), await generate()]
      for (const version of ['1.0.0', '1.0.0-rc.1']) {
        const proofs = [await space.grant(space.owner, issuer, { version })]
        assertOk(await add({ issuer, proofs, version }))
        assertOk(await add({ proofs: [...proofs, await space.grant(issuer, space.agent, { version })] }))
        assertUnauthorized(
          await add({ issuer: stranger, iss: issuer.did, proofs, version }),
          'InvalidSignature'
        )
      }
    },
  })),
  {
    requirement: 'V1-3',
    title: 'the chain must be in force and unbroken, and a powerline cannot start it',
    async run(target) {
      const { space, add } = await scene(target)
      const { owner, agent } = space
      const other = await EdDSASigner.generate()
      const powerline = await space.grant(other, agent, { sub: null })
      assertOk(await add({ proofs: [await space.grant(owner, other), powerline] }))
      for (const [reason, proofs] of /** @type {const} */ ([
        ['InvalidClaim', []],
        ['InvalidClaim', [await space.grant(owner, agent, { sub: null })]],
        ['InvalidAudience', [await space.grant(owner, other)]],
        ['InvalidSubject', [await space.grant(other, other, { sub: other.did }), powerline]],
        ['Expired', [await space.grant(owner, agent, { exp: 1 })]],
        ['TooEarly', [await space.grant(owner, agent, { nbf: 2 ** 40 })]],
      ])) {
        assertUnauthorized(await add({ proofs }), reason)
      }
      assertRefused(await add({ aud: space.did }), 'InvalidAudience')
    },
  },
  {
    requirement: 'V1-3',
    title: 'a clock may be a minute off, and a time has 53 bits',
    async run(target) {
      const { space, add } = await scene(target)
      /** @type {(fields: object) => Promise<any>} */
      const under = async (fields) => add({ proofs: [await space.grant(space.owner, space.agent, fields)] })
      const now = Math.floor(Date.now() / 1000)
      for (const fields of [{ nbf: now + 50 }, { exp: now - 1 }, { exp: 2 ** 53 - 1 }])
        assertOk(await under(fields))
      assertUnauthorized(await under({ exp: now - 120 }), 'Expired')
      assertUnauthorized(await under({ exp: 2n ** 53n }), 'UnavailableProof')
    },
  },
  {
    requirement: 'V1-4',
    title: 'a command grants what lies under it, where its policy holds',
    async run(target) {
      const { space, index, add } = await scene(target)
      /** @type {(fields: object) => Promise<any>} */
      const under = async (fields) => add({ proofs: [await space.grant(space.owner, space.agent, fields)] })
      for (const cmd of ['/space', '/space/index', '/space/index/add']) assertOk(await under({ cmd }))
      for (const cmd of ['/space/blob', '/space/ind', '/space/index/add/more'])
        assertUnauthorized(await under({ cmd }), 'InvalidClaim')
      assertOk(
        await under({
          pol: [
            ['==', '.index', index],
            ['not', ['like', '.absent?', '*']],
          ],
        })
      )
      assertUnauthorized(await under({ pol: [['==', '.index', leaf().cid]] }), 'MatchError')
      assertUnauthorized(await under({ pol: [['unknown', '.index', 1]] }), 'UnavailableProof')
    },
  },
  {
    requirement: 'V1-5',
    title: 'a container is read, and answered, in all six serialisations',
    async run(target) {
      const { add } = await scene(target)
      for (const header of Object.keys(SERIALISATIONS)) assertOk(await add({ header }))
      for (const body of ['', 'Z', container([], 'M').subarray(0, -4)]) {
        assert.equal(
          (await target.fetch('/', { method: 'POST', headers: { 'content-type': CONTENT_TYPE }, body }))
            .status,
          400
        )
      }
    },
  },
  {
    requirement: 'V1-6',
    title: 'every other capability answers in 1.0',
    async run(target) {
      const { space, root, shard, index } = await scene(target)
      /** @type {(cmd: string, args?: object) => Promise<any>} */
      const value = async (cmd, args) => assertOk(await space.invoke(cmd, args))
      await value('/upload/add', { root: root.cid, shards: [index] })
      assert.equal(`${(await value('/upload/get', { root: root.cid })).shards}`, `${index}`)
      assert.equal((await value('/upload/shard/list', { root: root.cid })).size, 1)
      assert.deepEqual([(await value('/upload/list')).size, (await value('/space/blob/list')).size], [1, 2])
      assert.equal(
        (await value('/space/blob/get', { digest: shard.digest.bytes })).blob.size,
        shard.bytes.length
      )
      assert.equal((await value('/space/info')).did, space.did)
      await value('/filecoin/offer', {
        content: Link.create(RAW, shard.digest),
        piece: Link.create(RAW, Piece.digest(shard.bytes)),
      })
    },
  },
  {
    requirement: 'V1-6',
    title: 'a put is accepted with a location, and can be concluded, in 1.0',
    async run(target) {
      const space = await SpaceV1.create(target)
      const { bytes } = leaf()
      const added = await space.invoke('/space/blob/add', {
        blob: { digest: sha256(bytes).bytes, size: bytes.length },
      })
      const { address, site } = assertOk(added)
      await fetch(address.url, { method: 'PUT', body: Buffer.from(bytes) })
      const { tokens } = await receiptIn(
        target,
        await target.fetch(`/receipt/${site['await/ok']}`),
        `${site['await/ok']}`
      )
      const [url] = tokens.find(({ payload }) => payload.cmd === '/assert/location').payload.args.location
      assert.equal((await fetch(url)).status, 200)

      const putter = await EdDSASigner.generate(sha256(bytes).digest)
      const ran = added.tokens.find(({ payload }) => payload.cmd === '/blob/accept').payload.args._put[
        'await/ok'
      ]
      const fields = { sub: putter.did, cmd: '/ucan/assert/receipt', args: { ran, out: { ok: {} } }, prf: [] }
      const receipt = await sign('inv', putter, fields)
      assertOk(await space.invoke('/ucan/conclude', { receipt: receipt.cid }, { attached: [receipt] }))
    },
  },
  {
    requirement: 'V1-7',
    title: "a task runs once, and naming another's task is no authority",
    async run(target) {
      const space = await SpaceV1.create(target)
      const [{ bytes }, nonce] = [leaf(), new Uint8Array()]
      const args = { blob: { digest: sha256(bytes).bytes, size: bytes.length } }
      const first = await space.invoke('/space/blob/add', args, { nonce })
      await space.store(bytes)
      assert.deepEqual((await space.invoke('/space/blob/add', args, { nonce, exp: 2 ** 40 })).out, first.out)
      const issuer = await EdDSASigner.generate()
      assertUnauthorized(await space.invoke('/space/blob/add', args, { nonce, issuer }), 'InvalidAudience')
    },
  },
  {
    requirement: 'V1-8',
    title: 'what a policy forbids is forbidden under another codec, and when it is left out',
    async run(target) {
      const { space, root, index } = await scene(target)
      /** @type {(statement: unknown[], cmd: string, args: object) => Promise<any>} */
      const under = async (statement, cmd, args) =>
        space.invoke(cmd, args, {
          proofs: [await space.grant(space.owner, space.agent, { pol: [statement] })],
        })
      const respelled = Link.create(0x70, root.cid.multihash)
      const notRoot = ['!=', '.root', root.cid]
      assertUnauthorized(await under(notRoot, '/upload/add', { root: respelled }), 'MatchError')
      assertOk(await under(notRoot, '/upload/add', { root: leaf().cid }))

      /** @type {(cid: unknown) => Promise<any>} */
      const addUnless = (cid) => under(['not', ['==', '.content', cid]], '/space/index/add', { index })
      assertUnauthorized(await addUnless(root.cid), 'MatchError')
      assertOk(await addUnless(leaf().cid))
      // Now that it is published, it is not proven again.
      assertUnauthorized(await addUnless(root.cid), 'MatchError')

      assertUnauthorized(await under(['not', ['>', '.size', 5]], '/upload/list', {}), 'MatchError')
      assertOk(await under(['not', ['>', '.size', 5]], '/upload/list', { size: 5 }))
    },
  },
  {
    requirement: 'V1-9',
    title: 'no token names its subject as its audience',
    async run(target) {
      const space = await SpaceV1.create(target)
      const blob = { digest: sha256(leaf().bytes).bytes, size: 64 }
      for (const args of [{ blob }, {}]) {
        const { tokens } = await space.invoke('/space/blob/add', args)
        for (const { payload } of tokens) assert.notEqual(payload.aud, payload.sub, payload.cmd)
      }
    },
  },
]
