/** The manual, held against the binary. */

import assert from 'node:assert/strict'
import { existsSync, readFileSync, readdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { here, run, scratch, start } from './processes.js'

const read = (path) => readFileSync(here(`../../${path}`), 'utf8')
const pagesIn = (folder) => readdirSync(here(`../../${folder}`)).filter((name) => name.endsWith('.md'))

test('the commands of the getting-started page work', async (t) => {
  const blocks = [...read('docs/getting-started.md').matchAll(/^```sh\n(.*?)^```/gms)].map(
    (match) => match[1]
  )
  const [install, serve, ...rest] = blocks
  // The binary under test stands in for a release build, and the port is any free one.
  assert.match(install, /^cargo install /)
  const env = { PATH: `${dirname(process.env.TEST_WAYMARK)}:${process.env.PATH}`, HOME: scratch() }
  const { line } = await start(t, 'bash', ['-c', `exec ${serve}`], {
    env: { ...env, WAYMARK_LISTEN: '127.0.0.1:0' },
    quiet: true,
  })
  const url = line.split(/ +/)[1]

  const script = `set -euo pipefail; cd; ${rest.join('').replaceAll('http://127.0.0.1:7470', url)}`
  const printed = await run('bash', ['-c', script], { ...env, WAYMARK_URL: url })

  assert.match(printed, /state +advertised.*Hello, world.*removed bafy.*warning +indexer/s)
})

test('the reference has every setting', async () => {
  const flags = [
    ...(await run(process.env.TEST_WAYMARK, ['serve', '--help'])).matchAll(/^ {6}--([a-z2-]+)/gm),
  ]
  const missing = flags
    .map((match) => match[1])
    .filter((flag) => !new RegExp(`\`(--)?${flag}\``).test(read('docs/reference.md')))
  assert.deepEqual([flags.length > 30, missing], [true, []])
})

test('every link in the manual leads somewhere', () => {
  const anchor = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-')
  for (const page of ['.', 'docs', 'specs'].flatMap((folder) =>
    pagesIn(folder).map((name) => join(folder, name))
  )) {
    for (const [link, file, fragment] of read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
      const target = file ? join(dirname(page), file) : page
      assert.ok(existsSync(here(`../../${target}`)), `${page}: ${link}`)
      if (fragment)
        assert.ok(
          [...read(target).matchAll(/^#+ (.*)/gm)].some((match) => anchor(match[1]) === fragment),
          `${page}: ${link}`
        )
    }
  }
})
