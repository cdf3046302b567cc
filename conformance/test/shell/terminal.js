/** One `bash -euo pipefail`, which keeps its variables from one script to the next. */

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { scratch } from '../processes.js'

const FINISHED = '<the script has finished>\n'
const PATIENCE_MS = 120_000

// Bash runs a trap only after its command has ended. So once it has exited, a service's port is free.
const TRAPS = `exec 2>&1
trap 'wait; exit' TERM
trap 'echo "line $LINENO exited with $?"' ERR
`

/** Each terminal has a process group of its own, which Ctrl-C does not reach. */
const openTerminals = new Set()
process.on('exit', () => openTerminals.forEach((terminal) => terminal.signal('SIGKILL')))
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))

export class Terminal {
  #bash
  #closed
  #printed = ''
  #place = ''

  /** It starts in `env.HOME`, and closes after the test. */
  constructor(t, env) {
    const stdio = ['pipe', 'pipe', 'inherit']
    this.#bash = spawn('bash', ['--norc', '-euo', 'pipefail'], { cwd: env.HOME, env, stdio, detached: true })
    this.#closed = once(this.#bash, 'close').then(() => openTerminals.delete(this))
    this.#bash.stdout.setEncoding('utf8').on('data', (text) => (this.#printed += text))
    this.#bash.stdin.write(TRAPS)
    openTerminals.add(this)
    t.after(() => this.close())
  }

  /** Starts the script that follows `line` of `page`, and returns what it has printed once that has `sign`. */
  async start({ page, line, text }, sign) {
    const file = join(scratch(), 'script')
    // With this padding, bash's line numbers are the page's.
    writeFileSync(file, '\n'.repeat(line) + text)
    this.#place = `${page}:${line}`
    this.#printed = ''
    this.#bash.stdin.write(`source '${file}' </dev/null; printf '${FINISHED}'\n`)
    await this.#untilPrinted(sign)
    return this.#printed.replace(FINISHED, '')
  }

  run(script) {
    return this.start(script, FINISHED)
  }

  async #untilPrinted(sign) {
    const deadline = Date.now() + PATIENCE_MS
    while (!this.#printed.includes(sign)) {
      if (!openTerminals.has(this)) throw new Error(`${this.#place} failed:\n${this.#printed}`)
      if (Date.now() > deadline) throw new Error(`${this.#place} hangs:\n${this.#printed}`)
      await sleep(5)
    }
  }

  signal(name) {
    const isRunning = this.#bash.exitCode === null && this.#bash.signalCode === null
    if (isRunning) process.kill(-this.#bash.pid, name)
  }

  async close() {
    this.signal('SIGTERM')
    this.#bash.stdin.end()
    const lastResort = setTimeout(() => this.signal('SIGKILL'), PATIENCE_MS)
    await this.#closed
    clearTimeout(lastResort)
  }
}
