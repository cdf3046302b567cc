/** Sites at their own hosts, in headless Chromium. */

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { test } from 'node:test'
import { folderOf, startChromium } from './chromium.js'
import { eventually, startWaymark } from './processes.js'

/** A single-page application, laid out as bundlers do it: modules, a lazy chunk and a worker, all by absolute paths. */
const application = (name) => ({
  _redirects: '/* /index.html 200\n',
  'index.html': `<!doctype html><title>${name}</title><link rel="stylesheet" href="/assets/index.css">
    <script type="module" crossorigin src="/assets/index.js"></script>`,
  'assets/index.css': 'main { width: 123px }',
  'assets/worker.js': 'onmessage = ({ data }) => postMessage(data * 2)',
  'offline.js': '',
  'assets/visits.js': `
    const done = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)))
    export async function countVisit() {
      const opening = indexedDB.open('app')
      opening.onupgradeneeded = () => opening.result.createObjectStore('visits', { autoIncrement: true })
      const transaction = (await done(opening)).transaction('visits', 'readwrite')
      const count = done(transaction.objectStore('visits').add(1))
      await new Promise((resolve) => (transaction.oncomplete = resolve))
      return count
    }`,
  'assets/index.js': `
    const worker = new Worker('/assets/worker.js', { type: 'module' })
    worker.postMessage(21)
    const { data: doubled } = await new Promise((resolve) => (worker.onmessage = resolve))
    const visits = await (await import('/assets/visits.js')).countVisit()
    const lastRoute = localStorage.getItem('route')
    localStorage.setItem('route', location.pathname)
    const main = document.createElement('main')
    main.textContent = JSON.stringify({ doubled, visits, lastRoute })
    document.body.append(main)`,
})

async function newPage(t) {
  const page = await (await startChromium(t)).newPage()
  page.setDefaultTimeout(20_000)
  return page
}

/** Opens an application, and returns what it shows. */
async function open(page, url) {
  await page.goto(url)
  return JSON.parse(await page.locator('main').innerText())
}

test("an application runs at its own host, and cannot read another's storage", async (t) => {
  const [waymark, page] = [await startWaymark(t), await newPage(t)]
  const { site } = await waymark.cli('publish', folderOf(application('first')))
  const { site: other } = await waymark.cli('publish', folderOf(application('second')))
  const paths = folderOf(application('third'))
  const { site: byManifest } = await waymark.cli('manifest', 'create', 'paths', paths)

  const fresh = { doubled: 42, visits: 1, lastRoute: null }
  assert.deepEqual(await open(page, `${site}users/7`), fresh)
  assert.equal((await page.locator('main').boundingBox()).width, 123)
  assert.equal(
    await page.evaluate('navigator.serviceWorker.register("/offline.js").then((r) => r.scope)'),
    site
  )
  assert.deepEqual(await open(page, site), { doubled: 42, visits: 2, lastRoute: '/users/7' })
  assert.deepEqual(await open(page, byManifest), fresh)
  assert.deepEqual(await open(page, other), fresh)

  const throughFrame = await page.evaluate(`(async () => {
    const frame = document.body.appendChild(Object.assign(document.createElement('iframe'), { src: '${site}' }))
    await new Promise((resolve) => (frame.onload = resolve))
    try { return frame.contentWindow.localStorage.getItem('route') } catch (error) { return error.name }
  })()`)
  assert.equal(throughFrame, 'SecurityError')
})

/** Each sends a file to `/upload`, which a local service with anonymous entities takes with no token. */
const WRITES = {
  fetch: 'fetch(url, { method: "POST", body })',
  'no-cors': 'fetch(url, { method: "POST", body, mode: "no-cors" })',
  'no referrer': 'fetch(url, { method: "POST", body, mode: "no-cors", referrerPolicy: "no-referrer" })',
  beacon: 'navigator.sendBeacon(url, body)',
  form: `{
    const form = document.body.appendChild(document.createElement('form'))
    const target = (document.body.appendChild(document.createElement('iframe')).contentWindow.name = 'f' + Math.random())
    form.onformdata = ({ formData }) => formData.set('file', body.get('file'))
    Object.assign(form, { action: url, target, method: 'post', enctype: 'multipart/form-data' }).submit()
  }`,
}

