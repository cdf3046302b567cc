import assert from 'node:assert/strict'
import * as dagCbor from '@ipld/dag-cbor'
import { Arke, addVersions, assertError, created, elsewhere, manifest, newPi } from '../arke.js'
import { advertisedDuring } from '../chain.js'
import { bodyOf, leaf } from '../content.js'
import { assertOk, assertRefused, assertSameBytes } from '../target.js'

/** The CIDs that Kubo's defaults give to bytes that count modulo 251, by length. */
const KUBO_CIDS = new Map([
  [0, 'bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku'],
  [262_144, 'bafkreibruh455iawsviqslif5c7uurdcfdemh22mtnytyzvnzn75kpejxy'],
  [262_145, 'bafybeiexg2oqkfnj56l7fcmawswqbijt5shq4b5rg6a546uwpkqqzwjioi'],
  [45_613_057, 'bafybeib4y7ghw2rq7bracc4xwtxrbzo7cfvagdpte2tmrkgwl6dyard3cm'],
])

/** @type {(answers: import('../arke.js').Answer[]) => number[]} */
const statuses = (answers) => answers.map(({ status }) => status).sort()

/** @type {import('./index.js').Case[]} */
export const entities = [
  {
    requirement: 'ENT-1',
    title: 'manifests sent by index move the tip, several at once and in either link encoding',
    async run(target) {
      const [space, arke, pi] = [await target.space(), new Arke(target, {}), newPi()]
      const first = manifest(pi.toLowerCase(), 1, null)
      const second = manifest(
        pi,
        2,
        { '/': `${first.cid}` },
        { components: { far: { '/': `${leaf().cid}` } } }
      )
      const third = manifest(pi, 3, second.cid, { note: 'third' })
      assertOk(await addVersions(space, first))
      assert.equal(assertOk(await addVersions(space, third, second, first)).versions, 2)
      for (const holder of [space, await target.space()]) assertOk(await addVersions(holder, second))
      const { body } = await arke.get(`/entities/${pi}`)
      assert.deepEqual(
        [body.ver, body.manifest_cid, body.prev_cid, body.note],
        [3, `${third.cid}`, `${second.cid}`, 'third']
      )
      assert.equal((await arke.get(`/entities/${pi}/versions/ver:2`)).body.prev_cid, `${first.cid}`)
    },
  },
  {
    requirement: 'ENT-2',
    title: 'a version that does not follow the tip, or is invalid or foreign, advertises nothing',
    async run(target) {
      const [space, pi] = [await target.space(), newPi()]
      const first = manifest(pi, 1, null)
      const second = manifest(pi, 2, first.cid)
      assertOk(await addVersions(space, second, first))
      const third = manifest(pi, 3, second.cid)
      const ads = await advertisedDuring(target, async () => {
        assertRefused(await addVersions(space, manifest(pi, 2, first.cid)), 'StaleTip')
        assertRefused(await addVersions(space, manifest(pi, 1, null)), 'EntityExists')
        assertRefused(await addVersions(space, manifest(newPi(), 2, first.cid)), 'EntityNotFound')
        assertRefused(await addVersions(await target.space(), third), 'NotEntityOwner')
        for (const [path, ...blocks] of /** @type {[string, ...import('../content.js').Block[]][]} */ ([
          ['ver', manifest(pi, 4, second.cid)],
          ['ver', manifest(pi, 5, third.cid), third],
          ['prev', manifest(newPi(), 4, third.cid), third],
          ['ts', manifest(pi, 3, second.cid, { ts: 'today' })],
        ])) {
          assert.equal(
            assertRefused(await addVersions(space, ...blocks), 'InvalidManifest').errors[0].path,
            path
          )
        }
      })
      assert.deepEqual(ads, [])
    },
  },
  {
    requirement: 'ENT-3',
    title: 'the routes answer in their exact shapes, and write real links',
    async run(target) {
      const [arke, pi, components, [a, b]] = [
        await Arke.connect(target),
        newPi(),
        elsewhere(),
        [newPi(), newPi()],
      ]
      const first = await arke.create({
        pi: pi.toLowerCase(),
        components: { ...components, old: components.metadata },
        children_pi: [a],
        note: 'one',
      })
      assert.deepEqual(first, { pi, id: pi, type: 'PI', ver: 1, manifest_cid: first.tip, tip: first.tip })
      const second = created(
        await arke.post('/relations', { parent_pi: pi, expect_tip: first.tip, add_children: [b, a] })
      )
      const { tip } = created(
        await arke.append(second, { components_remove: ['old'], children_pi_remove: [a] })
      )

      const { body } = await arke.get(`/entities/${pi.toLowerCase()}`)
      assert.match(body.ts, /^\d{4}-\d\d-\d\dT[\d:]{8}\.\d{3}Z$/)
      assert.deepEqual(body, {
        pi,
        id: pi,
        type: 'PI',
        created_at: (await arke.get(`/entities/${pi}/versions/ver:1`)).body.ts,
        ver: 3,
        ts: body.ts,
        manifest_cid: tip,
        prev_cid: second.tip,
        components,
        children_pi: [b],
      })
      assert.deepEqual((await arke.get(`/resolve/${pi}`)).body, { pi, id: pi, tip })
      assert.deepEqual((await arke.get(`/entities/${pi}/versions/cid:${second.tip}`)).body.children_pi, [
        a,
        b,
      ])
      assert.deepEqual((await arke.get(`/entities/${pi}/versions?limit=1`)).body, {
        items: [{ ver: 3, cid: tip, ts: body.ts }],
        next_cursor: second.tip,
      })
      const { entities } = (await arke.get('/entities?include_metadata=true&limit=1000')).body
      assert.deepEqual(
        entities.find((/** @type {any} */ listed) => listed.pi === pi),
        {
          pi,
          id: pi,
          tip,
          type: 'PI',
          label: null,
          ver: 3,
          ts: body.ts,
          note: null,
          component_count: 1,
          children_count: 1,
        }
      )
      const stored = /** @type {any} */ (
        dagCbor.decode(await bodyOf(await target.fetch(`/ipfs/${tip}?format=raw`)))
      )
      assert.deepEqual([`${stored.prev}`, `${stored.components.metadata}`], [second.tip, components.metadata])
    },
  },
  {
    requirement: 'ENT-4',
    title: 'bad input gets its status, code and path, and changes nothing',
    async run(target) {
      const arke = await Arke.connect(target)
      const [entity, other, child] = [await arke.create(), await arke.create(), newPi()]
      const base = `/entities/${entity.pi}`
      const ads = await advertisedDuring(target, async () => {
        for (const [fields, path] of /** @type {const} */ ([
          [{ components: { a: 'x' } }, 'components.a'],
          [{ components: { '../etc': other.tip } }, 'components.../etc'],
          [{ components_remove: ['metadata'] }, 'components'],
          [{ components_remove: ['absent'] }, 'components_remove.0'],
          [{ children_pi_add: [child, child.toLowerCase()] }, 'children_pi_add.1'],
          [{ children_pi_add: [child, entity.pi] }, 'children_pi_add.1'],
          [{ note: null }, 'note'],
          [{ expect_tip: '' }, 'expect_tip'],
        ])) {
          assertError(await arke.append(entity, fields), 400, 'VALIDATION_ERROR', path)
        }
        assertError(await arke.post('/entities', { components: {} }), 400, 'VALIDATION_ERROR', 'components')
        assertError(await arke.post('/entities', '{'), 400, 'VALIDATION_ERROR')
        assertError(await arke.post('/upload', new FormData()), 400, 'VALIDATION_ERROR')
        assertError(await arke.post('/entities', { pi: entity.pi, components: elsewhere() }), 409, 'CONFLICT')
        assert.deepEqual(assertError(await arke.append({ ...entity, tip: 'stale' }), 409, 'CAS_FAILURE'), {
          actual: entity.tip,
          expect: 'stale',
        })
        assertError(await arke.append({ ...entity, pi: child }), 404, 'NOT_FOUND')
      })
      assert.deepEqual(ads, [])
      for (const path of [
        '/entities/x',
        `/resolve/${child}`,
        `${base}/versions/ver:2`,
        `${base}/versions/cid:${other.tip}`,
        `${base}/versions?cursor=${other.tip}`,
        `/cat/${leaf().cid}`,
      ]) {
        assertError(await arke.get(path), 404, 'NOT_FOUND')
      }
      for (const path of ['/cat/x', `${base}/versions/1`, `${base}/versions?limit=0`])
        assertError(await arke.get(path), 400, 'VALIDATION_ERROR')
      for (const query of ['limit=abc', 'limit=1001', 'offset=-1'])
        assertError(await arke.get(`/entities?${query}`), 400, 'INVALID_PARAMS')
    },
  },
  {
    requirement: 'ENT-5',
    title: "a write needs a token that holds, for the entity's own space",
    async run(target) {
      const owner = await Arke.connect(target)
      const entity = await owner.create()
      for (const arke of [
        new Arke(target, {}),
        await Arke.connect(target, 'upload/*'),
        new Arke(target, { ...owner.headers, 'x-auth-secret': 'uAAAA' }),
      ]) {
        for (const path of ['/entities', '/upload', '/relations', `/entities/${entity.pi}/versions`]) {
          assertError(await arke.post(path, {}), 401, 'UNAUTHORIZED')
        }
      }
      assertError(await (await Arke.connect(target)).append(entity), 403, 'FORBIDDEN')
      created(
        await new Arke(target, {
          authorization: `Bearer ${owner.headers['x-auth-secret']}.${owner.headers.authorization}`,
        }).append(entity)
      )
    },
  },
  {
    requirement: 'ENT-6',
    title: 'of 50 concurrent writes on one tip exactly one wins, even when they are the same',
    async run(target) {
      const arke = await Arke.connect(target)
      for (const kinds of [50, 1]) {
        const entity = await arke.create()
        const answers = await Promise.all(
          Array.from({ length: 50 }, (_, n) => arke.append(entity, { note: `${n % kinds}` }))
        )
        assert.deepEqual(statuses(answers), [201, ...Array(49).fill(409)])
        assert.equal(
          (await arke.get(`/resolve/${entity.pi}`)).body.tip,
          answers.find(({ status }) => status === 201)?.body.tip
        )
      }
    },
  },
  {
    requirement: 'ENT-7',
    title: 'no cycle is made: by a late child, through a chain, or by writes that race',
    async run(target) {
      const [arke, late] = [await Arke.connect(target), newPi()]
      const middle = await arke.create({ children_pi: [late] })
      const top = await arke.create({ children_pi: [middle.pi] })
      const closing = { pi: late, components: elsewhere(), children_pi: [top.pi] }
      assertError(await arke.post('/entities', closing), 400, 'VALIDATION_ERROR', 'children_pi')
      created(await arke.append(top, { children_pi_remove: [middle.pi] }))
      created(await arke.post('/entities', closing))

      const ring = await Promise.all(Array.from({ length: 8 }, () => arke.create()))
      const answers = await Promise.all(
        ring.map((entity, at) => arke.append(entity, { children_pi_add: [ring[(at + 1) % 8].pi] }))
      )
      assert.deepEqual(statuses(answers), [...Array(7).fill(201), 400])
    },
  },
  {
    requirement: 'ENT-8',
    title: 'paging at any page size skips and repeats nothing',
    async run(target) {
      const arke = await Arke.connect(target)
      let entity = await arke.create()
      for (let count = 1; count < 6; count++) entity = created(await arke.append(entity))
      /** @type {(path: string, list: string, key: string) => Promise<unknown[]>} */
      const walk = async (path, list, key) => {
        const seen = []
        for (let cursor = ''; cursor !== null && seen.length < 2000;) {
          const { body } = await arke.get(`${path}&cursor=${cursor}`)
          seen.push(...body[list].map((/** @type {any} */ item) => item[key]))
          cursor = body.next_cursor
        }
        return seen
      }
      const all = await walk('/entities?limit=1000', 'entities', 'pi')
      assert.deepEqual([all.includes(entity.pi), all], [true, [...new Set(all)].sort()])
      for (let limit = 1; limit <= 7; limit++) {
        assert.deepEqual(
          await walk(`/entities/${entity.pi}/versions?limit=${limit}`, 'items', 'ver'),
          [6, 5, 4, 3, 2, 1]
        )
        assert.deepEqual(await walk(`/entities?limit=${limit}`, 'entities', 'pi'), all)
        const { entities, total, has_more } = (await arke.get(`/entities?limit=${limit}&offset=2`)).body
        assert.deepEqual(
          [entities.map((/** @type {any} */ { pi }) => pi), total, has_more],
          [all.slice(2, 2 + limit), all.length, 2 + limit < all.length]
        )
      }
    },
  },
  {
    requirement: 'ENT-9',
    title: "uploads get Kubo's CIDs, are advertised, and come back from /cat",
    async run(target) {
      const [arke, form, pattern] = [
        await Arke.connect(target),
        new FormData(),
        Uint8Array.from({ length: 251 }, (_, at) => at),
      ]
      for (const size of KUBO_CIDS.keys())
        form.append(`field${size}`, new Blob([Buffer.alloc(size, pattern)]), 'file.bin')
      assert.deepEqual(await arke.post('/upload', form), {
        status: 200,
        body: [...KUBO_CIDS].map(([size, cid]) => ({ name: `field${size}`, cid, size })),
      })
      for (const [size, cid] of KUBO_CIDS) {
        const response = await target.fetch(`/cat/${cid}`)
        assert.deepEqual(
          [response.headers.get('x-ipfs-cid'), (await target.fetch(`/cid/${cid}`)).status],
          [cid, 200]
        )
        assertSameBytes(await bodyOf(response), Buffer.alloc(size, pattern))
      }
    },
  },
  {
    requirement: 'ENT-10',
    title: 'a version is removed only with its whole entity',
    async run(target) {
      const [space, pi] = [await target.space(), newPi()]
      const first = manifest(pi, 1, null)
      assertOk(await addVersions(space, first))
      assertRefused(await space.invoke('upload/remove', { root: first.cid }), 'EntityVersion')
      for (const { blob } of assertOk(await space.invoke('space/blob/list')).results) {
        assertRefused(await space.invoke('space/blob/remove', { digest: blob.digest }), 'EntityVersion')
      }
      const ads = await advertisedDuring(target, () => space.invoke('space/entity/remove', { pi }))
      assert.deepEqual(
        [ads.map(({ ad }) => ad.IsRm), (await target.fetch(`/resolve/${pi}`)).status],
        [[true], 404]
      )
    },
  },
]
