/** Forge's commands, in UCAN 1.0. */

import assert from 'node:assert/strict'
import { EdDSASigner } from 'iso-signatures/signers/eddsa.js'
import { sha256 } from '../content.js'
import { SpaceV1 } from '../v1.js'
import { blobOf, fileOf } from './content.js'
import { asJson } from './json.js'
import { seedOf } from './keys.js'

/** @import { Example } from './markdown.js' */

/** @type {(service: import('./service.js').Service) => Promise<Example[]>} */
export async function forge({ target }) {
  const owner = await EdDSASigner.generate(seedOf('forge'))
  const space = new SpaceV1(target, owner, await EdDSASigner.generate(seedOf('agent')))
  space.proofs = [await space.grant(space.owner, space.agent)]

  /** @type {Example[]} */
  const examples = []
  /** @type {(cmd: string, args?: object) => Promise<any[]>} the other tokens of the answer */
  const show = async (cmd, args = {}) => {
    const { out, tokens, task } = await space.invoke(cmd, args)
    assert.ok(out.ok, `${cmd} is refused: ${out.error?.name}: ${out.error?.message}`)
    const attached = tokens
      .map(({ payload }) => ({ cmd: payload.cmd, args: payload.args }))
      .filter((token) => `${token.args.ran}` !== task)
    examples.push({
      name: cmd,
      language: 'json',
      request: asJson({ cmd, sub: space.did, args }),
      answer: asJson(attached.length > 0 ? { out, attached } : { out }),
    })
    return attached
  }

  const blob = blobOf(Buffer.from('Never sent\n'))
  const attached = await show('/blob/add', { blob })
  const { cause } = attached.find(({ cmd }) => cmd === '/blob/allocate').args
  await show('/blob/abort', { digest: blob.digest, cause })

  const { shard, index } = fileOf('Hello, Forge\n')
  await space.store(shard)
  await show('/index/add', { index: await space.store(index) })
  await show('/blob/list')
  await show('/blob/remove', { digest: sha256(shard).bytes })
  return examples
}
