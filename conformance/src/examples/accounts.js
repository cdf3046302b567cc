/** One login, from its request to its revocation. */

import { CAR, DID, Delegation } from '@ucanto/core'
import { Space, grant } from '../target.js'
import { Invocations } from './invocations.js'
import { itself, keyOf, spaceOf } from './keys.js'

const ACCOUNT = 'did:mailto:example.org:ada'

/** @type {(service: import('./service.js').Service) => Promise<import('./markdown.js').Example[]>} */
export async function accounts({ target, admin }) {
  const calls = new Invocations()
  const space = await spaceOf(target, 'photos')
  const agent = itself(target, space.agent)
  const login = { account: ACCOUNT, agent: agent.did }
  await calls.show(agent, 'access/authorize', { iss: ACCOUNT, att: [{ can: '*' }] })
  await calls.show(admin, 'waymark/account/requests')
  await calls.show(admin, 'waymark/account/approve', login)
  const { out } = await calls.show(agent, 'access/claim')

  /** @type {any} an account has no key */
  const principal = DID.parse(ACCOUNT)
  const account = new Space(
    target,
    principal,
    space.agent,
    Object.values(out.ok.delegations).map(delegationIn)
  )
  await calls.show(account, 'plan/get')
  await calls.show(account, 'provider/add', { provider: target.id.did(), consumer: space.did })
  await calls.show(account, 'subscription/list')

  const recovery = await grant(space.owner, principal, { can: '*', with: space.did })
  const delegations = { [`${recovery.cid}`]: recovery.cid }
  await calls.show(space, 'access/delegate', { delegations }, { proofs: [...space.config.proofs, recovery] })
  const former = await keyOf('former space')
  const imported = await grant(former, principal, { can: '*', with: former.did() })
  await calls.show(admin, 'waymark/account/import', { delegation: imported.cid }, { proofs: [imported] })

  await calls.show(admin, 'waymark/account/list')
  await calls.show(admin, 'waymark/account/revoke', login)
  return calls.examples
}

/** @type {(car: Uint8Array) => import('@ucanto/interface').Delegation} */
function delegationIn(car) {
  const { roots, blocks } = CAR.decode(car)
  return Delegation.create({ root: /** @type {any} */ (roots[0]), blocks })
}
