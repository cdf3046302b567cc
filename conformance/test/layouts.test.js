/** `publish --layout`, beside the vectors of IPIP-499 and beside boxo's importer. */

import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { createCipheriv, createHash, randomBytes } from 'node:crypto'
import { linkSync, mkdirSync, readFileSync, readlinkSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { test } from 'node:test'
import { built, cliWith, run, scratch, startWaymark } from './processes.js'

const [V0, V1] = ['unixfs-v0-2015', 'unixfs-v1-2025']
const [KiB, MiB] = [1 << 10, 1 << 20]

const ours = async (layout, path) =>
  (await cliWith({})('publish', path, '--layout', layout, '--dry-run')).root
const boxos = (layout, path) => run(built('TEST_BOXO'), ['import', layout, path])

/** The vectors' bytes are ChaCha20's key stream, under the SHA-256 of a seed and a nonce of zeros. */
function* keyStream(seed, size) {
  const cipher = createCipheriv('chacha20', createHash('sha256').update(seed).digest(), Buffer.alloc(16))
  const zeros = Buffer.alloc(MiB)
  for (let left = size; left > 0; left -= MiB) yield cipher.update(zeros.subarray(0, left))
}

async function ofStandardInput(layout, chunks) {
  const args = ['publish', '-', '--layout', layout, '--dry-run']
  const child = spawn(built('TEST_WAYMARK'), args, { env: {}, stdio: ['pipe', 'pipe', 'inherit'] })
  const [printed] = await Promise.all([text(child.stdout), pipeline(chunks, child.stdin)])
  return printed.trim()
}

/** A new folder. An entry is a file's content, `{ link }`, or `{}` for a folder. */
function folderOf(entries) {
  const folder = scratch()
  for (const [name, entry] of Object.entries(entries)) {
    const path = join(folder, name)
    mkdirSync(dirname(path), { recursive: true })
    if (typeof entry === 'string' || Buffer.isBuffer(entry)) writeFileSync(path, entry)
    else if (entry.link) symlinkSync(entry.link, path)
    else mkdirSync(path)
  }
  return folder
}

/** A new folder of files that each hold `x`. */
function folderOfNames([first, ...others]) {
  const folder = folderOf({ [first]: 'x' })
  for (const name of others) linkSync(join(folder, first), join(folder, name))
  return folder
}

function vectorNames(layout, count, length, lastLength) {
  const letters = 'abcdefghijklmnopqrstuvwxyz01234567890-_'
  const [bytes] = keyStream(`hamt-${layout}`, MiB)
  return Array.from({ length: count }, (_, at) => {
    const own = bytes.subarray(at * length).subarray(0, at === count - 1 ? lastLength : length)
    return Array.from(own, (byte) => letters[byte % letters.length]).join('')
  })
}

test("files get the CIDs of IPIP-499's vectors", async () => {
  for (const [layout, chunks, cid] of [
    [V0, ['hello world'], 'Qmf412jQZiuVUtdgnB36FXFX7xg5V6KEbSJ4dpQuhkLyfD'],
    [V0, keyStream('chunk-v0-seed', 256 * KiB), 'QmWmRj3dFDZdb6ABvbmKhEL6TmPbAfBZ1t5BxsEyJrcZhE'],
    [V0, keyStream('chunk-v0-seed', 256 * KiB + 1), 'QmYyLxtzZyW22zpoVAtKANLRHpDjZtNeDjQdJrcQNWoRkJ'],
    [V0, keyStream('v0-seed', 174 * 256 * KiB), 'QmUbBALi174SnogsUzLpYbD4xPiBSFANF4iztWCsHbMKh2'],
    [V0, keyStream('v0-seed', 174 * 256 * KiB + 1), 'QmV81WL765sC8DXsRhE5fJv2rwhS4icHRaf3J9Zk5FdRnW'],
    [V1, ['hello world'], 'bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e'],
    [V1, keyStream('chunk-v1-seed', MiB), 'bafkreiacndfy443ter6qr2tmbbdhadvxxheowwf75s6zehscklu6ezxmta'],
    [V1, keyStream('chunk-v1-seed', MiB + 1), 'bafybeigmix7t42i6jacydtquhet7srwvgpizfg7gjbq7627d35mjomtu64'],
    [
      V1,
      keyStream('v1-2025-seed', 1024 * MiB),
      'bafybeihmf37wcuvtx4hpu7he5zl5qaf2ineo2lqlfrapokkm5zzw7zyhvm',
    ],
    [
      V1,
      keyStream('v1-2025-seed', 1024 * MiB + 1),
      'bafybeibdsi225ugbkmpbdohnxioyab6jsqrmkts3twhpvfnzp77xtzpyhe',
    ],
  ])
    assert.equal(await ofStandardInput(layout, chunks), cid)
})

test('folders at the threshold of sharding, and a byte over it, get the CIDs of the vectors and of boxo', async () => {
  for (const [layout, count, length, lastLength, cid] of [
    [V0, 4096, 30, 30, 'QmX5GtRk3TSSEHtdrykgqm4eqMEn3n2XhfkFAis5fjyZmN'],
    [V0, 4033, 31, 31, 'QmeMiJzmhpJAUgynAcxTQYek5PPKgdv3qEvFsdV3XpVnvP'],
    [V1, 4766, 11, 21, 'bafybeic3h7rwruealwxkacabdy45jivq2crwz6bufb5ljwupn36gicplx4'],
    [V1, 4766, 11, 22, 'bafybeiegvuterwurhdtkikfhbxcldohmxp566vpjdofhzmnhv6o4freidu'],
  ]) {
    const folder = folderOfNames(vectorNames(layout, count, length, lastLength))
    assert.deepEqual([await ours(layout, folder), await boxos(layout, folder)], [cid, cid])
  }
})

test('an empty folder and a symbolic link get the CIDs of the vectors', async () => {
  assert.equal(await ours(V0, scratch()), 'QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn')
  assert.equal(await ours(V1, scratch()), 'bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354')
  const linked = folderOf({ foo: 'content\n', bar: { link: 'foo' } })
  assert.equal(await ours(V0, linked), 'QmWvY6FaqFMS89YAQ9NAPjVP4WZKA1qbHbicc9HeSKQTgt')
})

const awkward = () => ({
  'empty file': '',
  'empty/inside/too': {},
  'only hidden/.env': 'secret',
  'names/é ü 日本 😀': 'text',
  'names/Z': 'upper',
  'names/\uffee': 'after the emoji in UTF-16, and before it in UTF-8',
  'names/😀': 'emoji',
  'parts/three and a bit': randomBytes(3 * MiB + 5),
  'links/file': { link: '../empty file' },
  'links/folder': { link: '../names' },
  'links/dangling': { link: 'nothing' },
  'links/absolute': { link: '/nowhere/at/all' },
  'links/loop': { link: '.' },
})

test("boxo's importer gives the same CIDs", async () => {
  const numbered = (count, length) => Array.from({ length: count }, (_, at) => `${at}`.padEnd(length, 'é'))
  const paths = {
    awkward: folderOf(awkward()),
    'an empty file': join(folderOf({ file: '' }), 'file'),
    'two levels of version 0': join(folderOf({ file: randomBytes(177 * 256 * KiB + 3) }), 'file'),
    'over 1,000 entries, and not sharded': folderOfNames(numbered(1500, 4)),
    'under 1,000 long names, and sharded': folderOfNames(numbered(950, 128)),
  }
  for (const [name, path] of Object.entries(paths))
    for (const layout of [V0, V1])
      assert.equal(await ours(layout, path), await boxos(layout, path), `${name}, in ${layout}`)
})

test('each layout is published under the CID of its dry run, and comes back', async (t) => {
  const waymark = await startWaymark(t)
  const entries = awkward()
  const folder = folderOf(entries)
  for (const layout of [V0, V1]) {
    const { root } = await waymark.cli('publish', folder, '--layout', layout)
    assert.equal(root, await ours(layout, folder))
    const output = join(scratch(), 'output')
    await waymark.cli('get', root, '--output', output, '--symlinks', 'keep')
    const name = 'parts/three and a bit'
    assert.ok(readFileSync(join(output, name)).equals(entries[name]))
    assert.equal(readlinkSync(join(output, 'links/folder')), '../names')
    await waymark.cli('rm', root)
  }
  assert.equal((await waymark.cli('space', 'usage')).bytes, 0)
})
