/** Starts the binary and its peers on loopback, each with folders of its own. */

import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createServer, request as httpRequest } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { pipeline } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'

export const here = (path) => fileURLToPath(new URL(path, import.meta.url))

export const built = (variable) =>
  process.env[variable] ?? assert.fail(`${variable} is not set; use tests/run`)

const scratchRoot = mkdtempSync(join(tmpdir(), 'waymark-test-'))
process.on('exit', () => rmSync(scratchRoot, { recursive: true, force: true }))
export const scratch = () => mkdtempSync(join(scratchRoot, 'folder-'))

/** None of the user's settings or keys reach a program under test. */
const environment = (home, more) => ({ PATH: process.env.PATH, HOME: home, ...more })

export async function run(program, args, env = environment(scratch())) {
  const { stdout } = await promisify(execFile)(program, args, { env, timeout: 600_000, maxBuffer: 1 << 26 })
  return stdout.trim()
}

/** Starts a server that prints one line when it is ready, and stops it after the test. `log` is a file. */
export async function start(t, program, args, { env, quiet, log } = {}) {
  const child = spawn(program, args, {
    env: environment(scratch(), env),
    stdio: ['ignore', 'pipe', log ? openSync(log, 'w') : quiet ? 'ignore' : 'inherit'],
  })
  const exited = once(child, 'exit')
  const stop = async () => {
    child.kill('SIGKILL')
    await exited
  }
  t.after(stop)
  const [line] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    exited.then(() => [undefined]),
  ])
  assert.ok(line, `${program} stopped before it was ready`)
  return { line, stop, pid: child.pid }
}

/** The binary as a function from its arguments to its JSON, with a profile of its own. */
export function cliWith(settings) {
  const env = environment(scratch(), settings)
  return async (...args) => JSON.parse(await run(built('TEST_WAYMARK'), [...args, '--json'], env))
}

export async function startWaymark(
  t,
  { flags = [], dataDir = scratch(), listen = '127.0.0.1:0', ...options } = {}
) {
  const args = ['serve', '--json', '--log', 'error', '--data-dir', dataDir, '--listen', listen, ...flags]
  const { line, stop, pid } = await start(t, built('TEST_WAYMARK'), args, options)
  const ready = JSON.parse(line)
  const { listening: url, did, peer, p2p } = ready
  const cli = cliWith({ ...options.env, WAYMARK_URL: url, WAYMARK_DATA_DIR: dataDir })
  const address = `/ip4/127.0.0.1/tcp/${new URL(url).port}/http`
  return { url, did, peer, p2p, address, dataDir, ready, stop, pid, cli }
}

/** Runs the conformance runner, whatever its verdict. */
export async function conform(url, ...flags) {
  const file = join(scratch(), 'report.json')
  const {
    code = 0,
    stdout: table,
    stderr,
  } = await run(here('../run'), ['--url', url, '--json', file, ...flags]).then(
    (stdout) => ({ stdout }),
    (error) => error
  )
  assert.ok(code === 0 || code === 1, stderr)
  return { code, table, report: JSON.parse(readFileSync(file, 'utf8')) }
}

/** Polls until `probe` gives something. */
export async function eventually(probe) {
  for (let attempt = 0; attempt < 600; attempt++) {
    const found = await probe()
    if (found) return found
    await sleep(100)
  }
  assert.fail(`it never happened: ${probe}`)
}

/** Starts `conformance/indexer`, whose flags and actions docs/testing.md lists. */
export const startIndexer = (t, ...flags) => startIndexerOn(t, scratch(), flags)

async function startIndexerOn(t, store, flags) {
  const { line, stop } = await start(t, built('TEST_INDEXER'), ['-store', store, ...flags])
  const [url, p2p] = line.split(' ')
  const samePorts = [...flags, '-port', new URL(url).port, '-p2p-port', p2p.split('/')[4] ?? '0']
  const status = async () => (await fetch(`${url}/status`)).json()
  const control = async (action) => {
    const response = await fetch(`${url}/control/${action}`, { method: 'POST' })
    assert.equal(response.status, 200, await response.text())
  }
  /** What it answers for a CID. This counts as a look-up, and its cache keeps the answer. */
  const records = async (cid) => {
    const response = await fetch(`${url}/cid/${cid}`)
    if (response.status === 404) return []
    return (await response.json()).MultihashResults[0].ProviderResults
  }
  return {
    url,
    p2p,
    stop,
    status,
    control,
    records,
    /** The same indexer at the same addresses, with an empty store. */
    startAgain: () => startIndexerOn(t, scratch(), samePorts),
    /** Kills it, and starts it at the same addresses on the same store. */
    async restart() {
      await stop()
      return startIndexerOn(t, store, samePorts)
    },
    /** Waits until `control('pause')` or `control('pause-last')` has taken hold. */
    paused: () => eventually(async () => (await status()).paused),
    /** Its record of the provider, if it has one. */
    async provider({ peer }) {
      const response = await fetch(`${url}/providers/${peer}`)
      return response.ok ? response.json() : undefined
    },
    async readHead({ address, peer }) {
      const response = await fetch(`${url}/sync`, { method: 'POST', body: `${address}/p2p/${peer}` })
      assert.equal(response.status, 200, await response.text())
    },
    /** Waits until the service's head is ingested, and returns the indexer's status. */
    caughtUp: (waymark, { despiteErrors = false } = {}) =>
      eventually(async () => {
        const { head } = await (await fetch(waymark.url)).json()
        const now = await status()
        if (!despiteErrors) assert.deepEqual(now.errors, [])
        return now.head === head && now
      }),
    providers: async (cid) => (await records(cid)).map(({ Provider }) => Provider),
  }
}

