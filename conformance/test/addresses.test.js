/** For each kind of public URL, `waymark doctor` gives the verdict that boxo and Helia give. */

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { NAME, certify, fetches, randomFolder, startNginx, trusting } from './https.js'
import { cliWith, startWaymark } from './processes.js'

const { authority, cert, key } = await certify()
const folder = randomFolder({ 'a.txt': 20, 'b.txt': 20 })
const SERVICE = 'http://127.0.0.1:7470'
/** A client that can fetch this folder needs a few milliseconds. One that cannot may try for ever. */
const SECONDS_TO_FAIL = 3

const passAll = `location / { proxy_pass ${SERVICE}; }`
const underPath = `location /waymark/ { proxy_pass ${SERVICE}/; }`
const http2 = (locations) => ({ protocols: 'ssl http2', locations })

/** `name` is the doctor's word for the fault. */
const cases = [
  { url: SERVICE, boxo: true, helia: false, heliaIfLocal: true },
  { url: 'http://10.0.0.7:7470', boxo: true, helia: false, heliaIfLocal: true, name: 'PrivateAddress' },
  { url: `http://${NAME}:7470`, boxo: false, helia: false, name: 'PlainHttp' },
  { url: 'http://localhost:7470', boxo: false, helia: false, name: 'PlainHttp' },
  { url: 'http://203.0.113.7:7470', boxo: false, helia: false, name: 'PlainHttp' },
  { url: `https://${NAME}`, nginx: http2(passAll), boxo: true, helia: true },
  { url: 'https://10.0.0.7', nginx: http2(passAll), boxo: true, helia: false, name: 'PrivateAddress' },
  {
    url: `https://${NAME}`,
    and: 'HTTP/1.1 only',
    nginx: { protocols: 'ssl', locations: passAll },
    ...{ boxo: false, helia: true, name: 'NoHttp2' },
  },
  {
    url: `https://${NAME}/waymark`,
    nginx: http2(`${underPath} location / { return 404; }`),
    ...{ boxo: false, helia: false, name: 'PathDropped' },
  },
  {
    url: `https://${NAME}/waymark`,
    and: 'a site that answers every other path',
    nginx: http2(`${underPath} location / { return 200 "<html>"; }`),
    ...{ boxo: false, helia: false, name: 'PathDropped' },
  },
  {
    url: `https://${NAME}/waymark`,
    and: '/ipfs/ passed on at the root',
    nginx: http2(`${underPath} location /ipfs/ { proxy_pass ${SERVICE}; }`),
    ...{ boxo: true, helia: true },
  },
  {
    url: `https://${NAME}`,
    and: 'a redirect',
    nginx: http2(`${passAll} ${underPath} location /ipfs/ { return 307 /waymark$request_uri; }`),
    ...{ boxo: false, helia: true, name: 'Redirected' },
  },
  {
    url: `https://${NAME}`,
    and: 'the probe refused',
    nginx: http2(`${passAll} location = /ipfs/bafkqaaa { return 403; }`),
    ...{ boxo: false, helia: true, name: 'ProbeFailed' },
  },
  {
    url: `https://${NAME}`,
    and: 'long headers',
    nginx: http2(`${passAll} add_header Content-Security-Policy "${'a'.repeat(2000)}";`),
    ...{ boxo: false, helia: true, name: 'HeadersTooLarge' },
  },
]

for (const { url, and, nginx, boxo, helia, heliaIfLocal, name } of cases) {
  test(`doctor agrees with the clients on ${url}${and ? ` with ${and}` : ''}`, async (t) => {
    await startWaymark(t, { listen: '0.0.0.0:7470', flags: ['--open', '--public-url', url] })
    if (nginx) {
      const tls = `listen 443 ${nginx.protocols}; ssl_certificate ${cert}; ssl_certificate_key ${key};`
      await startNginx(t, 443, `server { ${tls} ${nginx.locations} }`)
    }
    const cli = cliWith({ ...trusting(authority), WAYMARK_URL: SERVICE })
    const { root } = await cli('publish', folder.path)
    const task = { router: SERVICE, root, folder, authority }
    const tries = (client, should) => fetches(client, { ...task, seconds: should ? 60 : SECONDS_TO_FAIL })

    const [boxoFetches, heliaFetches] = await Promise.all([tries('boxo', boxo), tries('helia', helia)])
    const { healthy, findings } = await cli('doctor').catch(({ stdout }) => JSON.parse(stdout))

    const retrieval = findings.find(({ check }) => check === 'retrieval')
    assert.deepEqual(retrieval.clients, { boxo: boxoFetches, helia: heliaFetches }, retrieval.message)
    assert.deepEqual([retrieval.clients, retrieval.name], [{ boxo, helia }, name], retrieval.message)
    // Of these, only a service for one machine or one network may do without a client.
    assert.equal(healthy, boxo)
    if (heliaIfLocal) {
      assert.match(retrieval.message, /Helia only with allowLocal and allowInsecure/)
      assert.ok(await fetches('helia', { ...task, flags: ['--local'] }))
    }
  })
}
