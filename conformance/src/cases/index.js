/** Every case. Each names the requirement in `specs/` that it tests. */

import { authority } from './authority.js'
import { blobs } from './blobs.js'
import { bridge } from './bridge.js'
import { laterEntities } from './eidos.js'
import { entities } from './entities.js'
import { falseIndexes } from './false-indexes.js'
import { forge } from './forge.js'
import { gateway } from './gateway.js'
import { indexes } from './indexes.js'
import { locations } from './locations.js'
import { manifests } from './manifests.js'
import { publisher } from './publisher.js'
import { reads } from './reads.js'
import { removal } from './removal.js'
import { reuse } from './reuse.js'
import { revocation } from './revocation.js'
import { formOfRefusals, rpc } from './rpc.js'
import { sites } from './sites.js'
import { uploads } from './uploads.js'
import { v1 } from './v1.js'

/** @typedef {{ requirement: string, title: string, needsOrigins?: boolean, run: (target: import('../target.js').Target) => Promise<void> }} Case */

/** @type {Case[]} */
export const cases = [
  ...rpc,
  ...authority,
  ...v1,
  ...revocation,
  ...bridge,
  ...blobs,
  ...uploads,
  ...indexes,
  ...falseIndexes,
  ...reuse,
  ...locations,
  ...publisher,
  ...removal,
  ...reads,
  ...gateway,
  ...sites,
  ...forge,
  ...entities,
  ...laterEntities,
  ...manifests,
  // Last, since it judges what the others saw.
  formOfRefusals,
]