/**
 * A reverse proxy, for `--public-url`. It answers 502 while nothing is behind it. Set its fields at any time:
 *
 * - `target`: the service's URL.
 * - `prefix`: a path that it strips. It answers 404 outside that path, but for those in `alsoPasses`.
 * - `refusedAgent`: a pattern of user agents that get 403.
 */
export async function startProxy(t) {
  const failures = []
  const proxy = {
    url: '',
    target: '',
    prefix: '',
    alsoPasses: [],
    refusedAgent: undefined,
    /** The path, user agent and status of each request that it has answered. */
    requests: [],
    /** Answers the next `count` requests for entry chunks with `status`. */
    failChunks: (count, status) => failures.push(...Array(count).fill(status)),
  }
  const refusal = ({ url, headers }) => {
    if (proxy.refusedAgent?.test(headers['user-agent'] ?? '')) return 403
    if (!url.startsWith(`${proxy.prefix}/`) && !proxy.alsoPasses.includes(url)) return 404
    if (!proxy.target) return 502
    // After a 404, go-libipni may try once more at a shorter path, which is not another chunk.
    const isChunk = headers['ipni-cid-schema-type'] === 'EntryChunk' && url.includes('/ipni/v1/ad/')
    return isChunk ? failures.shift() : undefined
  }
  const server = createServer((request, response) => {
    const { url, method, headers } = request
    response.on('finish', () =>
      proxy.requests.push({ path: url, agent: headers['user-agent'], status: response.statusCode })
    )
    const status = refusal(request)
    if (status) return response.writeHead(status).end()
    const path = proxy.alsoPasses.includes(url) ? url : url.slice(proxy.prefix.length)
    const onward = httpRequest(proxy.target, { path, method, headers, agent: false }, (answer) => {
      response.writeHead(answer.statusCode, answer.headers)
      pipeline(answer, response, () => {})
    })
    onward.on('error', () => (response.headersSent ? response.destroy() : response.writeHead(502).end()))
    request.pipe(onward)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.after(() => server.close().closeAllConnections())
  proxy.url = `http://127.0.0.1:${server.address().port}`
  return proxy
}

/** Starts the binary with `proxy` as its public URL. It is open, since a public URL closes it by default. */
export async function startWaymarkBehind(t, proxy, { flags = [], ...options } = {}) {
  const behind = ['--open', '--public-url', proxy.url + proxy.prefix, ...flags]
  const waymark = await startWaymark(t, { flags: behind, ...options })
  proxy.target = waymark.url
  return waymark
}

/** The stock CLI on a new device, pointed at `waymark`. `space create` needs a flag to keep from the public gateway. */
export const storachaOn = ({ url, did }, variables = {}) =>
  stockCli('@storacha/cli', {
    ...variables,
    STORACHA_SERVICE_URL: url,
    STORACHA_SERVICE_DID: did,
    STORACHA_RECEIPTS_URL: `${url}/receipt/`,
  })

/** The same for its forerunner. */
export const w3On = ({ url, did }) =>
  stockCli('@web3-storage/w3cli', {
    W3UP_SERVICE_URL: url,
    W3UP_SERVICE_DID: did,
    W3UP_RECEIPTS_ENDPOINT: `${url}/receipt/`,
  })

function stockCli(name, variables) {
  const home = scratch()
  const env = environment(home, { ...variables, NO_UPDATE_NOTIFIER: '1' })
  const cli = (...args) => run(process.execPath, [here(`../node_modules/${name}/bin.js`), ...args], env)
  cli.up = async (...args) => JSON.parse(await cli('up', ...args, '--json')).root['/']
  cli.home = home
  return cli
}

/** The flags with which `space create` calls no service. */
export const OFFLINE = ['--no-recovery', '--no-customer', '--no-account', '--no-gateway-authorization']

/** The stock CLI with a new space. */
export async function storachaFor(waymark, variables = {}) {
  const storacha = storachaOn(waymark, variables)
  await storacha('space', 'create', 'test', ...OFFLINE)
  return storacha
}

/** A new file of random bytes. */
export function randomFile(size = 100) {
  const path = join(scratch(), 'file.bin')
  writeFileSync(path, randomBytes(size))
  return path
}
