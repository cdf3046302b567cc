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

test("the reference's tables have the settings of --help, and no others", async () => {
  const help = await run(process.env.TEST_WAYMARK, ['serve', '--help'])
  const flags = [...help.matchAll(/^ {6}--([a-z2-]+)/gm)].map((match) => match[1])
  const tables = read('docs/reference.md').match(/^\| Setting \|.*\n(\|.*\n)+/gm)
  const firstCells = tables.join('').match(/^\|[^|]*/gm)
  const listed = firstCells.join('').match(/(?<=`)[a-z2-]+(?=`)/g)
  // Every command takes `--json`, so it is no setting.
  assert.deepEqual(listed.sort(), flags.filter((flag) => flag !== 'json').sort())
})

test('every link in the manual leads somewhere', () => {
  const anchor = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-')
  for (const page of ['.', 'docs', 'specs', 'specs/examples'].flatMap((folder) =>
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
