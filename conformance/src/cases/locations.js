/** Blobs that live elsewhere. These need a service that may fetch from this machine's loopback. */

import assert from 'node:assert/strict'
import { gunzipSync } from 'node:zlib'
import * as dagJson from '@ipld/dag-json'
import { CAR, Delegation } from '@ucanto/core'
import { ed25519 } from '@ucanto/principal'
import * as dagCbor from '@ipld/dag-cbor'
import { base64 } from 'multiformats/bases/base64'
import { headCid } from '../chain.js'
import { carLink, cbor, index, indexOfLists, leaf, pack, sha256, shardList } from '../content.js'
import { Origin, honouringRanges, ignoringRanges } from '../origin.js'
import { assertOk, assertRefused, assertSameBytes, grant } from '../target.js'
import { SpaceV1, sign } from '../v1.js'

/** @import { Behaviour } from '../origin.js' */
/** @import { Space, Target } from '../target.js' */
/** @import { Case } from './index.js' */

/**
 * A space and a DAG whose linking blocks lie far apart in its one shard. Nothing is stored.
 *
 * @param {Target} target
 * @param {Origin} origin
 */
export async function scene(target, origin) {
  const space = await target.space()
  const leaves = Array.from({ length: 6 }, () => leaf(300_000))
  const parents = leaves.map(({ cid }) => cbor([cid]))
  const root = cbor(parents.map(({ cid }) => cid))
  const blocks = [...leaves.flatMap((child, n) => [child, parents[n]]), root]
  const shard = pack(blocks)
  return {
    ...{ target, origin, space, root, blocks, shard },
    /** @type {(bytes: Uint8Array, nb?: object, by?: any) => Promise<any>} hosts `bytes`, and says so */
    claim: (bytes, nb, { issuer, with: resource, proofs } = space.config) => {
      const located = { content: { digest: sha256(bytes).bytes }, location: [origin.host(bytes)], ...nb }
      return grant(issuer, space.owner, { can: 'assert/location', with: resource, nb: located }, { proofs })
    },
    /** @type {(archive: Uint8Array, attached: unknown[], overrides?: object) => Promise<any>} */
    add: (archive, attached, overrides) =>
      space.invoke(
        'space/index/add',
        { index: carLink(archive) },
        { proofs: [...space.config.proofs, ...attached], ...overrides }
      ),
  }
}

/**
 * @param {string} requirement
 * @param {string} title
 * @param {(given: Awaited<ReturnType<typeof scene>>) => Promise<void>} run
 * @returns {Case}
 */
const withOrigin = (requirement, title, run) => ({
  requirement,
  title,
  needsOrigins: true,
  run: (target) => Origin.during(async (origin) => run(await scene(target, origin))),
})

/**
 * @param {Target} target
 * @param {import('../content.js').Block[]} blocks
 * @returns {Promise<void>}
 */
export async function assertServed(target, blocks) {
  for (const { cid, bytes } of blocks) {
    assertSameBytes(
      new Uint8Array(await (await target.fetch(`/ipfs/${cid}?format=raw`)).arrayBuffer()),
      bytes
    )
  }
}

/** @type {Behaviour} */
const otherBytes = (bytes, request, response) =>
  honouringRanges(
    bytes.map((byte) => byte ^ 1),
    request,
    response
  )

/** @type {[string, string, Behaviour][]} */
const BAD_ORIGINS = [
  ['OriginMismatch', 'returns other bytes', otherBytes],
  [
    'OriginMismatch',
    'changes a byte between slices',
    (bytes, _, response) =>
      response.end(Buffer.concat([bytes.subarray(0, -1), Uint8Array.of(~bytes[bytes.length - 1])])),
  ],
  [
    'OriginTruncated',
    'truncates',
    (bytes, _, response) =>
      response
        .writeHead(200, { 'content-length': bytes.length })
        .write(bytes.subarray(0, 999), () => response.destroy()),
  ],
  [
    'OriginTimeout',
    'stalls',
    (bytes, _, response) =>
      response.writeHead(200, { 'content-length': bytes.length }).write(bytes.subarray(0, 999)),
  ],
  ['OriginUnavailable', 'refuses', (_, __, response) => response.writeHead(403).end()],
]

