/** Scenes of the pages for people who come from Storacha, and for their operators. */

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import * as dagCbor from '@ipld/dag-cbor'
import { ed25519 } from '@ucanto/principal'
import { EdDSASigner } from 'iso-signatures/signers/eddsa.js'
import { rootless } from '../../src/cases/forge.js'
import { archive, block, leaf, pack } from '../../src/content.js'
import { Space, Target, assertOk } from '../../src/target.js'
import { SpaceV1 } from '../../src/v1.js'
import { cliWith, eventually, randomFile, startWaymark, storachaOn } from '../processes.js'
import { passingTo, startHost } from './hosts.js'
import { DATA_DIR, LOCAL } from './reader.js'

const DID = 'did:web:waymark.example'

const nextLogin = (operator) => eventually(async () => (await operator('account', 'requests')).requests[0])

/** By hand, since each run of `storacha` takes a second. */
async function logInAnotherDevice(reader) {
  const agent = await ed25519.generate()
  const own = new Space(await Target.connect(LOCAL), agent, agent, [])
  assertOk(await own.invoke('access/authorize', { iss: 'did:mailto:example.org:ada', att: [{ can: '*' }] }))
  await reader.waymark(`account approve ada@example.org ${agent.did()}`)
}

export const moving = {
  async 'docs/storacha.md'(t, reader) {
    await reader.serve(`--did ${DID} --data-dir ${DATA_DIR}`)
    const operator = cliWith({ WAYMARK_DATA_DIR: DATA_DIR })
    await reader.paste('export')

    const approval = nextLogin(operator).then(({ email, agent }) =>
      operator('account', 'approve', email, agent)
    )
    await Promise.all([reader.paste('storacha login'), approval])
    assert.equal((await operator('account', 'ls')).accounts[0].spaces.length, 1)
    await reader.paste('--no-account', /(\w+ ){23}\w+/)

    reader.write({ 'photos/beach.jpg': 'A beach' })
    const [root] = (await reader.paste('storacha up')).match(/bafy\w+/)
    assert.equal(await reader.fetch(`${LOCAL}/ipfs/${root}/beach.jpg`), 'A beach')
    await reader.set({ ROOT: root })
    await reader.paste('storacha rm')
    await assert.rejects(reader.fetch(`${LOCAL}/ipfs/${root}/beach.jpg`), /404/)
  },

  async 'docs/accounts.md'(t, reader) {
    await reader.pasteService('--did')
    const storacha = storachaOn({ url: LOCAL, did: DID })
    const login = storacha('login', 'ada@example.org')
    const { agent } = await nextLogin(cliWith(reader.env))
    await reader.set({ DEVICE: agent })
    await Promise.all([reader.paste('account approve', new RegExp(agent)), login])
    await storacha('space', 'create', 'photos', '--no-caution', '--no-gateway-authorization')
    await storacha('can', 'access', 'claim')

    await logInAnotherDevice(reader)
    await reader.paste('account revoke')
    const [account] = (await reader.waymark('account ls')).accounts
    assert.deepEqual(
      account.sessions.map(({ revoked }) => revoked),
      [true, true]
    )

    await reader.type(`cp '${storacha.home}/.config/w3access/storacha-cli.json' .`)
    await reader.paste('account import', new RegExp(`imported.*${account.spaces[0]}`))
  },

  async 'docs/importing.md'(t, reader) {
    await reader.serve()
    const gateway = await startWaymark(t)
    await startHost(t, passingTo(gateway.url))
    const { root } = await gateway.cli('publish', randomFile())
    const exported = leaf()
    reader.write({ [`export/${exported.cid}.shard-0.car`]: archive(exported, []) })
    await reader.set({ ROOT: root })
    await reader.paste('import', new RegExp(`imported +${exported.cid}.*imported +${root}`, 's'))
  },

  async 'docs/forge.md'(t, reader) {
    await reader.serve()
    await reader.waymark('space create photos')
    const [{ space: did }] = (await reader.waymark('space ls')).spaces
    const client = await EdDSASigner.generate()
    await reader.set({ CLIENT: client.did })
    await reader.paste('space delegate')
    const space = new SpaceV1(await Target.connect(LOCAL), { did }, client)
    // The file is a container, after one byte that names its encoding.
    const tokens = dagCbor.decode(readFileSync(reader.path('proof.ucan')).subarray(1))['ctn-v1']
    space.proofs = tokens.map((bytes) => block(dagCbor.code, bytes))

    async function addIndex(content) {
      const shard = pack([content])
      reader.write({ 'shard.car': shard.bytes, 'index.car': rootless(shard) })
      const shardLink = await space.store(shard.bytes)
      const index = await space.store(rootless(shard))
      assertOk(await space.invoke('/index/add', { index }))
      return { shardLink, index }
    }
    const [uploaded, loose] = [leaf(), leaf()]
    const { shardLink } = await addIndex(uploaded)
    assertOk(await space.invoke('/upload/add', { root: uploaded.cid, shards: [shardLink] }))
    const { index } = await addIndex(loose)
    await reader.paste('index inspect', /^proven +1$/m)

    await reader.set({ ROOT: uploaded.cid, INDEX: index })
    await reader.paste('waymark rm')
    for (const { cid } of [uploaded, loose]) await assert.rejects(reader.fetch(`${LOCAL}/ipfs/${cid}`), /404/)
  },
}
