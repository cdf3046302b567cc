/** Content that is the same at every run. */

import { RAW, archive, block, carLink, index, sha256 } from '../content.js'
import { assertOk } from '../target.js'

/** @import { Space } from '../target.js' */

/** @type {(bytes: Uint8Array) => { digest: Uint8Array, size: number }} */
export const blobOf = (bytes) => ({ digest: sha256(bytes).bytes, size: bytes.length })

/**
 * A file of one block, with its shard and its index.
 *
 * @param {string} text
 * @param {string[]} [before] other blocks, which give the same file another shard
 */
export function fileOf(text, before = []) {
  const root = block(RAW, Buffer.from(text))
  const shard = archive(root, [...before.map((each) => block(RAW, Buffer.from(each))), root])
  const { length } = root.bytes
  const slices = [{ digest: root.cid.multihash, offset: shard.length - length, length }]
  return { root: root.cid, shard, index: index(root, [{ digest: sha256(shard), slices }]) }
}

/**
 * @param {Space} space
 * @param {ReturnType<typeof fileOf>} file
 * @returns {Promise<any>} the root, and what `space/index/add` answered
 */
export async function publish(space, { root, shard, index }) {
  await space.store(shard)
  const added = assertOk(await space.addIndex(index))
  assertOk(await space.invoke('upload/add', { root, shards: [carLink(shard)] }))
  return { root, ...added }
}
