/** Runs the binary on a free loopback port, with a fixed key and a folder of its own. */

import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { promisify } from 'node:util'
import { ed25519 } from '@ucanto/principal'
import { Target } from '../target.js'
import { itself, keyOf } from './keys.js'

/**
 * @typedef {object} Service
 * @property {Target} target
 * @property {ed25519.EdSigner} key
 * @property {import('../target.js').Space} admin the operator
 * @property {string} peer
 * @property {string} folder for files of the walk
 * @property {(...args: string[]) => Promise<any>} cli
 */

/**
 * @template T
 * @param {string} binary
 * @param {string[]} flags
 * @param {(service: Service) => Promise<T>} use
 * @returns {Promise<T>}
 */
export async function withService(binary, flags, use) {
  const folder = mkdtempSync(join(tmpdir(), 'waymark-examples-'))
  const env = { HOME: folder, WAYMARK_DATA_DIR: join(folder, 'data') }
  const key = await keyOf('service')
  mkdirSync(env.WAYMARK_DATA_DIR, { mode: 0o700 })
  writeFileSync(join(env.WAYMARK_DATA_DIR, 'service.key'), ed25519.format(key), { mode: 0o600 })

  const args = ['serve', '--json', '--listen', '127.0.0.1:0', '--log', 'error', ...flags]
  const child = spawn(binary, args, { env, stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(child, 'exit')
  try {
    const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), exited.then(() => [])])
    assert.ok(line, `${binary} stopped before it was ready`)
    const { listening, peer } = JSON.parse(line)
    const target = await Target.connect(listening)
    /** @type {Service['cli']} */
    const cli = async (...args) => {
      const options = { env: { ...env, WAYMARK_URL: listening } }
      return JSON.parse((await promisify(execFile)(binary, [...args, '--json'], options)).stdout)
    }
    return await use({ target, key, admin: itself(target, key.withDID(target.id.did())), peer, folder, cli })
  } finally {
    child.kill('SIGKILL')
    await exited.finally(() => rmSync(folder, { recursive: true, force: true }))
  }
}
