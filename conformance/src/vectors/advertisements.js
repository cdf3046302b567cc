import * as dagJson from '@ipld/dag-json'
import { ed25519 } from '@ucanto/principal'
import * as Digest from 'multiformats/hashes/digest'
import { AD_SIGNATURE, peerId, signedMessage, signedPayload } from '../chain.js'
import { RAW, block, cbor, sha256 } from '../content.js'

/** @returns {Promise<object>} a chain that publishes two multihashes, and then removes them */
export async function advertisements() {
  const seed = new Uint8Array(32).fill(1)
  const signer = await ed25519.derive(seed)
  const key = Buffer.concat([Uint8Array.of(8, 1, 0x12, 32), Object(signer.verifier).publicKey])
  const sign = async (/** @type {Uint8Array} */ message) => (await signer.sign(message)).raw
  const multihashes = ['one', 'two'].map((text) => sha256(Buffer.from(text)).bytes)
  const [chunk, context] = [cbor({ Entries: multihashes }), sha256(Buffer.from('index')).bytes]

  const advertise = async (/** @type {object} */ fields) => {
    const ad = {
      Provider: peerId(key),
      Addresses: ['/dns/waymark.example/tcp/443/https'],
      ContextID: context,
      ...fields,
    }
    const payload = signedPayload(ad)
    const envelope = [
      [0x0a, key],
      [0x12, AD_SIGNATURE],
      [0x1a, payload],
      [0x2a, await sign(signedMessage(payload))],
    ]
    const Signature = Buffer.concat(
      envelope.flatMap((/** @type {any} */ [tag, bytes]) => [Uint8Array.of(tag, bytes.length), bytes])
    )
    return block(dagJson.code, dagJson.encode({ ...ad, Signature }))
  }
  const noEntries = block(
    RAW,
    new Uint8Array(),
    Digest.create(0x12, sha256(new Uint8Array()).digest.slice(0, 16))
  ).cid
  const added = await advertise({ Entries: chunk.cid, Metadata: Uint8Array.of(0xa0, 0x12, 0), IsRm: false })
  const removed = await advertise({
    PreviousID: added.cid,
    Entries: noEntries,
    Metadata: new Uint8Array(),
    IsRm: true,
  })
  const head = dagJson.encode({ head: removed.cid, pubkey: key, sig: await sign(removed.cid.bytes) })
  const blocks = [chunk, added, removed].map(({ cid, bytes }) => ({ cid: `${cid}`, bytes }))
  return { seed, url: 'https://waymark.example', peer: peerId(key), multihashes, context, blocks, head }
}
