/** `/openapi.json`, held against the running service. */

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import SwaggerParser from '@apidevtools/swagger-parser'
import * as dagCbor from '@ipld/dag-cbor'
import { Message } from '@ucanto/core'
import { ed25519 } from '@ucanto/principal'
import { CAR } from '@ucanto/transport'
import Ajv from 'ajv/dist/2020.js'
import { base58btc } from 'multiformats/bases/base58'
import * as Link from 'multiformats/link'
import { Arke, created, elsewhere } from '../src/arke.js'
import { bodyOf, sha256 } from '../src/content.js'
import { Target, assertOk, grant } from '../src/target.js'
import { scratch, startWaymark } from './processes.js'

/** For each operation, a request that succeeds: its path's values, its query, and its options. */
async function successes(waymark) {
  const [target, folder] = [await Target.connect(waymark.url), join(scratch(), 'set')]
  const [space, arke] = [await target.space(), await Arke.connect(target)]
  mkdirSync(folder)
  writeFileSync(join(folder, 'file'), 'text')
  const about = ['--description', 'd', '--license', 'MIT', '--project-url', 'https://example.org/']
  const { manifest } = await waymark.cli('manifest', 'create', 'dataset', folder, ...about)
  const dataset = await waymark.cli('manifest', 'publish', manifest)
  const piece = JSON.parse(readFileSync(manifest)).pieces[0].piece_cid
  const { root, index, advertisement } = await waymark.cli('publish', join(folder, 'file'))
  const multihash = base58btc.encode(Link.parse(root).multihash.bytes)

  const bytes = randomBytes(9)
  const added = await space.invoke('space/blob/add', { blob: { digest: sha256(bytes).bytes, size: 9 } })
  const address = new URL(assertOk(added).address.url)
  const message = CAR.request.encode(await Message.build({ invocations: [space.invocation('space/info')] }))

  const [operator, secret] = [
    ed25519.parse(readFileSync(join(waymark.dataDir, 'service.key'), 'utf8').trim()),
    randomBytes(32),
  ]
  const backup = await grant(operator, await ed25519.derive(sha256(secret).digest), {
    can: 'waymark/store/*',
    with: waymark.did,
  })
  const token = [secret, (await backup.archive()).ok]
    .map((part) => `u${Buffer.from(part).toString('base64url')}`)
    .join('.')

  const [entity, parent, form] = [await arke.create({ note: 'n' }), await arke.create(), new FormData()]
  const top = created(await arke.post('/arke/init', ''))
  form.set('file', new Blob(['text']))
  const post = (json) => ({ json, headers: arke.headers })
  const found = CAR.codec.decode(await bodyOf(await target.fetch(`/claims?multihash=${multihash}`)))
  const [claim] = Object.values(dagCbor.decode(found.roots[0].bytes))[0].claims
  return {
    'post /': { ...message },
    'post /bridge': post({ tasks: [['space/info', space.did, {}]] }),
    'get /backup': { headers: { authorization: `Bearer ${token}` } },
    'get /check': { headers: { authorization: `Bearer ${token}` } },
    'get /receipt/{cid}': { values: [added.ran.link()] },
    'put /blob/{digest}': { values: [address.pathname.split('/')[2]], query: address.search, body: bytes },
    'get /blob/{digest}': { values: [index] },
    'get /claim/{cid}': { values: [claim] },
    'get /claims': { query: `?multihash=${multihash}` },
    'get /ipni/v1/ad/{cid}': { values: [advertisement] },
    'get /multihash/{multihash}': { values: [multihash.slice(1)] },
    'get /providers/{id}': { values: [waymark.peer] },
    'get /manifests/{path}': { values: [dataset.root] },
    'get /pieces/{cid}': { values: [piece] },
    'get /piece/{cid}': { values: [piece] },
    'post /upload': { headers: arke.headers, body: form },
    'get /entities': { query: '?include_metadata=true&limit=1' },
    'post /entities': post({ components: elsewhere(), label: 'A', properties: { a: 1 }, more: 1 }),
    'post /entities/{pi}/versions': { ...post({ expect_tip: entity.tip }), values: [entity.pi] },
    'post /relations': post({ parent_pi: parent.pi, expect_tip: parent.tip, add_children: [entity.pi] }),
    'post /hierarchy': post({ parent_pi: top.pi, expect_tip: top.tip, more: 1 }),
    'post /arke/init': { headers: arke.headers },
    'get /dag/{cid}': { values: [top.tip] },
    'get /entities/{pi}/versions/{selector}': { values: [entity.pi, 'ver:1'] },
    usual: { cid: root, path: root, pi: entity.pi },
  }
}

test('the document is valid, and every operation answers as it says', async (t) => {
  // An indexer that is not there gives the status routes something to say.
  const gone = await startWaymark(t)
  await gone.stop()
  const waymark = await startWaymark(t, { flags: ['--announce', gone.url], quiet: true })
  const document = await (await fetch(`${waymark.url}/openapi.json`)).json()
  const { paths } = await SwaggerParser.validate(document, { resolve: { external: false } })
  const [requests, ajv] = [await successes(waymark), new Ajv()]
  const assertValid = (schema, value, name) =>
    assert.ok(ajv.validate(schema ?? true, value), `${name}: ${ajv.errorsText()} in ${JSON.stringify(value)}`)
  const assertDescribed = async ({ content }, response, name) => {
    const type = response.headers.get('content-type')?.split(';')[0]
    assert.ok(content ? type in content || '*/*' in content : !type, `${name} answers ${type}`)
    assertValid(
      content?.[type]?.schema,
      type === 'application/json' ? await response.json() : await response.arrayBuffer(),
      name
    )
  }

  const operations = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({
      path,
      method: method.toUpperCase(),
      name: `${method} ${path}`,
      operation,
    }))
  )
  assert.deepEqual(
    Object.keys(requests).filter((name) => !operations.some((each) => each.name === name)),
    ['usual']
  )
  for (const { path, method, name, operation } of operations) {
    const { values = [], query = '', json, ...options } = requests[name] ?? {}
    const url =
      waymark.url +
      path.replace(/\{(\w+)\}/g, (_, parameter) => values.shift() ?? requests.usual[parameter]) +
      query
    if (json) assertValid(operation.requestBody.content['application/json'].schema, json, name)
    const response = await fetch(url, { method, body: json && JSON.stringify(json), ...options })
    assert.ok(response.ok && response.status in operation.responses, `${name} answers ${response.status}`)
    await assertDescribed(operation.responses[response.status], response, name)

    if (path.includes('{') || method !== 'GET' || operation.security) {
      const refusal = await fetch(waymark.url + path.replace(/\{\w+\}/g, 'x'), { method })
      assert.ok(
        refusal.status >= 400 && refusal.status < 500,
        `${name} answers ${refusal.status} to nonsense`
      )
      await assertDescribed(operation.responses.default, refusal, name)
    }
    for (const other of ['GET', 'POST', 'PUT', 'DELETE'].filter(
      (verb) => !(verb.toLowerCase() in paths[path])
    )) {
      assert.ok([404, 405].includes((await fetch(url, { method: other })).status), `${other} ${path}`)
    }
  }
})
