/** The web page, in headless Chromium. With `SCREENSHOTS=FOLDER` it saves what it sees. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { base58btc } from 'multiformats/bases/base58'
import * as Link from 'multiformats/link'
import { folderOf, startChromium } from './chromium.js'
import { eventually, startIndexer, startWaymark } from './processes.js'

const HOSTILE = `<img src=x onerror=alert(1)> "'&#?%`
const [DESKTOP, PHONE] = [
  { width: 1000, height: 720 },
  { width: 360, height: 720 },
]

/** A page that fails the test if it logs an error or asks anyone but the service for anything. */
async function browse(t, url) {
  const browser = await startChromium(t)
  const [page, faults] = [await browser.newPage({ viewport: DESKTOP }), []]
  page.setDefaultTimeout(20_000)
  page.on('request', (request) => request.url().startsWith(url) || faults.push(request.url()))
  page.on('console', (message) => /status of 40[04]/.test(message.text()) || faults.push(message.text()))
  await page.goto(url)

  const follow = async (action) => {
    await Promise.all([page.waitForEvent('load'), action()])
    return page.locator('body').innerText()
  }
  return {
    page,
    click: (name) => follow(() => page.getByRole('link', { name, exact: true }).first().click()),
    press: (key) => follow(() => page.keyboard.press(key)),
    async find(text) {
      await page.getByLabel('CID, multihash or PI').fill(text)
      return this.press('Enter')
    },
    /** Holds the view to what every view must do, at both widths. */
    async inspect(name) {
      for (const size of [PHONE, DESKTOP]) {
        await page.setViewportSize(size)
        assert.ok(
          (await page.evaluate('document.documentElement.scrollWidth')) <= size.width,
          `${name} is too wide`
        )
        if (process.env.SCREENSHOTS)
          await page.screenshot({
            path: join(process.env.SCREENSHOTS, `${name}-${size.width}.png`),
            fullPage: true,
          })
      }
      assert.equal(await page.locator('img, script, form[method], a[href^="javascript"]').count(), 0, name)
      assert.deepEqual(faults, [], name)
    },
  }
}

test('from an empty service to a block: its shard, its indexers and its bytes', async (t) => {
  const indexer = await startIndexer(t)
  const waymark = await startWaymark(t, { flags: ['--announce', indexer.url], quiet: true })
  const browser = await browse(t, waymark.url)
  const { page } = browser
  assert.ok(
    (await page.locator('pre').innerText()).endsWith(`waymark publish hello.txt --url ${waymark.url}`)
  )
  await browser.inspect('empty')

  const photo = randomBytes(900_000)
  const folder = folderOf({
    [HOSTILE]: 'text',
    'album.zip': randomBytes(5 << 20),
    'beach.jpg': photo,
    'clip.mp4': randomBytes(3 << 20),
  })
  const { root, index, shards } = await waymark.cli('publish', folder, '--shard-size', '4MB')
  await waymark.cli('status', root, '--wait')
  await page.reload()
  await browser.inspect('home')

  // By keyboard alone: past the four links, into the box.
  for (let presses = 0; presses < 5; presses++) await page.keyboard.press('Tab')
  await page.keyboard.type(root)
  assert.match(await browser.press('Enter'), /Folder.*Confirmed\s+20\d\d/s)
  await browser.inspect('folder')
  assert.match(await browser.click(HOSTILE), /This block: 4 B/)

  await browser.find(`https://gateway.example/ipfs/${root}/beach.jpg`)
  await browser.inspect('file')
  const {
    cid,
    locations: [{ offset, length, blob }],
  } = await waymark.cli('find', `${root}/beach.jpg`)
  const marked = page.locator('svg:has(.slice)')
  assert.deepEqual([await page.locator('svg').count(), await marked.count()], [shards.length, 1])
  const [bar, slice] = [
    await marked.locator('.bar').boundingBox(),
    await marked.locator('.slice').boundingBox(),
  ]
  const shardSize = (await (await fetch(`${waymark.url}/blob/${blob}`)).arrayBuffer()).byteLength
  assert.ok(Math.abs((slice.x - bar.x) / bar.width - offset / shardSize) < 0.01)
  assert.ok(Math.abs(slice.width / bar.width - length / shardSize) < 0.01)
  const [download] = await Promise.all([
    page.waitForEvent('download'),
    page.getByRole('link', { name: 'Download' }).click(),
  ])
  assert.deepEqual(
    [download.suggestedFilename(), readFileSync(await download.path()).equals(photo)],
    ['beach.jpg', true]
  )

  const { bytes } = Link.parse(cid).multihash
  for (const spelling of [
    base58btc.baseEncode(bytes),
    base58btc.encode(bytes),
    Buffer.from(bytes).toString('hex'),
    ` ${cid} `,
  ])
    assert.ok((await browser.find(spelling)).includes(cid), spelling)
  assert.match(await browser.find(index), /^Index$/m)
  assert.match(await browser.find(HOSTILE), /Paste a CID/)
  assert.equal(await page.getByLabel('CID, multihash or PI').inputValue(), HOSTILE)
  await browser.inspect('unreadable')

  await indexer.stop()
  await waymark.cli('rm', root)
  assert.match(await browser.find(root), /^Removed$/m)
  assert.match(await browser.find(cid), /is not published/)
  assert.match(
    await browser.click('Chain'),
    new RegExp(`2\\s+Removed\\s+${root}.*1\\s+Published\\s+${root}`, 's')
  )
  await browser.inspect('chain')
  await eventually(async () => /AnnounceFailed|IndexerUnreachable/.test(await browser.click('Waymark')))
  await browser.inspect('trouble')
})

