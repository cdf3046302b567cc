/** Someone with a new home folder, who pastes a page's blocks in order. */

import assert from 'node:assert/strict'
import { cpSync, mkdirSync, readFileSync, symlinkSync, unlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { certify, trusting } from '../https.js'
import { built, here, run, scratch } from '../processes.js'
import { mustRun } from './blocks.js'
import { Terminal } from './terminal.js'

export const LOCAL = 'http://127.0.0.1:7470'
export const DATA_DIR = '/var/lib/waymark'
export const TLS = '--listen 0.0.0.0:443 --tls-cert fullchain.pem --tls-key privkey.pem'

const HOSTS =
  '*.ipfs.sites.example db.example db2.example cid.contact indexer.example gateway.example other.example bucket.example'
export const certificate = await certify(scratch(), HOSTS.split(' '))

const programs = scratch()
symlinkSync(built('TEST_WAYMARK'), join(programs, 'waymark'))
symlinkSync(here('../node_modules/@storacha/cli/bin.js'), join(programs, 'storacha'))

/** The value of a row that a command printed. */
export const fieldOf = (printed, name) => printed.match(new RegExp(`^${name} +(\\S+)`, 'm'))[1]

export class Reader {
  #t
  #page
  #terminal
  #variables = {}
  #service

  constructor(t, page, blocks) {
    this.#t = t
    this.#page = page
    this.unread = blocks.filter(mustRun)
    this.home = scratch()
    this.env = {
      HOME: this.home,
      PATH: `${this.home}/bin:${programs}:${process.env.PATH}`,
      NO_UPDATE_NOTIFIER: '1',
      ...trusting(this.path('authorities.pem')),
      CURL_CA_BUNDLE: this.path('authorities.pem'),
    }
    this.#terminal = new Terminal(t, this.env)
    // Before its data folder and its database go.
    t.after(() => this.stopService())
    // By default curl succeeds whatever the status is.
    this.write({ '.curlrc': 'fail\nsilent\nshow-error\n' })
    cpSync(certificate.authority, this.path('authorities.pem'))
    cpSync(certificate.cert, this.path('fullchain.pem'))
    cpSync(certificate.key, this.path('privkey.pem'))
    // `isolate` has freed these names. Links let each page start afresh, with nothing to delete there.
    for (const dataDir of [DATA_DIR, `${DATA_DIR}-new`]) {
      symlinkSync(scratch(), dataDir)
      t.after(() => unlinkSync(dataDir))
    }
  }

  path = (name) => join(this.home, name)

  read = (name) => readFileSync(this.path(name), 'utf8')

  write(files) {
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(this.path(name)), { recursive: true })
      writeFileSync(this.path(name), content)
    }
  }

  /** Sets the variables that the page tells its reader to set. */
  async set(variables) {
    Object.assign(this.#variables, variables)
    for (const [name, value] of Object.entries(variables)) await this.type(`${name}='${value}'`)
  }

  /** Runs a command that is not on the page, and returns what it printed. */
  async type(text) {
    return (await this.#terminal.run({ page: `the scene of ${this.#page}`, line: 0, text })).trim()
  }

  /** Runs a `waymark` command that is not on the page, and returns its JSON. */
  async waymark(args) {
    return JSON.parse((await this.type(`waymark ${args} --json`)).split('\n').at(-1))
  }

  /** What curl gets at `url`. It fails on an error's status. */
  fetch(url) {
    return run('curl', [url], this.env)
  }

  /** Runs the next block, which must have `words`. What it prints must match `expected`. */
  async paste(words, expected = /^/, terminal = this.#terminal) {
    const block = this.#next(words)
    const printed = await terminal.run(block)
    assert.match(printed, expected, `${block.page}:${block.line} did not print ${expected}:\n${printed}`)
    return printed
  }

  /** Runs the next block in a terminal of its own, in place of the last service, until it prints `sign`. */
  pasteService(words, { env, sign } = {}) {
    return this.#replaceService(this.#next(words), env, sign)
  }

  /** Starts the service that a page takes for granted. */
  serve(flags = '') {
    return this.#replaceService({
      page: `the scene of ${this.#page}`,
      line: 0,
      text: `waymark serve ${flags}`,
    })
  }

  async stopService() {
    await this.#service?.close()
  }

  async #replaceService(script, env = {}, sign = '\nadmits ') {
    await this.stopService()
    this.#service = new Terminal(this.#t, { ...this.env, ...this.#variables, ...env })
    return this.#service.start(script, sign)
  }

  #next(words) {
    const block = this.unread.shift()
    assert.ok(block, `${this.#page} has no block left with "${words}"`)
    assert.ok(
      block.text.includes(words),
      `${this.#page}:${block.line} is not the block with "${words}" that its scene runs next`
    )
    return { page: this.#page, ...block }
  }
}
