/** The manual, held against the binary. */

import assert from 'node:assert/strict'
import { existsSync, readFileSync, readdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { here, run } from './processes.js'

const read = (path) => readFileSync(here(`../../${path}`), 'utf8')
const pagesIn = (folder) => readdirSync(here(`../../${folder}`)).filter((name) => name.endsWith('.md'))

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
