/** Every case. Each names the requirement in `specs/` that it tests. */

import { authority } from './authority.js'
import { blobs } from './blobs.js'
import { falseIndexes } from './false-indexes.js'
import { indexes } from './indexes.js'
import { publisher } from './publisher.js'
import { reads } from './reads.js'
import { rpc } from './rpc.js'
import { uploads } from './uploads.js'

/** @typedef {{ requirement: string, title: string, run: (target: import('../target.js').Target) => Promise<void> }} Case */

/** @type {Case[]} */
export const cases = [
  ...rpc,
  ...authority,
  ...blobs,
  ...uploads,
  ...indexes,
  ...falseIndexes,
  ...publisher,
  ...reads,
]