test('a site cannot write to a local service, although a page of its user can', async (t) => {
  const [waymark, page] = [await startWaymark(t, { flags: ['--anonymous-entities'] }), await newPage(t)]
  const { site } = await waymark.cli('publish', folderOf({ 'index.html': '<!doctype html><p>site' }))
  const own = createServer((_, response) => response.setHeader('content-type', 'text/html').end('<p>own'))
  await once(own.listen(0, '127.0.0.1'), 'listening')
  t.after(() => own.close().closeAllConnections())

  const advertisements = async () => (await (await fetch(waymark.url)).json()).advertisements
  const refusals = async () => {
    const metrics = await (await fetch(`${waymark.url}/metrics`)).text()
    const counts = [...metrics.matchAll(/name="(?:OriginNotAllowed|MethodNotAllowed)"\} (\d+)/g)]
    return counts.reduce((sum, [, count]) => sum + Number(count), 0)
  }
  /** Waits until the service has either taken the write or refused it, and says which. */
  const isTaken = async (from, url, write) => {
    const [advertised, refused] = [await advertisements(), await refusals()]
    if (page.url() !== from) await page.goto(from)
    await page.evaluate(`{
      const [url, body] = ['${url}', new FormData()]
      body.set('file', new Blob(['${Math.random()}']), 'name')
      setTimeout(() => ${write})
    }`)
    await eventually(async () => (await advertisements()) > advertised || (await refusals()) > refused)
    return (await advertisements()) > advertised
  }

  for (const [name, write] of Object.entries(WRITES)) {
    for (const url of [`${waymark.url}/upload`, '/upload'])
      assert.ok(!(await isTaken(site, url, write)), name)
    // With no referrer, a browser does not say whose page it is.
    if (name !== 'no referrer')
      assert.ok(
        await isTaken(`http://127.0.0.1:${own.address().port}/`, `${waymark.url}/upload`, write),
        name
      )
  }
})

test("a manifest's pages on Arweave find their relative links, at both of its addresses", async (t) => {
  const id = (word) => word.padEnd(43, 'A')
  const files = {
    [id('home')]: ['text/html', '<!doctype html><link rel="stylesheet" href="a.css"><a href="docs">Docs</a>'],
    [id('docs')]: [
      'text/html',
      '<!doctype html><link rel="stylesheet" href="../a.css"><script src="b.js"></script>',
    ],
    [id('style')]: ['text/css', 'html { width: 123px }'],
    [id('script')]: ['text/javascript', 'document.title = "ran"'],
  }
  const gateway = createServer(({ url }, response) => {
    const [type, body] = files[url.slice(1)]
    response.setHeader('content-type', type).end(body)
  })
  await once(gateway.listen(0, '127.0.0.1'), 'listening')
  t.after(() => gateway.close().closeAllConnections())
  const flags = ['--arweave-gateway', `http://127.0.0.1:${gateway.address().port}`]
  const [waymark, page] = [await startWaymark(t, { flags }), await newPage(t)]

  const words = {
    'index.html': 'home',
    docs: 'docs',
    'docs/index.html': 'docs',
    'a.css': 'style',
    'docs/b.js': 'script',
  }
  const paths = Object.fromEntries(Object.entries(words).map(([path, word]) => [path, { id: id(word) }]))
  const manifest = { manifest: 'arweave/paths', version: '0.1.0', index: { path: 'index.html' }, paths }
  const folder = folderOf({ 'site.json': JSON.stringify(manifest) })
  const { url, site } = await waymark.cli('manifest', 'publish', join(folder, 'site.json'))
  for (const start of [url, site]) {
    await page.goto(start)
    assert.equal((await page.locator('html').boundingBox()).width, 123)
    await page.getByRole('link').click()
    await page.waitForURL(`${start}docs/`)
    assert.deepEqual([await page.title(), (await page.locator('html').boundingBox()).width], ['ran', 123])
  }
})