/**
 * @param {import('node:http').IncomingMessage} request
 * @returns {{ task: any, blocks: Map<string, any> } | undefined} what its `X-Agent-Message` holds
 */
function agentMessage({ headers }) {
  const header = /** @type {string | undefined} */ (headers['x-agent-message'])
  if (!header) return undefined
  assert.ok(header.length <= 4096)
  const { roots, blocks } = CAR.decode(gunzipSync(base64.decode(header)))
  return { task: Object(dagCbor.decode(roots[0].bytes))['ucanto/message@7.0.0'].execute[0], blocks }
}

/**
 * A storage node that serves only for a whole invocation, and asks for the proofs that it lacks.
 *
 * @param {any[]} served receives each invocation that is answered with the bytes
 * @returns {Behaviour}
 */
export function guarded(served) {
  const known = new Map()
  return (bytes, request, response) => {
    const message = agentMessage(request)
    if (!message) return response.writeHead(401).end()
    for (const [key, block] of message.blocks) known.set(key, block)
    /** @type {(root: any) => unknown[]} */
    const missing = (root) =>
      known.has(`${root}`) ? Delegation.view({ root, blocks: known }).data.proofs.flatMap(missing) : [root]
    const proofs = missing(message.task)
    if (proofs.length > 0)
      return response.writeHead(510).end(dagJson.encode({ name: 'MissingProofs', proofs }))
    served.push(Delegation.view({ root: message.task, blocks: known }))
    return response.end(bytes)
  }
}

/**
 * @param {Space} space
 * @param {Uint8Array} archive
 * @param {object} [fields]
 * @returns {Promise<any>} the delegation that lets the service read `archive`
 */
export function retrievalAuth({ agent, did, target, config }, archive, fields) {
  const nb = { blob: { digest: sha256(archive).bytes }, range: [0, archive.length - 1] }
  return grant(
    agent,
    target.id,
    { can: 'space/content/retrieve', with: did, nb },
    { proofs: config.proofs, ...fields }
  )
}

