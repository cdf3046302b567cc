/** One table of proof chains, judged by `@ucanto/validator` and by the binary. */

import assert from 'node:assert/strict'
import { test } from 'node:test'
import * as SpaceIndex from '@storacha/capabilities/space/index'
import { Absentee, RSA, Verifier, ed25519 } from '@ucanto/principal'
import { Revoked, access } from '@ucanto/validator'
import { carLink, index, leaf, storedDag } from '../src/content.js'
import { Target, assertOk, grant } from '../src/target.js'
import { startWaymark } from './processes.js'

test('every chain of one to three links gets the same verdict from both', async (t) => {
  const target = await Target.connect((await startWaymark(t)).url)
  const space = await target.space()
  const { root, shards } = await storedDag(space)
  const link = await space.store(index(root, shards))
  const [stranger, rsa] = [await ed25519.generate(), await RSA.generate()]
  const now = Math.floor(Date.now() / 1000)

  // Each kind of link changes the honest delegation of `*` on the space in one way.
  const kinds = {
    honest: {},
    'space/*': { can: 'space/*' },
    'space/index/*': { can: 'space/index/*' },
    exact: { can: 'space/index/add' },
    'ucan:*': { with: 'ucan:*' },
    'this index': { can: 'space/index/add', nb: { index: link } },
    'this index under a wildcard': { nb: { index: link } },
    'to an RSA key': { holder: rsa },
    'another index': { can: 'space/index/add', nb: { index: carLink(leaf().bytes) } },
    'another index under a wildcard': { nb: { index: carLink(leaf().bytes) } },
    'another ability': { can: 'space/blob/*' },
    'a partial segment': { can: 'space/ind*' },
    'another space': { with: stranger.did() },
    'from a stranger': { fields: { issuer: stranger } },
    'to a stranger': { fields: { audience: stranger } },
    'to an unattested account': { holder: Absentee.from({ id: 'did:mailto:example.com:alice' }) },
    expired: { fields: { expiration: now - 100 } },
    early: { fields: { notBefore: now + 9000 } },
    'without proofs': { fields: { proofs: [] } },
    forged: { forged: true },
    absent: { absent: true },
    revoked: { revoked: true },
  }
  const names = Object.keys(kinds)
  const chains = [
    ...names.map((only) => [only]),
    ...names.flatMap((first) => names.map((second) => [first, second])),
    ...names.map((middle) => ['space/*', middle, 'ucan:*']),
  ]

  const revocations = new Set()
  const validateAuthorization = function check(authorization) {
    if (revocations.has(`${authorization.delegation.cid}`))
      return { error: new Revoked(authorization.delegation) }
    return authorization.proofs.map(check).find((verdict) => verdict.error) ?? { ok: {} }
  }
  let granted = 0
  for (const chain of chains) {
    let [issuer, proofs] = [space.owner, []]
    for (const name of chain) {
      const {
        holder = await ed25519.generate(),
        fields,
        forged,
        absent,
        revoked,
        ...capability
      } = kinds[name]
      const signer = forged ? stranger.withDID(issuer.did()) : issuer
      const proof = await grant(
        signer,
        holder,
        { can: '*', with: space.did, ...capability },
        { proofs, ...fields }
      )
      // An account cannot sign a revocation, and its delegation is void anyway.
      if (revoked && issuer.did().startsWith('did:key:')) {
        const capability = { can: 'ucan/revoke', with: issuer.did(), nb: { ucan: proof.cid } }
        assertOk(await space.invoke('ucan/revoke', {}, { issuer, capability, proofs: [proof] }))
        revocations.add(`${proof.cid}`)
      }
      ;[issuer, proofs] = [holder, [absent ? proof.cid : proof]]
    }
    const invocation = await space
      .invocation('space/index/add', { index: link }, { issuer, proofs })
      .delegate()
    const options = {
      capability: SpaceIndex.add,
      authority: target.id,
      principal: Verifier,
      validateAuthorization,
    }
    const theirs = await access(invocation, options)
    const [{ out: ours }] = await target.connection.execute(invocation)
    assert.equal(
      ours.error?.name,
      theirs.error?.name,
      `${chain.join(' → ')}: ${(ours.error ?? theirs.error)?.message}`
    )
    granted += ours.ok ? 1 : 0
  }
  t.diagnostic(`${granted} of ${chains.length} chains grant`)
  assert.ok(granted > 50 && granted < chains.length / 2)
})
