/** `storacha login`, with the stock CLI and library, on a service that admits no space by itself. */

import assert from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import * as Client from '@storacha/client'
import { StoreMemory } from '@storacha/client/stores/memory'
import { DID, delegate } from '@ucanto/core'
import { Absentee, ed25519 } from '@ucanto/principal'
import { Space, Target, assertOk, assertUnauthorized, grant } from '../src/target.js'
import { eventually, randomFile, scratch, startProxy, startWaymark, storachaOn } from './processes.js'

const ADA = 'ada@example.org'
const BOB = 'bob+pictures@example.org'

/** A public URL closes the service. */
async function startClosed(t, { did = 'did:web:waymark.example', ...options } = {}) {
  const proxy = await startProxy(t)
  const waymark = await startWaymark(t, { flags: ['--did', did, '--public-url', proxy.url], ...options })
  proxy.target = waymark.url
  return waymark
}

/** Does what the operator would, while `login` waits. */
async function approved(waymark, email, login) {
  const waiting = async () => (await waymark.cli('account', 'requests')).requests[0]
  const request = await Promise.race([eventually(waiting), login])
  assert.equal(request.email, email)
  await waymark.cli('account', 'approve', email, request.agent)
  return login
}

async function device(waymark, email = ADA) {
  const storacha = storachaOn(waymark)
  await approved(waymark, email, storacha('login', email))
  return storacha
}

/** As the manual has it. */
async function library({ url, did }) {
  const { connection } = await Target.connect(url)
  assert.equal(connection.id.did(), did)
  return Client.create({
    store: new StoreMemory(),
    serviceConf: { access: connection, upload: connection, filecoin: connection, gateway: connection },
    receiptsEndpoint: new URL(`${url}/receipt/`),
  })
}

test('a second device removes what the first uploaded, until its session is revoked', async (t) => {
  const waymark = await startClosed(t)
  const laptop = await device(waymark)
  await laptop('space', 'create', 'photos', '--no-caution', '--no-gateway-authorization')
  const root = await laptop.up(randomFile(5000))
  const [{ spaces }] = (await waymark.cli('account', 'ls')).accounts
  const { space, size } = JSON.parse(await laptop('usage', 'report', '--json'))
  const held = (await waymark.cli('admin', 'spaces')).spaces[0].bytes
  assert.deepEqual([[space], size], [spaces, { initial: 0, final: held }])
  assert.ok(held > 5000)

  const phone = await device(waymark)
  await phone('space', 'use', 'photos')
  assert.equal(JSON.parse(await phone('ls', '--json')).root['/'], root)
  await phone('rm', root, '--shards')
  assert.equal((await fetch(`${waymark.url}/ipfs/${root}`)).status, 404)

  // What the phone has passed on ends with its session.
  const passedOn = await phone('delegation', 'create', (await waymark.cli('space', 'ls')).agent, '--base64')
  await waymark.cli('space', 'add', passedOn)
  await waymark.cli('publish', randomFile())
  await waymark.cli('account', 'revoke', ADA, await phone('whoami'))
  await assert.rejects(waymark.cli('ls'), { code: 4, stderr: /revoked/ })
  await assert.rejects(phone('ls'), { stderr: /is revoked by/ })
  assert.notEqual(await laptop('ls', '--json'), '')

  await waymark.stop()
  const restarted = await startClosed(t, { dataDir: waymark.dataDir })
  const [{ sessions }] = (await restarted.cli('account', 'ls')).accounts
  assert.deepEqual(sessions.map(({ revoked }) => revoked).sort(), [false, true])
})

test('the library makes a space with no call to another gateway, and shares it', async (t) => {
  const waymark = await startClosed(t)
  const ada = await library(waymark)
  const account = await approved(waymark, ADA, ada.login(ADA))
  await account.plan.wait()
  const space = await ada.createSpace('photos', { account })
  const root = await ada.uploadFile(new Blob(['hello']))

  // From a device that has the space only through its session.
  const phone = await library(waymark)
  await approved(waymark, ADA, phone.login(ADA))
  const shared = await phone.shareSpace(BOB, space.did())
  const bob = await library(waymark)
  await approved(waymark, BOB, bob.login(BOB))
  await bob.setCurrentSpace(space.did())
  assert.equal(`${(await bob.capability.upload.list()).results[0].root}`, `${root}`)
  await bob.uploadFile(new Blob(['from Bob']))

  assert.ok((await phone.revokeDelegation(shared.cid)).ok)
  await assert.rejects(bob.capability.upload.list(), ({ cause }) => cause.reason === 'Revoked')
})

