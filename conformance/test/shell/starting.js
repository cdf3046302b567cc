/** Scenes of the pages that a newcomer reads first. */

import assert from 'node:assert/strict'
import { chmodSync, cpSync } from 'node:fs'
import { inProject } from './blocks.js'
import { fieldOf } from './reader.js'

/** A release build takes minutes, so this `cargo run` builds nothing and runs the binary under test. */
const CARGO = `#!/usr/bin/env bash
set -eu
[ "$1 $2 $3" = 'run --release --' ]
mkdir -p target/release
ln -s "$(command -v waymark)" target/release/waymark
exec target/release/waymark "\${@:4}"
`

export const starting = {
  async 'README.md'(t, reader) {
    cpSync(inProject('docs'), reader.path('docs'), { recursive: true })
    reader.write({ 'bin/cargo': CARGO })
    chmodSync(reader.path('bin/cargo'), 0o755)
    const printed = await reader.pasteService('cargo run', { sign: '\nblocks ' })
    await reader.set({ ROOT: fieldOf(printed, 'root') })
    await reader.paste('diff -r')
    assert.match(reader.read('copy/concepts.md'), /^# Concepts/)
  },

  async 'docs/getting-started.md'(t, reader) {
    await reader.pasteService('serve')
    await reader.paste('publish hello', /^root +bafy/m)
    await reader.paste('ROOT=')
    await reader.paste('status', /state +advertised/)
    await reader.paste('get', /Hello, world/)
    await reader.paste('doctor', /removed bafy.*warning +indexer/s)
  },
}