test('entities and manifests can be browsed, and their text stays text', async (t) => {
  const waymark = await startWaymark(t)
  const browser = await browse(t, waymark.url)
  const { page } = browser
  const child = await waymark.cli('entity', 'create', '-c', 'text=bafkqaaa')
  const { pi } = await waymark.cli('entity', 'create', '-c', '<b>=bafkqaaa', '-m', HOSTILE)
  await waymark.cli('entity', 'update', pi, '--child', child.pi, '-m', 'Adds a page')

  await browser.click('Entities')
  await browser.inspect('entities')
  assert.ok((await browser.click(pi)).includes(HOSTILE))
  await browser.inspect('entity')
  assert.match(await browser.click('1'), /1 of 2.*<b>.*Children\s+None/s)
  await browser.find(pi.toLowerCase())
  assert.match(await browser.click(child.pi), /1 of 1/)

  const words = ['--label', '--description', '--type'].flatMap((flag) => [flag, HOSTILE])
  const properties = JSON.stringify({ born: '<i>1866' })
  const later = await waymark.cli('entity', 'create', ...words, '--properties', properties, '--parent', pi)
  const shown = await browser.find(later.pi)
  assert.deepEqual([shown.split(HOSTILE).length, shown.includes(properties)], [4, true])
  assert.ok((await browser.click(pi)).includes(later.pi))

  const pages = Object.fromEntries(
    Array.from({ length: 60 }, (_, number) => [`p/${100 + number}.txt`, `${number}`])
  )
  const site = await waymark.cli(
    'manifest',
    'create',
    'paths',
    folderOf({ ...pages, [HOSTILE]: 'odd name', 'index.html': 'home' })
  )
  const about = ['--description', HOSTILE, '--license', 'MIT', '--project-url', 'https://example.org/']
  const { manifest } = await waymark.cli(
    'manifest',
    'create',
    'dataset',
    folderOf({ [`2024/${HOSTILE}`]: 'data' }),
    ...about
  )
  const dataset = await waymark.cli('manifest', 'publish', manifest)
  const archive = (name, base) => ({
    name,
    about: `${base}/`,
    apis: { wayback: { replay: { rewritten: `${base}/{timestamp}/{url}` } } },
  })
  const webarchives = {
    good: archive('Good', 'https://archive.example'),
    evil: archive(HOSTILE, 'javascript:alert(1)//'),
  }
  const archives = await waymark.cli(
    'publish',
    folderOf({ 'wam.json': JSON.stringify({ version: '1.0', webarchives }) })
  )

  assert.match(await browser.click('Manifests'), /Site.*Dataset.*Web archives/s)
  await browser.inspect('manifests')
  assert.doesNotMatch(await browser.click(site.root), /p\/159/)
  await browser.inspect('site')
  const odd = await page.getByRole('link', { name: HOSTILE }).getAttribute('href')
  assert.equal(await (await fetch(new URL(odd, page.url()))).text(), 'odd name')
  assert.match(await browser.click('Next'), /p\/159/)

  await browser.find(dataset.root)
  await browser.click('Browse its manifest')
  await browser.click('2024/')
  await browser.click(HOSTILE)
  await browser.inspect('dataset')
  assert.equal(
    await (
      await fetch(new URL(await page.getByText('Download 4 B').getAttribute('href'), page.url()))
    ).text(),
    'data'
  )

  await browser.click('Manifests')
  await browser.click(archives.root)
  await page.getByLabel('Page').fill('https://example.org/')
  await page.getByLabel('Time').fill('2019')
  assert.ok((await browser.press('Enter')).includes(HOSTILE))
  assert.equal(
    await page.getByRole('link', { name: 'Replay' }).getAttribute('href'),
    'https://archive.example/2019/https://example.org/'
  )
  await browser.inspect('archives')
})

test('a nameless SVG is drawn in a sandbox, a page reads right, and an error is a page', async (t) => {
  const waymark = await startWaymark(t)
  const folder = folderOf({
    'logo.svg': '<?xml version="1.0"?><svg xmlns="http://www.w3.org/2000/svg"><circle r="9"/></svg>',
    'page.html': '<!doctype html><p>café',
  })
  const browser = await browse(t, waymark.url)
  const { page } = browser
  const open = async (name) => page.goto((await waymark.cli('publish', join(folder, name))).url)

  await page.goto(`${waymark.url}/ipfs/${encodeURIComponent(HOSTILE)}/x`)
  assert.equal(await page.getByRole('alert').innerText(), `"${HOSTILE}" is not a CID.`)
  await browser.inspect('error')
  await browser.click('Waymark')
  assert.equal(page.url(), `${waymark.url}/`)

  await open('logo.svg')
  const drawn = '[document.querySelector("circle").getBBox().width, origin]'
  assert.deepEqual(await page.evaluate(drawn), [18, 'null'])
  await open('page.html')
  assert.equal(await page.locator('p').innerText(), 'café')
})
