/** The operator's abilities over spaces, content and the chain. */

import { fileOf, publish } from './content.js'
import { Invocations } from './invocations.js'
import { spaceOf } from './keys.js'

/** @type {(service: import('./service.js').Service) => Promise<import('./markdown.js').Example[]>} */
export async function operator({ target, admin }) {
  const calls = new Invocations()
  const tenant = await spaceOf(target, 'tenant')
  const space = tenant.did
  await calls.show(admin, 'waymark/space/allow', { space })
  const unwanted = await publish(tenant, fileOf('Unwanted\n'))
  const other = await publish(tenant, fileOf('Wanted\n'))
  await calls.show(admin, 'waymark/space/quota', { space, bytes: 1 << 30 })
  await calls.show(admin, 'waymark/space/partial-dags', { space, allowed: true })
  await calls.show(admin, 'waymark/space/list', { size: 1 })
  await calls.show(admin, 'waymark/index/advertise', { content: other.root })

  await calls.show(admin, 'waymark/content/remove', { content: unwanted.root })
  await calls.show(admin, 'waymark/content/permit', { content: unwanted.root })
  await calls.show(admin, 'waymark/space/purge', { space })
  await calls.show(admin, 'waymark/space/disallow', { space })
  await calls.show(admin, 'waymark/context/withdraw', { context: fileOf('Forgotten\n').root.multihash.bytes })
  await calls.show(admin, 'waymark/chain/compact')
  return calls.examples
}
