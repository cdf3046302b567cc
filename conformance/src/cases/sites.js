import { index, pack } from '../content.js'
import { assertExchange } from '../exchanges.js'
import { siteFixture } from '../site-exchanges.js'
import { assertOk } from '../target.js'

const TITLES = {
  'SITE-1': 'a CID in the host is served as its path would be, with no sandbox',
  'SITE-2': 'a CID may be in any case, and one that cannot be a label is moved or refused',
  'SITE-3': "nothing of the API answers at a site's host",
  'SITE-4': 'the first rule that matches redirects, rewrites or gives an error page',
  'SITE-5': "rules count only at a site's host, from its root, and for a path that is absent",
  'SITE-6': 'placeholders, a splat and the query reach the target',
  'SITE-7': 'a file of rules that is too large or malformed is a 500 for absent paths alone',
}

/** @type {import('./index.js').Case[]} */
export const sites = Object.entries(TITLES).map(([requirement, title]) => ({
  requirement,
  title,
  async run(target) {
    const summary = await (await target.fetch('/')).json()
    const { root, blocks, exchanges } = siteFixture(new URL(summary.sites ?? 'http://localhost').host)
    const [space, shard] = [await target.space(), pack(blocks)]
    await space.store(shard.bytes)
    assertOk(await space.addIndex(index(root, [shard])))
    for (const exchange of exchanges[requirement]) await assertExchange(target.url, exchange)
  },
}))
