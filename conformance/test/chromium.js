/** Headless Chromium that can reach only loopback, and folders for it to look at. */

import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { chromium } from 'playwright-core'
import { scratch } from './processes.js'

export async function startChromium(t) {
  const browser = await chromium.launch({
    executablePath: process.env.TEST_CHROMIUM,
    args: [
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-quic',
      '--disable-sync',
      '--no-proxy-server',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE *.localhost',
    ],
  })
  t.after(() => browser.close())
  return browser
}

export function folderOf(files) {
  const folder = join(scratch(), 'folder')
  for (const [name, bytes] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), bytes)
  }
  return folder
}
