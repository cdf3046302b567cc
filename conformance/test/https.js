/** Certificates, pebble, nginx and IPFS clients, for tests that `conformance/isolate` runs. */

import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { networkInterfaces } from 'node:os'
import { dirname, join } from 'node:path'
import { assertSameBytes } from '../src/target.js'
import { built, eventually, here, run, scratch } from './processes.js'

assert.deepEqual(Object.keys(networkInterfaces()), ['lo'], 'run this through conformance/isolate')

export const NAME = 'waymark.example'

const heliaNode = process.env.TEST_HELIA_NODE ?? process.execPath

/** A new authority, and its certificate for this machine's names and addresses, and for `moreNames`. */
export async function certify(folder = scratch(), moreNames = []) {
  const at = (name) => join(folder, name)
  const files = { authority: at('authority.pem'), cert: at('fullchain.pem'), key: at('privkey.pem') }
  const request = 'req -x509 -days 2 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256'.split(' ')
  const names = [NAME, 'localhost', ...moreNames].map((name) => `DNS:${name}`).join(',')
  mkdirSync(folder, { recursive: true })
  await run('openssl', [
    ...request,
    ...['-subj', '/CN=Test authority', '-keyout', at('authority.key'), '-out', files.authority],
  ])
  await run('openssl', [
    ...request,
    ...['-subj', `/CN=${NAME}`, '-keyout', files.key, '-out', files.cert],
    ...['-CA', files.authority, '-CAkey', at('authority.key')],
    ...[
      '-addext',
      `subjectAltName=${names},IP:127.0.0.1,IP:10.0.0.7`,
      '-addext',
      'basicConstraints=CA:FALSE',
    ],
  ])
  return files
}

/** The variables by which Waymark, Go and Node.js trust `authority`. */
export const trusting = (authority) => ({ SSL_CERT_FILE: authority, NODE_EXTRA_CA_CERTS: authority })

/** Starts a server that does not say when it is ready, and waits until `port` is open. */
export async function startListener(t, port, program, args, env = {}) {
  const child = spawn(program, args, { env, stdio: ['ignore', 'ignore', 'pipe'] })
  let errors = ''
  child.stderr.on('data', (text) => (errors += text))
  const exited = once(child, 'exit')
  const stop = async () => {
    child.kill('SIGKILL')
    await exited
  }
  t.after(stop)
  await eventually(async () => {
    assert.equal(child.exitCode, null, `${program} stopped before it was ready: ${errors}`)
    const socket = connect(port, '127.0.0.1')
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => false
    )
  })
  return { stop }
}

export const PEBBLE = 'https://127.0.0.1:14000/dir'

/** pebble, behind the certificate `own`. Each start forgets every account, and makes a new authority. */
export async function startPebble(t, own, { seconds = 3600, challengePort = 443 } = {}) {
  const pebble = {
    listenAddress: '127.0.0.1:14000',
    managementListenAddress: '127.0.0.1:15000',
    certificate: own.cert,
    privateKey: own.key,
    tlsPort: challengePort,
    keyAlgorithm: 'ecdsa',
    profiles: { default: { validityPeriod: seconds } },
  }
  const configuration = join(scratch(), 'pebble.json')
  writeFileSync(configuration, JSON.stringify({ pebble }))
  const env = { PEBBLE_VA_NOSLEEP: '1', PEBBLE_WFE_NONCEREJECT: '0' }
  const { stop } = await startListener(t, 14000, built('TEST_PEBBLE'), ['-config', configuration], env)
  const authority = join(scratch(), 'root.pem')
  const download = ['--cacert', own.authority, '--output', authority, 'https://127.0.0.1:15000/roots/0']
  await run('curl', ['--fail', '--retry', '5', '--retry-connrefused', ...download])
  return { authority, stop }
}

/** Starts nginx with `servers` in its `http` block, and nginx's own defaults for all that bears on requests. */
export function startNginx(t, port, servers) {
  const folder = scratch()
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
  const configuration = `
    daemon off; master_process off; user root; pid ${folder}/pid; error_log stderr error;
    events {}
    http {
      access_log off;
      ${temporary.map((name) => `${name}_temp_path ${folder}/${name};`).join(' ')}
      ${servers}
    }`
  writeFileSync(join(folder, 'nginx.conf'), configuration)
  return startListener(t, port, 'nginx', ['-c', join(folder, 'nginx.conf')], { PATH: process.env.PATH })
}

/** A new folder with a file of random bytes for each path and size. */
export function randomFolder(sizes) {
  const folder = { path: scratch(), files: new Map() }
  for (const [name, size] of Object.entries(sizes)) {
    folder.files.set(name, randomBytes(size))
    mkdirSync(dirname(join(folder.path, name)), { recursive: true })
    writeFileSync(join(folder.path, name), folder.files.get(name))
  }
  return folder
}

export function assertCopy(copy, { files }) {
  for (const [name, bytes] of files) assertSameBytes(readFileSync(join(copy, name)), bytes)
}

const commands = {
  boxo: ({ router, root, seconds, copy }) => [
    built('TEST_BOXO'),
    ['get', '-router', router, '-timeout', `${seconds}s`, root, copy],
  ],
  helia: ({ router, root, seconds, copy, folder, flags = [] }) => [
    heliaNode,
    [
      ...[here('../helia/get.js'), ...flags, '--router', router, '--timeout', `${seconds}`],
      ...[root, copy, ...folder.files.keys()],
    ],
  ],
}

/** Whether `client`, which knows only `router`, brings `folder` back whole from its `root`. */
export async function fetches(client, { authority, seconds = 300, ...task }) {
  const copy = join(scratch(), 'copy')
  try {
    await run(...commands[client]({ ...task, seconds, copy }), trusting(authority))
  } catch (error) {
    // Any other failure is the test's own.
    if (!/no provider gave/.test(error.stderr) || existsSync(copy)) throw error
    return false
  }
  assertCopy(copy, task.folder)
  return true
}
