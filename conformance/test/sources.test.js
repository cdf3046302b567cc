/** Damaged blobs and dead origins, as a real indexer sees them. */

import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { scene } from '../src/cases/locations.js'
import { index } from '../src/content.js'
import { Origin } from '../src/origin.js'
import { Target, assertOk } from '../src/target.js'
import { HASTY, damageIsWithdrawnUntilMended, sourcesOf, untilListed } from './damage.js'
import { eventually, startIndexer, startWaymark } from './processes.js'

/** What the chain says of content, oldest first. Address updates are left out. */
async function contentOnChain({ url }) {
  const said = []
  let next = (await (await fetch(url)).json()).head
  while (next) {
    const { ContextID, IsRm, PreviousID } = await (await fetch(`${url}/ipni/v1/ad/${next}`)).json()
    if (ContextID['/'].bytes) said.unshift(IsRm ? 'remove' : 'add')
    next = PreviousID?.['/']
  }
  return said
}

test('damage is found with no reader, withdrawn, and mended by either client', async (t) => {
  const indexer = await startIndexer(t)
  const flags = [...HASTY, '--announce', indexer.url, '--advertise-claims']
  const waymark = await startWaymark(t, { flags, quiet: true })
  await damageIsWithdrawnUntilMended([waymark], indexer, join(waymark.dataDir, 'blobs'))
})

test("a dead origin's content is withdrawn until it returns, through a restart", (t) =>
  Origin.during(async (origin) => {
    const indexer = await startIndexer(t)
    const flags = [...HASTY, '--announce', indexer.url, '--fetch-allow', '127.0.0.1']
    const before = await startWaymark(t, { flags, quiet: true })
    const { space, root, shard, claim, add } = await scene(await Target.connect(before.url), origin)
    const archive = index(root, [shard])
    await space.store(archive)
    assertOk(await add(archive, [await claim(shard.bytes)]))
    const cid = root.cid.toString()
    await untilListed(indexer, cid)

    const { behaviour } = origin
    origin.behaviour = (_, __, response) => response.destroy()
    await untilListed(indexer, cid, false)
    await before.stop()
    const listen = new URL(before.url).host
    const waymark = await startWaymark(t, { flags, dataDir: before.dataDir, listen, quiet: true })
    const { dead, suspended, troubles } = await sourcesOf(waymark)
    assert.deepEqual([dead, suspended, troubles[0].name], [1, 1, 'OriginDead'])
    assert.equal((await fetch(`${waymark.url}/cid/${cid}`)).status, 404)
    await eventually(async () => (await waymark.cli('status', cid)).removal[0].state === 'confirmed')

    // Neither of the operator's cures brings back what cannot be read.
    await waymark.cli('advertise', '--all')
    await waymark.cli('advertise', cid)
    await indexer.caughtUp(waymark, { despiteErrors: true })
    assert.deepEqual(await indexer.records(cid), [])

    origin.behaviour = behaviour
    await untilListed(indexer, cid)
    assert.equal((await waymark.cli('status', cid, '--wait')).state, 'confirmed')
    // The second withdrawal is the operator's repeat.
    assert.deepEqual(await contentOnChain(waymark), ['add', 'remove', 'remove', 'add'])
  }))
