/** The shell examples of the README and the manual, run as they are written. docs/testing.md has the convention. */

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { blocksIn, blocksOf, mustRun, pages } from './shell/blocks.js'
import { moving } from './shell/moving.js'
import { network } from './shell/network.js'
import { operating } from './shell/operating.js'
import { publishing } from './shell/publishing.js'
import { Reader } from './shell/reader.js'
import { starting } from './shell/starting.js'

const scenes = { ...starting, ...publishing, ...moving, ...operating, ...network }

async function follow(t, page, blocks, scene) {
  const reader = new Reader(t, page, blocks)
  await scene?.(t, reader)
  const places = reader.unread.map(({ line }) => `${page}:${line}`)
  assert.ok(places.length === 0, `neither run nor marked with a reason: ${places.join(', ')}`)
}

for (const page of pages) {
  const blocks = blocksOf(page)
  if (page in scenes || blocks.some(mustRun)) test(page, (t) => follow(t, page, blocks, scenes[page]))
}

test('no shell example hides behind another kind of fence', () => {
  const languages = ['sh', 'text', 'toml', 'js', 'json', 'ipldsch']
  for (const page of pages) {
    for (const { line, language } of blocksOf(page))
      assert.ok(languages.includes(language), `${page}:${line}: the fence must be one of ${languages}`)
  }
})

const FENCE = '```'

test('a block that fails is named by its page and line', async (t) => {
  const blocks = blocksIn(`Words\n${FENCE}sh\ntrue\nfalse | true\ntrue\n${FENCE}\n`)
  const following = follow(t, 'page.md', blocks, (t, reader) => reader.paste('true'))
  await assert.rejects(following, /page\.md:2 failed:\nline 4 exited with 1/)
})

test('a block that no scene runs needs a reason', async (t) => {
  const markers = ['<!-- not run: it needs the moon -->', '<!-- not run: -->', 'Words']
  const blocks = blocksIn(markers.map((marker) => `${marker}\n${FENCE}sh\ntrue\n${FENCE}\n`).join(''))
  await assert.rejects(follow(t, 'page.md', blocks), /with a reason: page\.md:6, page\.md:10$/)
})
