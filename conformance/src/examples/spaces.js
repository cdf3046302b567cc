/** The life of a file in a space: stored, published, found and removed. */

import assert from 'node:assert/strict'
import { Receipt } from '@ucanto/core'
import { ed25519 } from '@ucanto/principal'
import * as Piece from '@web3-storage/data-segment/multihash'
import * as Link from 'multiformats/link'
import { Arke } from '../arke.js'
import { RAW, carLink, sha256 } from '../content.js'
import { Origin } from '../origin.js'
import { grant } from '../target.js'
import { blobOf, fileOf, publish } from './content.js'
import { Invocations } from './invocations.js'
import { headersOf, itself, keyOf, spaceOf } from './keys.js'

/** @import { Space } from '../target.js' */

const TEXT = 'Hello, world\n'
const MANIFEST = {
  manifest: 'arweave/paths',
  version: '0.1.0',
  paths: { 'hello.txt': { id: 'A'.repeat(43) } },
}

/** @type {(service: import('./service.js').Service) => Promise<import('./markdown.js').Example[]>} */
export async function spaces({ target }) {
  const calls = new Invocations()
  const space = await spaceOf(target, 'space')
  const file = fileOf(TEXT)
  await calls.show(space, 'space/info')
  await store(calls, space, file.shard)
  await add(calls, space, file)
  await read(calls, space, file)
  await publish(space, fileOf(JSON.stringify(MANIFEST)))
  await calls.show(space, 'space/manifest/list')
  await remove(calls, space, file)

  const proof = await grant(space.owner, await keyOf('guest'), { can: 'upload/list', with: space.did })
  await calls.show(itself(target, space.owner), 'ucan/revoke', { ucan: proof.cid }, { proofs: [proof] })
  return calls.examples
}

/** @typedef {(calls: Invocations, space: Space, file: ReturnType<typeof fileOf>) => Promise<void>} Step */

/** @type {(calls: Invocations, space: Space, bytes: Uint8Array) => Promise<void>} */
async function store(calls, space, bytes) {
  const { out, fx } = await calls.show(space, 'space/blob/add', { blob: blobOf(bytes) })
  const { url, headers } = out.ok.address
  assert.equal((await fetch(url, { method: 'PUT', headers, body: Buffer.from(bytes) })).status, 200)

  const put = fx.fork.find((/** @type {any} */ task) => task.capabilities[0].can === 'http/put')
  const receipt = await Receipt.issue({
    issuer: ed25519.from(put.facts[0].keys),
    ran: put.cid,
    result: { ok: {} },
  })
  const blocks = [...receipt.iterateIPLDBlocks()]
  const attached = {
    facts: [Object.fromEntries(blocks.map(({ cid }, place) => [place, cid]))],
    attachedBlocks: new Map(blocks.map((block) => [`${block.cid}`, block])),
  }
  await calls.show(itself(space.target, space.agent), 'ucan/conclude', { receipt: receipt.link() }, attached)
}

/** @type {Step} */
async function add(calls, space, { root, shard, index }) {
  const piece = Link.create(RAW, Piece.digest(shard))
  await calls.show(itself(space.target, space.agent), 'filecoin/offer', { content: carLink(shard), piece })
  await calls.show(space, 'space/index/add', { index: await space.store(index), content: root })
  await calls.show(space, 'upload/add', { root, shards: [carLink(shard)] })
  await Origin.during(async (origin) => {
    const far = fileOf('Kept elsewhere\n').shard
    await calls.show(space, 'assert/location', {
      content: carLink(far),
      location: [origin.host(far, '/far.car')],
    })
  })
}

/** @type {Step} */
async function read(calls, space, { root, shard }) {
  const digest = sha256(shard).bytes
  await calls.show(space, 'space/blob/get', { digest })
  await calls.show(space, 'space/blob/get/0/1', { digest })
  await calls.show(space, 'space/blob/list', { size: 1 })
  await calls.show(space, 'upload/get', { root })
  await calls.show(space, 'upload/list')
  await calls.show(space, 'upload/shard/list', { root })
  await calls.show(space, 'space/block/find', { digests: [root.multihash.bytes] })
  await calls.show(space, 'space/index/find', { root })
  await calls.show(space, 'space/usage')
  await calls.show(space, 'usage/report', { period: { from: 0, to: Date.UTC(2100) / 1000 } })
}

/** @type {Step} */
async function remove(calls, space, { root, index }) {
  const moved = fileOf(TEXT, ['Another block\n'])
  await publish(space, moved)
  await calls.show(space, 'space/index/replace', { index: carLink(index), successor: carLink(moved.index) })
  await calls.show(space, 'space/content/remove', { root })

  const draft = fileOf('A draft\n')
  await publish(space, draft)
  await calls.show(space, 'upload/remove', { root: draft.root })
  await calls.show(space, 'space/blob/remove', { digest: sha256(draft.shard).bytes })

  const arke = new Arke(space.target, await headersOf(space))
  const { pi } = await arke.create({ components: { text: `${root}` } })
  await calls.show(space, 'space/entity/remove', { pi })
}
