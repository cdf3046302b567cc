import assert from 'node:assert/strict'
import { Client as IndexingClient } from '@storacha/indexing-service-client'
import { Delegation, UCAN } from '@ucanto/core'
import { Verifier } from '@ucanto/principal'
import { base58btc } from 'multiformats/bases/base58'
import { bodyOf, leaf } from '../content.js'
import { assertSameBytes } from '../target.js'
import { published } from './publisher.js'

/** @type {(bytes: Uint8Array) => string} */
const base64 = (bytes) => Buffer.from(bytes).toString('base64')

/** @type {import('./index.js').Case[]} */
export const reads = [
  {
    requirement: 'READ-1',
    title: 'find answers as the advertisement says, by CID, base58 and hex, in JSON and NDJSON',
    async run(target) {
      const { root, ad } = await published(target)
      const { bytes } = root.cid.multihash
      const record = {
        ContextID: base64(ad.ContextID),
        Metadata: base64(ad.Metadata),
        Provider: { ID: ad.Provider, Addrs: ad.Addresses },
      }
      const keys = [base58btc.baseEncode(bytes), Buffer.from(bytes).toString('hex')]
      for (const path of [`/cid/${root.cid}`, ...keys.map((key) => `/multihash/${key}`)]) {
        const expected = { MultihashResults: [{ Multihash: base64(bytes), ProviderResults: [record] }] }
        assert.deepEqual(await (await target.fetch(path)).json(), expected)
        const lines = await target.fetch(path, { headers: { accept: 'application/x-ndjson' } })
        assert.equal(lines.headers.get('content-type'), 'application/x-ndjson')
        assert.deepEqual(
          (await lines.text())
            .trimEnd()
            .split('\n')
            .map((line) => JSON.parse(line)),
          [record]
        )
      }
      assert.equal((await target.fetch(`/cid/${root.cid}`, { headers: { accept: 'text/html' } })).status, 406)
    },
  },
  {
    requirement: 'READ-2',
    title: 'providers names the publisher and its head',
    async run(target) {
      const { cid, ad } = await published(target)
      const [listed] = /** @type {any} */ (await (await target.fetch('/providers')).json())
      assert.deepEqual(listed.AddrInfo, { ID: ad.Provider, Addrs: ad.Addresses })
      assert.deepEqual(listed.LastAdvertisement, { '/': `${cid}` })
      assert.deepEqual(await (await target.fetch(`/providers/${ad.Provider}`)).json(), listed)
    },
  },
  {
    requirement: 'READ-3',
    title: 'locate gives a URL and a range that hold the block',
    async run(target) {
      for (const { cid, bytes } of (await published(target)).blocks) {
        const [{ url, offset, length }] = /** @type {any} */ (
          await (await target.fetch(`/locate/${cid}`)).json()
        ).locations
        const response = await fetch(url, { headers: { range: `bytes=${offset}-${offset + length - 1}` } })
        assertSameBytes(await bodyOf(response), bytes)
      }
    },
  },
  {
    requirement: 'READ-4',
    title: 'blobs are served whole and by range',
    async run(target) {
      const { bytes } = leaf(100)
      const path = `/blob/${base58btc.encode((await (await target.space()).store(bytes)).multihash.bytes)}`
      assert.equal((await target.fetch(path, { method: 'HEAD' })).headers.get('content-length'), '100')
      for (const [range, status, described, expected] of /** @type {const} */ ([
        ['10-19', 206, '10-19', bytes.slice(10, 20)],
        ['90-500', 206, '90-99', bytes.slice(90)],
        ['-5', 206, '95-99', bytes.slice(95)],
        ['100-', 416, '*', new Uint8Array()],
      ])) {
        const response = await target.fetch(path, { headers: { range: `bytes=${range}` } })
        assert.deepEqual(
          [response.status, response.headers.get('content-range')],
          [status, `bytes ${described}/100`]
        )
        assertSameBytes(await bodyOf(response), expected)
      }
    },
  },
  {
    requirement: 'READ-5',
    title: 'a raw block is asked for by query or by header, and cannot pass for a page',
    async run(target) {
      const { root } = await published(target)
      const type = 'application/vnd.ipld.raw'
      for (const response of [
        await target.fetch(`/ipfs/${root.cid}?format=raw`),
        await target.fetch(`/ipfs/${root.cid}`, { headers: { accept: type } }),
      ]) {
        assert.equal(response.headers.get('content-type'), type)
        assert.equal(response.headers.get('x-content-type-options'), 'nosniff')
        assertSameBytes(await bodyOf(response), root.bytes)
      }
    },
  },
  {
    requirement: 'READ-6',
    title: 'what is only stored is not found, and a bad key is a 400',
    async run(target) {
      const { cid, bytes } = leaf()
      await (await target.space()).store(bytes)
      for (const route of ['cid', 'locate', 'ipfs']) {
        assert.equal((await target.fetch(`/${route}/${cid}?format=raw`)).status, 404)
      }
      for (const route of ['cid', 'multihash', 'locate', 'ipfs', 'blob', 'receipt']) {
        assert.equal((await target.fetch(`/${route}/not-a-key?format=raw`)).status, 400)
      }
    },
  },
  {
    requirement: 'READ-7',
    title: 'delegated routing names the publisher, honours filters, and gives an empty list for a miss',
    async run(target) {
      const { root, ad } = await published(target)
      /** @type {(tail: string) => Promise<any>} */
      const providers = async (tail) => (await target.fetch(`/routing/v1/providers/${tail}`)).json()
      const record = {
        Schema: 'peer',
        ID: ad.Provider,
        Addrs: ad.Addresses.slice(0, 1),
        Protocols: ['transport-ipfs-gateway-http'],
      }
      assert.deepEqual(await providers(`${root.cid}`), { Providers: [record] })
      for (const tail of [
        `${leaf().cid}`,
        `${root.cid}?filter-protocols=transport-bitswap`,
        `${root.cid}?filter-addrs=!tcp`,
      ]) {
        assert.deepEqual(await providers(tail), { Providers: [] })
      }
    },
  },
  {
    requirement: 'READ-8',
    title: "Storacha's client reads signed claims that lead to a block's bytes",
    async run(target) {
      const { root, blocks } = await published(target)
      const { cid, bytes } = blocks[4]
      const client = new IndexingClient({ serviceURL: new URL(target.url), servicePrincipal: target.id })
      const { ok, error } = /** @type {any} */ (await client.queryClaims({ hashes: [cid.multihash] }))
      assert.ifError(error)
      const [claims, [index]] = [[...ok.claims.values()], [...ok.indexes.values()]]
      assert.equal(`${claims.find(({ type }) => type === 'assert/index').content}`, `${root.cid}`)
      const [shard, slices] =
        [...index.shards].find(([, slices]) => slices.has(cid.multihash)) ?? assert.fail('no shard has it')
      const [offset, length] = slices.get(cid.multihash)
      const { location } = claims.find(
        ({ content }) => content.digest && base64(content.digest) === base64(shard.bytes)
      )
      assertSameBytes(
        await bodyOf(
          await fetch(location[0], { headers: { range: `bytes=${offset}-${offset + length - 1}` } })
        ),
        bytes
      )

      const key = Verifier.parse(
        `did:key:${target.document.verificationMethod[0].publicKeyMultibase}`
      ).withDID(target.id.did())
      for (const claim of claims) {
        const served = await Delegation.extract(
          await bodyOf(await target.fetch(`/claim/${claim.delegation().cid}`))
        )
        assert.equal(`${served.ok?.cid}`, `${claim.delegation().cid}`)
        assert.ok(await UCAN.verifySignature(claim.delegation().data, key))
      }
      const missed = /** @type {any} */ (await client.queryClaims({ hashes: [leaf().cid.multihash] }))
      assert.equal(missed.ok.claims.size, 0)
    },
  },
  {
    requirement: 'READ-9',
    title: 'status gives the same advertisement for a root, an index and any block',
    async run(target) {
      const { root, blocks, cid, ad } = await published(target)
      for (const key of [root.cid, base58btc.encode(ad.ContextID), blocks[4].cid]) {
        const status = /** @type {any} */ (await (await target.fetch(`/status/${key}`)).json())
        assert.deepEqual([status.content, status.advertisement], [`${root.cid}`, `${cid}`])
        assert.ok(['advertised', 'announced', 'fetched', 'confirmed'].includes(status.state))
      }
      assert.equal((await target.fetch(`/status/${leaf().cid}`)).status, 404)
    },
  },
]
