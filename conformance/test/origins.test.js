/** What the operator decides about blobs that live elsewhere. */

import assert from 'node:assert/strict'
import { test } from 'node:test'
import * as Content from '@storacha/capabilities/space/content'
import { Verifier, ed25519 } from '@ucanto/principal'
import { access } from '@ucanto/validator'
import { base58btc } from 'multiformats/bases/base58'
import { assertServed, guarded, retrievalAuth, scene } from '../src/cases/locations.js'
import { RAW, block, carLink, index, leaf, pack, sha256 } from '../src/content.js'
import { Origin } from '../src/origin.js'
import { Target, assertOk, assertRefused } from '../src/target.js'
import { startWaymark } from './processes.js'

const LOOPBACK = ['--fetch-allow', '127.0.0.1']
const connect = async (t, flags) => Target.connect((await startWaymark(t, { flags })).url)

test('loopback is not fetched from unless it is listed', (t) =>
  Origin.during(async (origin) => {
    const { root, shard, claim, add } = await scene(await connect(t, []), origin)
    const archive = index(root, [shard])
    const error = assertRefused(await add(archive, [await claim(archive)]), 'IndexNotFound')
    assert.deepEqual([error.reason, origin.requests], ['OriginForbidden', 0])
    assert.match(error.message, /--fetch-allow/)
  }))

test("a space cannot borrow another's blob by pointing at the service", (t) =>
  Origin.during(async (origin) => {
    const { target, space, root, shard, claim, add } = await scene(await connect(t, LOOPBACK), origin)
    const location = [`${target.url}/blob/${await (await target.space()).store(shard.bytes)}`]
    const archive = index(root, [shard])
    await space.store(archive)
    assertRefused(await add(archive, [await claim(shard.bytes, { location })]), 'ShardNotFound')
  }))

test("an origin that stalls does not hide another space's manifests", (t) =>
  Origin.during(async (origin) => {
    const flags = [...LOOPBACK, '--fetch-timeout', '300']
    const { target, space, claim, add } = await scene(await connect(t, flags), origin)
    const root = leaf()
    const far = pack([root])
    const archive = index(root, [far])
    await space.store(archive)
    // It answers for the proof, and never again.
    origin.behaviour = (bytes, _, response) => origin.requests === 1 && response.end(bytes)
    assertOk(await add(archive, [await claim(far.bytes, { range: { offset: 0, length: far.bytes.length } })]))

    const manifest = block(RAW, Buffer.from('{"manifest": "arweave/paths", "version": "0.2.0", "paths": {}}'))
    const [other, held] = [await target.space(), pack([manifest])]
    await other.store(held.bytes)
    assertOk(await other.addIndex(index(manifest, [held])))
    const { results } = assertOk(await other.invoke('space/manifest/list'))
    assert.deepEqual([results.flat().map(({ cid }) => `${cid}`), origin.requests], [[`${manifest.cid}`], 2])
  }))

test('an origin template serves its own space, with no claims', (t) =>
  Origin.during(async (origin) => {
    const issuer = await ed25519.generate()
    const templates = ['{blob}', 'cars/{blobCID}.car'].flatMap((path) => [
      '--origin',
      `${issuer.did()}=${origin.url}/${path}`,
    ])
    const { target, space, root, blocks, shard, add } = await scene(
      await connect(t, [...LOOPBACK, ...templates]),
      origin
    )
    const archive = index(root, [shard])
    origin.host(archive, `/${base58btc.encode(sha256(archive).bytes)}`)
    origin.host(shard.bytes, `/cars/${carLink(shard.bytes)}.car`)

    assertRefused(await add(archive, []), 'IndexNotFound')
    const capability = { can: 'space/index/add', with: issuer.did(), nb: { index: carLink(archive) } }
    assertOk(await space.invoke('space/index/add', {}, { issuer, capability }))
    await assertServed(target, blocks)
  }))

test("a trusted node's claims count, and ucanto accepts our retrieval from it", (t) =>
  Origin.during(async (origin) => {
    const node = await ed25519.generate()
    const target = await connect(t, [...LOOPBACK, '--trust-node', node.did()])
    const { space, root, shard, claim, add } = await scene(target, origin)
    const [archive, served] = [index(root, [shard]), []]
    const byNode = (bytes, owner = space.did) =>
      claim(bytes, { space: owner }, { issuer: node, with: node.did() })
    const auth = await retrievalAuth(space, archive)
    const addWith = async (owner) =>
      add(archive, [await byNode(archive, owner), await byNode(shard.bytes), auth], {
        facts: [{ retrievalAuth: auth.cid }],
      })
    origin.behaviour = guarded(served)

    assertRefused(await addWith(node.did()), 'IndexNotFound')
    // The delegation covers the index alone, so a shard behind the same guard could not be served.
    assertRefused(await addWith(space.did), 'ShardNotFound', shard.digest)
    assert.equal(served[0].audience.did(), node.did())
    const options = {
      capability: Content.retrieve,
      authority: node,
      principal: Verifier,
      validateAuthorization: () => ({ ok: {} }),
    }
    assert.ok((await access(served[0], options)).ok)

    origin.behaviour = (bytes, _, response) => response.end(bytes)
    assertOk(await addWith(space.did))
  }))