test('an unapproved session and a forged attestation are refused, even on loopback', async (t) => {
  const waymark = await startWaymark(t, { flags: ['--did', 'did:web:waymark.example'] })
  const target = await Target.connect(waymark.url)
  const [owner, agent, forger] = await Promise.all([1, 2, 3].map(() => ed25519.generate()))
  const own = new Space(target, agent, agent, [])
  const account = Absentee.from({ id: 'did:mailto:example.org:ada' })
  const { request } = assertOk(
    await own.invoke('access/authorize', { iss: account.did(), att: [{ can: '*' }] })
  )
  assert.deepEqual(assertOk(await own.invoke('access/claim')), { delegations: {} })
  await assert.rejects(waymark.cli('account', 'approve', ADA, forger.did()), { code: 3 })

  const recovery = await grant(owner, DID.parse(account.did()), { can: '*', with: owner.did() })
  const fields = { proofs: [recovery], facts: [{ 'access/request': request }] }
  const session = await grant(account, agent, { can: '*', with: 'ucan:*' }, fields)
  const attest = (issuer) =>
    delegate({
      issuer,
      audience: agent,
      capabilities: [{ can: 'ucan/attest', with: waymark.did, nb: { proof: session.cid } }],
    })
  const list = (...proofs) => new Space(target, owner, agent, proofs).invoke('upload/list')
  assertUnauthorized(await list(session), 'InvalidSignature')
  for (const issuer of [forger, forger.withDID(waymark.did)])
    assertUnauthorized(await list(session, await attest(issuer)), 'InvalidSignature')

  // The same tokens count once the operator has approved, and the service's key has signed.
  await waymark.cli('account', 'approve', ADA, agent.did())
  const key = ed25519.parse(readFileSync(join(waymark.dataDir, 'service.key'), 'utf8').trim())
  assertOk(await list(session, await attest(key.withDID(waymark.did))))
})

test('with a did:key, the refusal names the cure', async (t) => {
  const client = await library(await startWaymark(t))
  await assert.rejects(client.login(ADA), { message: /--did did:web:/ })
})

test("an old profile's spaces keep their DIDs on another service", async (t) => {
  const former = await startClosed(t, { did: 'did:web:former.example' })
  const maker = await library(former)
  const account = await approved(former, ADA, maker.login(ADA))
  const space = await maker.createSpace('photos', { account })
  const old = await device(former)
  const folder = process.platform === 'darwin' ? 'Library/Preferences' : '.config'
  const profile = join(old.home, folder, 'w3access/storacha-cli.json')

  const waymark = await startClosed(t)
  const cut = join(scratch(), 'cut.json')
  writeFileSync(cut, readFileSync(profile).subarray(0, 2000))
  await assert.rejects(waymark.cli('account', 'import', cut), { code: 1, stderr: /no whole profile/ })
  for (let time = 0; time < 2; time++) {
    const { imported, skipped } = await waymark.cli('account', 'import', profile)
    assert.deepEqual([imported.map((each) => [each.email, each.space]), skipped], [[[ADA, space.did()]], []])
  }

  // The former service's attestation is worth nothing here.
  const stale = storachaOn(waymark, { XDG_CONFIG_HOME: join(old.home, folder) })
  await stale('space', 'use', 'photos')
  await assert.rejects(stale('ls'), { stderr: /has not attested it/ })

  const client = await library(waymark)
  await approved(waymark, ADA, client.login(ADA))
  await client.setCurrentSpace(space.did())
  const root = await client.uploadFile(new Blob(['hello again']))
  assert.equal(await (await fetch(`${waymark.url}/ipfs/${root}`)).text(), 'hello again')
})
