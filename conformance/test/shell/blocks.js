/** The fenced blocks of the README and the manual. */

import { readFileSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { here } from '../processes.js'

export const inProject = (path) => here(`../../${path}`)

export const pages = ['.', 'docs', 'specs'].flatMap((folder) =>
  readdirSync(inProject(folder))
    .filter((name) => name.endsWith('.md'))
    .map((name) => join(folder, name))
)

/** Each block has the `line` of its fence, and the `reason` why it is not run if the line above gives one. */
export function blocksIn(markdown) {
  const fenced =
    /^(?:<!-- not run: (?<reason>.+) -->\n)? *(?<fence>```|~~~)(?<language>.*)\n(?<text>[^]*?)^ *\k<fence>/gm
  return [...markdown.matchAll(fenced)].map(({ index, groups: { reason, language, text } }) => {
    const firstLine = markdown.slice(0, index).split('\n').length
    return { line: reason ? firstLine + 1 : firstLine, language, text, reason }
  })
}

export const blocksOf = (page) => blocksIn(readFileSync(inProject(page), 'utf8'))

export const mustRun = ({ language, reason }) => language === 'sh' && !reason
