/** A dataset with its manifest, which the command line makes and publishes. */

import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

/** @type {(service: import('./service.js').Service) => Promise<{ root: string, piece: string }>} */
export async function publishDataset({ cli, folder }) {
  const files = join(folder, 'rainfall')
  mkdirSync(files)
  writeFileSync(join(files, 'days.csv'), 'day,mm\n1,4\n')
  const about = [
    '--description',
    'Daily rainfall',
    '--license',
    'MIT',
    '--project-url',
    'https://example.org/',
  ]
  const { manifest } = await cli('manifest', 'create', 'dataset', files, ...about)
  const { root } = await cli('manifest', 'publish', manifest)
  return { root, piece: JSON.parse(readFileSync(manifest, 'utf8')).pieces[0].piece_cid }
}