/** @type {Case[]} */
export const locations = [
  withOrigin(
    'LOC-1',
    'an index, a shard list and a shard are all found by attached claims',
    async (given) => {
      const { target, origin, space, root, blocks, shard, claim, add } = given
      const list = shardList(shard)
      const archive = indexOfLists(root.cid, [list], [])
      assertOk(await add(archive, [await claim(archive), await claim(list.bytes), await claim(shard.bytes)]))
      await assertServed(target, blocks)
      const [{ url, offset, length }] = Object(
        await (await target.fetch(`/locate/${root.cid}`)).json()
      ).locations
      assertSameBytes(
        Object(origin.files.get(new URL(url).pathname)).subarray(offset, offset + length),
        root.bytes
      )

      // The index and its list are cached, and the shard is not.
      const held = assertOk(await space.invoke('space/blob/list')).results.map(
        (/** @type {any} */ { blob }) => blob.size
      )
      assert.deepEqual(held.sort(), [archive.length, list.bytes.length].sort())
    }
  ),
  withOrigin(
    'LOC-1',
    'a claim may be invoked beforehand, and may name a range of a larger file',
    async (given) => {
      const { target, origin, space, root, blocks, shard } = given
      const location = [origin.host(Buffer.concat([leaf(77).bytes, shard.bytes, leaf().bytes]))]
      const range = { offset: 77, length: shard.bytes.length }
      assertOk(await space.invoke('assert/location', { content: carLink(shard.bytes), location, range }))
      assertOk(await space.addIndex(index(root, [shard])))
      await assertServed(target, blocks)
    }
  ),
  withOrigin('LOC-1', 'a claim may be UCAN 1.0', async ({ target, origin, root, blocks, shard }) => {
    const space = await SpaceV1.create(target)
    const args = { content: shard.digest.bytes, location: [origin.host(shard.bytes)] }
    const attached = [
      await sign('inv', space.agent, {
        sub: space.did,
        cmd: '/assert/location',
        args,
        prf: [space.proofs[0].cid],
      }),
    ]
    assertOk(
      await space.invoke('/space/index/add', { index: await space.store(index(root, [shard])) }, { attached })
    )
    await assertServed(target, blocks)
  }),
  withOrigin('LOC-2', "a claim without the space's authority is never followed", async (given) => {
    const { target, origin, space, root, shard, claim, add } = given
    const [archive, issuer] = [index(root, [shard]), await ed25519.generate()]
    await space.store(archive)
    for (const by of [
      { issuer, with: space.did },
      { issuer, with: issuer.did() },
      (await target.space()).config,
    ]) {
      assertRefused(await add(archive, [await claim(shard.bytes, {}, by)]), 'ShardNotFound', shard.digest)
    }
    assert.equal(origin.requests, 0)
  }),
  ...BAD_ORIGINS.map(([reason, title, behaviour]) =>
    withOrigin(
      'LOC-3',
      `${reason}: an origin that ${title}`,
      async ({ target, origin, space, root, shard, claim, add }) => {
        const currentHead = async () => (target.hasChain ? headCid(target) : undefined)
        const [archive, head] = [index(root, [shard]), await currentHead()]
        await space.store(archive)
        origin.behaviour = behaviour
        const error = assertRefused(
          await add(archive, [await claim(shard.bytes)]),
          'ShardNotFound',
          shard.digest
        )
        assert.equal(error.reason, reason)
        assert.equal(await currentHead(), head)
      }
    )
  ),
  withOrigin(
    'LOC-3',
    'a false slice is blamed on the index, and a false index on its origin',
    async (given) => {
      const { origin, space, root, shard, claim, add } = given
      shard.slices[2].offset = 1
      const archive = index(root, [shard])
      const claims = [await claim(archive), await claim(shard.bytes)]
      assertRefused(await add(archive, claims), 'SliceNotFound', shard.slices[2].digest)
      origin.behaviour = otherBytes
      assert.equal(assertRefused(await add(archive, claims), 'IndexNotFound').reason, 'OriginMismatch')
      assert.equal(assertOk(await space.invoke('space/blob/list')).size, 0)
    }
  ),
  withOrigin('LOC-4', 'an origin that ignores Range is read once for the proof', async (given) => {
    const { target, origin, space, root, blocks, shard, claim, add } = given
    const archive = index(root, [shard])
    await space.store(archive)
    origin.behaviour = ignoringRanges
    assertOk(
      await add(archive, [await claim(shard.bytes, { range: { offset: 0, length: shard.bytes.length } })])
    )
    assert.equal(origin.requests, 1)
    await assertServed(target, blocks)
  }),
  withOrigin('LOC-4', 'a later location serves when earlier ones are absent or wrong', async (given) => {
    const { origin, space, root, shard, claim, add } = given
    const archive = index(root, [shard])
    await space.store(archive)
    const location = [
      `${origin.url}/absent`,
      origin.host(shard.bytes.subarray(0, 999)),
      ...[1, 2, 3, 4].map(() => origin.host(leaf(shard.bytes.length).bytes)),
      origin.host(shard.bytes),
    ]
    assertOk(await add(archive, [await claim(shard.bytes, { location })]))
  }),
  withOrigin('LOC-4', 'every shard has its own mirrors', async (given) => {
    const { origin, space, root, blocks, claim, add } = given
    const shards = blocks.map((block) => pack([block]))
    const archive = index(root, shards)
    await space.store(archive)
    const claims = shards.map(({ bytes }) =>
      claim(bytes, {
        location: [`${origin.url}/absent`, origin.host(bytes)],
        range: { offset: 0, length: bytes.length },
      })
    )
    assertOk(await add(archive, await Promise.all(claims)))
  }),
  withOrigin(
    'LOC-3',
    'a source that is cut short is blamed, and so is a slice past a whole one',
    async (given) => {
      const { origin, space, root, shard, claim, add } = given
      const archive = index(root, [shard])
      await space.store(archive)
      const cut = await claim(shard.bytes, { location: [origin.host(shard.bytes.subarray(0, 999))] })
      assert.equal(assertRefused(await add(archive, [cut]), 'ShardNotFound').reason, 'OriginMismatch')
      shard.slices[2].offset = shard.bytes.length
      const past = index(root, [shard])
      await space.store(past)
      assertRefused(await add(past, [await claim(shard.bytes)]), 'SliceOutOfBounds')
    }
  ),
  withOrigin(
    'LOC-5',
    'a claim that is invoked later moves the shard, once its index is added again',
    async (given) => {
      const { target, origin, space, root, shard } = given
      for (const url of [origin.host(shard.bytes), origin.host(shard.bytes)]) {
        assertOk(await space.invoke('assert/location', { content: carLink(shard.bytes), location: [url] }))
        assertOk(await space.addIndex(index(root, [shard])))
        assert.equal(Object(await (await target.fetch(`/locate/${root.cid}`)).json()).locations[0].url, url)
      }
    }
  ),
  withOrigin('LOC-5', 'dead copies do not hide one that is held', async (given) => {
    const { target, origin, space, claim, add } = given
    const block = leaf()
    const shards = Array.from({ length: 13 }, () => pack([block, leaf()]))
    for (const [position, shard] of shards.entries()) {
      const archive = index(block, [shard])
      await space.store(archive)
      if (position === 4) await space.store(shard.bytes)
      assertOk(await add(archive, [await claim(shard.bytes)]))
    }
    origin.files.clear()
    await assertServed(target, [block])
  }),
  withOrigin(
    'LOC-5',
    'an origin that changes afterwards gives 404, until the shard is moved',
    async (given) => {
      const { target, origin, space, root, blocks, shard, claim, add } = given
      const archive = index(root, [shard])
      await space.store(archive)
      const { advertisement } = assertOk(await add(archive, [await claim(shard.bytes)]))
      for (const path of origin.files.keys()) origin.host(leaf(shard.bytes.length).bytes, path)
      assert.equal((await target.fetch(`/ipfs/${blocks[0].cid}?format=raw`)).status, 404)
      assert.deepEqual(assertOk(await add(archive, [await claim(shard.bytes)])).advertisement, advertisement)
      await assertServed(target, blocks)
    }
  ),
  ...[0, 20].map((links) =>
    withOrigin(
      'LOC-6',
      `the index is fetched with its retrieval delegation, ${links ? 'a proof at a time' : 'in one header'}`,
      async (given) => {
        const { target, origin, space, root, shard, claim, add } = given
        const archive = index(root, [shard])
        await space.store(shard.bytes)
        let { proofs } = space.config
        for (let link = 0; link < links; link++) {
          proofs = [
            await grant(
              space.agent,
              space.agent,
              { can: '*', with: space.did },
              { proofs, facts: [{ padding: leaf(200).bytes }] }
            ),
          ]
        }
        /** @type {any[]} */
        const served = []
        origin.behaviour = guarded(served)
        const [located, auth] = [await claim(archive), await retrievalAuth(space, archive, { proofs })]
        assertRefused(await add(archive, [located]), 'IndexNotFound')

        assertOk(await add(archive, [located, auth], { facts: [{ retrievalAuth: auth.cid }] }))
        const [{ issuer, capabilities }] = served
        assert.equal(issuer.did(), target.id.did())
        assert.deepEqual(dagJson.stringify(capabilities), dagJson.stringify(auth.capabilities))
        assert.equal(origin.requests > 2, links > 0)
      }
    )
  ),
  withOrigin('LOC-6', 'a retrieval delegation that does not cover the index is refused', async (given) => {
    const { origin, space, root, shard, claim, add } = given
    const archive = index(root, [shard])
    for (const auth of [
      await retrievalAuth(space, shard.bytes),
      await retrievalAuth(space, archive, { expiration: 1 }),
      await retrievalAuth(space, archive, { proofs: [] }),
      await retrievalAuth(space, archive, { audience: space.agent }),
    ]) {
      assertRefused(
        await add(archive, [await claim(archive), auth], { facts: [{ retrievalAuth: auth.cid }] }),
        'InvalidRetrievalAuth'
      )
    }
    assert.equal(origin.requests, 0)
  }),
]
