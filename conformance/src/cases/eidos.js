/** What Arke's later clients ask of entities. */

import assert from 'node:assert/strict'
import * as dagCbor from '@ipld/dag-cbor'
import { Arke, addVersions, assertError, created, elsewhere, manifest, newPi } from '../arke.js'
import { advertisedDuring } from '../chain.js'
import { bodyOf, cbor, index, leaf, pack } from '../content.js'
import { assertOk, assertRefused } from '../target.js'

/** @type {(arke: Arke, entity: { pi: string }) => Promise<any>} */
const show = async (arke, { pi }) => (await arke.get(`/entities/${pi}`)).body

/** @type {(arke: Arke, cid: unknown) => Promise<any>} the manifest as it is stored */
const stored = async (arke, cid) =>
  dagCbor.decode(await bodyOf(await arke.target.fetch(`/ipfs/${cid}?format=raw`)))

/** @type {(id: string, fields?: object) => import('../content.js').Block} */
const eidos = (id, fields = {}) => {
  const ts = new Date().toISOString()
  const first = { ver: 1, ts, created_at: ts, prev: null, components: {} }
  return cbor({ schema: 'arke/eidos@v1', id, type: 'person', ...first, ...fields })
}

/** @type {import('./index.js').Case[]} */
export const laterEntities = [
  {
    requirement: 'ENT-11',
    title: 'the later fields round-trip, are inherited, and can be replaced and dropped',
    async run(target) {
      const arke = await Arke.connect(target)
      const said = {
        id: newPi(),
        type: 'person',
        label: 'Zoë',
        description: 'Took photographs',
        source_pi: newPi(),
        children_pi: [newPi()],
        properties: { born: 1866, at: [40.6, -74.1], more: { known: null, alive: false } },
        components: { 'description.md': `${leaf().cid}`, 'a.tiff.ref.json': `${leaf().cid}` },
      }
      const first = await arke.create(said)
      const { tip } = first
      assert.deepEqual(first, { pi: said.id, id: said.id, type: 'person', ver: 1, manifest_cid: tip, tip })
      const shown = await show(arke, first)
      const fixed = { ver: 1, ts: shown.ts, created_at: shown.ts }
      assert.deepEqual(shown, { ...said, ...fixed, pi: said.id, manifest_cid: tip, prev_cid: null })
      const block = await stored(arke, tip)
      const { components } = block
      assert.deepEqual(block, { ...said, ...fixed, schema: 'arke/eidos@v1', prev: null, components })
      assert.equal(`${cbor(block).cid}`, tip)

      const changes = { type: 'author', description: '', properties: { died: 1952 } }
      created(await arke.append(first, { ...changes, components_remove: Object.keys(components) }))
      const next = await show(arke, first)
      assert.deepEqual(
        [next.type, next.label, next.description, next.properties, next.components, next.created_at],
        ['author', 'Zoë', undefined, { died: 1952 }, {}, shown.ts]
      )
      const { entities } = (await arke.get('/entities?include_metadata=true&limit=1000')).body
      const listed = entities.find((/** @type {any} */ { id }) => id === said.id)
      assert.deepEqual([listed.type, listed.label], ['author', 'Zoë'])
    },
  },
  {
    requirement: 'ENT-11',
    title: 'an entity keeps the first schema until it uses a later field',
    async run(target) {
      const [arke, { cid }] = [await Arke.connect(target), leaf()]
      const first = await arke.create({ id: newPi(), components: { 'text.md': `${cid}` } })
      const { ts } = await show(arke, first)
      assert.equal(first.tip, `${manifest(first.pi, 1, null, { ts, components: { 'text.md': cid } }).cid}`)
      const second = created(await arke.append(first, { note: 'two' }))
      assert.equal((await stored(arke, second.tip)).schema, 'arke/manifest@v1')
      const third = await stored(arke, created(await arke.append(second, { label: 'Three' })).tip)
      assert.deepEqual([third.schema, third.type, third.created_at], ['arke/eidos@v1', 'PI', ts])
    },
  },
  {
    requirement: 'ENT-11',
    title: 'a version of the later schema can come by index, and is taken as it is',
    async run(target) {
      const [space, arke, pi] = [await target.space(), new Arke(target, {}), newPi()]
      const first = manifest(pi, 1, null)
      const said = { parent_pi: newPi(), merged_entities: [newPi()] }
      const second = eidos(pi, { ver: 2, prev: first.cid, properties: { link: first.cid }, ...said })
      assert.equal(assertOk(await addVersions(space, second, first)).versions, 2)
      const { parent_pi, merged_entities, properties } = await show(arke, { pi })
      assert.deepEqual(
        [{ parent_pi, merged_entities }, properties],
        [said, { link: { '/': `${first.cid}` } }]
      )
      const refusal = assertRefused(await addVersions(space, eidos(newPi(), { type: 7 })), 'InvalidManifest')
      assert.equal(refusal.errors[0].path, 'type')
    },
  },
  {
    requirement: 'ENT-12',
    title: 'fifty children that race on one parent are all made, and all in it',
    async run(target) {
      const arke = await Arke.connect(target)
      const parent = await arke.create()
      const children = await Promise.all(
        Array.from({ length: 50 }, (_, n) => arke.create({ parent_pi: parent.pi, label: `${n}` }))
      )
      const { ver, children_pi, manifest_cid } = await show(arke, parent)
      assert.deepEqual([ver, children_pi.sort()], [51, children.map(({ pi }) => pi).sort()])
      assert.equal((await show(arke, children[49])).parent_pi, parent.pi)
      assert.equal((await stored(arke, manifest_cid)).schema, 'arke/manifest@v1')
    },
  },
  {
    requirement: 'ENT-12',
    title: 'a parent that is missing, removed, foreign or below the child leaves nothing made',
    async run(target) {
      const [arke, space, pi] = [await Arke.connect(target), await target.space(), newPi()]
      const [foreign, removed] = [newPi(), newPi()]
      for (const each of [foreign, removed]) assertOk(await addVersions(space, manifest(each, 1, null)))
      assertOk(await space.invoke('space/entity/remove', { pi: removed }))
      const low = await arke.create()
      const high = await arke.create({ children_pi: [low.pi] })
      /** @type {(fields: object) => Promise<import('../arke.js').Answer>} */
      const child = (fields) => arke.post('/entities', { pi, components: elsewhere(), ...fields })
      const ads = await advertisedDuring(target, async () => {
        for (const parent_pi of [newPi(), removed])
          assert.equal(assertError(await child({ parent_pi }), 404, 'NOT_FOUND').identifier, parent_pi)
        assertError(await child({ parent_pi: foreign }), 403, 'FORBIDDEN')
        for (const fields of [
          { parent_pi: pi },
          { parent_pi: low.pi, children_pi: [low.pi] },
          { parent_pi: low.pi, children_pi: [high.pi] },
        ])
          assertError(await child(fields), 400, 'VALIDATION_ERROR', 'parent_pi')
        assertError(await child({ pi: high.pi, parent_pi: low.pi }), 409, 'CONFLICT')
      })
      assert.deepEqual([ads, (await arke.get(`/resolve/${pi}`)).status], [[], 404])

      const expecting = await arke.create({ children_pi: [pi] })
      created(await child({ parent_pi: expecting.pi }))
      assert.equal((await show(arke, expecting)).ver, 1)
    },
  },
  {
    requirement: 'ENT-12',
    title: 'a signed child joins its parent once, and either can then be removed alone',
    async run(target) {
      const [space, arke, parent] = [await target.space(), new Arke(target, {}), { pi: newPi() }]
      assertOk(await addVersions(space, manifest(parent.pi, 1, null)))
      const relink = { parent: true, children: [], upgrade: false }
      /** @type {(pi: string) => Promise<object>} */
      const prepare = async (pi) => {
        const block = eidos(pi, { parent_pi: parent.pi })
        const shard = pack([block])
        await space.store(shard.bytes)
        return { index: await space.store(index(block, [shard])), relink }
      }
      const [one, two] = [newPi(), newPi()]
      const first = await prepare(one)
      const ads = await advertisedDuring(target, async () => {
        for (let count = 0; count < 2; count++) assertOk(await space.invoke('space/index/add', first))
      })
      assert.deepEqual([ads.length, (await show(arke, parent)).ver], [2, 2])

      assertOk(await space.invoke('space/entity/remove', { pi: one }))
      assertOk(await space.invoke('space/index/add', await prepare(two)))
      assert.deepEqual((await show(arke, parent)).children_pi, [one, two])
      assertOk(await space.invoke('space/entity/remove', parent))
      const { parent_pi, manifest_cid } = await show(arke, { pi: two })
      assert.deepEqual([parent_pi, (await stored(arke, manifest_cid)).id], [parent.pi, two])
    },
  },
  {
    requirement: 'ENT-13',
    title: '/hierarchy relinks every child, and other routes those of the later schema',
    async run(target) {
      const arke = await Arke.connect(target)
      const [old, later] = [await arke.create(), await arke.create({ type: 'PI' })]
      const foreign = await (await Arke.connect(target)).create({ type: 'PI' })
      const add_children = [old.pi, later.pi, foreign.pi, newPi()]
      const parent = await arke.create({ type: 'PI', children_pi: add_children })
      const parents = () =>
        Promise.all([old, later, foreign].map(async (child) => (await show(arke, child)).parent_pi))
      const request = { parent_pi: parent.pi, add_children }

      const second = created(await arke.post('/relations', { ...request, expect_tip: parent.tip }))
      assert.deepEqual(await parents(), [undefined, parent.pi, undefined])
      assertError(await arke.post('/hierarchy', { ...request, expect_tip: parent.tip }), 409, 'CAS_FAILURE')
      assert.equal((await show(arke, old)).ver, 1)

      const { status, body } = await arke.post('/hierarchy', { ...request, expect_tip: second.tip })
      assert.deepEqual(
        [status, body.parent_pi, body.parent_ver, body.children_updated, body.children_failed],
        [200, parent.pi, 3, 2, 2]
      )
      assert.deepEqual(await parents(), [parent.pi, parent.pi, undefined])
      assert.equal((await show(arke, later)).ver, 2)

      const other = await arke.create()
      created(await arke.append(other, { children_pi_add: [later.pi] }))
      const tip = body.parent_tip
      created(await arke.append({ ...parent, tip }, { children_pi_remove: [old.pi, later.pi] }))
      assert.deepEqual(await parents(), [undefined, other.pi, undefined])
      const many = { ...request, expect_tip: tip, add_children: Array.from({ length: 101 }, newPi) }
      assertError(await arke.post('/hierarchy', many), 400, 'VALIDATION_ERROR', 'add_children')
    },
  },
  {
    requirement: 'ENT-14',
    title: '/dag shows manifests and relationships as JSON, within bounds',
    async run(target) {
      const [arke, space] = [await Arke.connect(target), await target.space()]
      const relationship = { predicate: 'knew', target_type: 'pi', target_id: newPi(), target_label: 'B' }
      const entity = await arke.create({ components: {}, relationships: [relationship] })
      const cid = (await show(arke, entity)).components.relationships
      assert.deepEqual((await arke.get(`/dag/${entity.tip}`)).body.components, {
        relationships: { '/': cid },
      })
      const { schema, relationships } = (await arke.get(`/dag/${cid}`)).body
      assert.deepEqual([schema, relationships], ['arke/relationships@v1', [relationship]])
      const broken = { relationships: [{ ...relationship, target_id: 'x' }] }
      assertError(await arke.append(entity, broken), 400, 'VALIDATION_ERROR', 'relationships.0.target_id')
      created(await arke.append(entity, { relationships: [], components: elsewhere() }))
      assert.deepEqual(Object.keys((await show(arke, entity)).components), ['metadata'])

      for (const block of [cbor(Array(200_000).fill(0)), cbor('a'.repeat(2 << 20))]) {
        assertOk(await addVersions(space, block))
        assertError(await arke.get(`/dag/${block.cid}`), 413, 'TOO_LARGE')
      }
      assertError(await arke.get(`/dag/${cbor(newPi()).cid}`), 404, 'NOT_FOUND')
      for (const bad of ['x', 'bafkqaaa']) assertError(await arke.get(`/dag/${bad}`), 400, 'VALIDATION_ERROR')
    },
  },
  {
    requirement: 'ENT-15',
    title: '/arke/init makes the top entity at most once, and needs a token',
    async run(target) {
      const arke = await Arke.connect(target)
      assertError(await new Arke(target, {}).post('/arke/init', ''), 401, 'UNAUTHORIZED')
      const wasThere = (await arke.get('/arke')).status === 200
      const answers = await Promise.all([0, 1, 2].map(() => arke.post('/arke/init', '')))
      assert.deepEqual(answers.map(({ status }) => status).sort(), [200, 200, wasThere ? 200 : 201])
      const { body } = await arke.get('/arke')
      assert.deepEqual(body, await show(arke, { pi: '0'.repeat(26) }))
      if (!wasThere) assert.equal((await arke.get(`/cat/${body.components.metadata}`)).body.type, 'root')
    },
  },
  {
    requirement: 'ENT-16',
    title: 'unknown fields are named, and the routes that are left out say so',
    async run(target) {
      const arke = await Arke.connect(target)
      const first = await arke.create({ colour: 'red', size: null })
      const second = created(await arke.append(first, { parent_pi: newPi() }))
      const request = { parent_pi: first.pi, expect_tip: second.tip, force: true }
      const third = (await arke.post('/hierarchy', request)).body
      assert.deepEqual(
        [first.ignored, second.ignored, third.ignored],
        [['colour', 'size'], ['parent_pi'], ['force']]
      )
      for (const route of ['merge', 'unmerge', 'delete', 'undelete']) {
        const answer = await arke.post(`/entities/${first.pi}/${route}`, { expect_tip: third.tip })
        assertError(answer, 501, 'NOT_IMPLEMENTED')
        assert.match(answer.body.message, /left out/)
      }
      assert.equal((await show(arke, first)).ver, 3)
    },
  },
]
