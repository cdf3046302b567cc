/**
 * The commands, flags, variables and TOML keys of the binary under test, as lines.
 *
 * Names come from `--help`. A flag's type is the set of sample values that the binary takes for it.
 */

import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { run, scratch } from '../test/processes.js'

const PEER = '12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA'

/** These are only parsed. Every trial ends in the help or in an error, before any work. */
const SAMPLES = {
  text: 'word',
  level: 'warn',
  number: '100',
  zero: '0',
  'large number': '5000000000',
  size: '2MiB',
  span: '12h',
  time: '2999-01-01T00:00:00Z',
  URL: 'https://waymark.invalid/{blob}',
  socket: '127.0.0.1:0',
  range: '127.0.0.0/8',
  listener: '/ip4/127.0.0.1/tcp/0',
  peer: `/dns/waymark.invalid/tcp/1/p2p/${PEER}`,
  'did:key': 'did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK',
  'did:web': 'did:web:waymark.invalid',
  CID: 'bafkqaaa',
  PI: '01K75GZSKKSP2K6TP05JBFNV09',
  pair: 'label=word',
  ability: 'waymark/*',
  'fjall store': 'fjall:folder',
  'sled store': 'sled:folder',
  database: 'postgres://waymark.invalid/name',
  'file store': 'file:folder',
  bucket: 's3://bucket/prefix',
}

const waymark = (...args) => run(process.env.TEST_WAYMARK, args)

/** What the binary says when it refuses `args`, or nothing. */
const complaint = (...args) =>
  waymark(...args).then(
    () => '',
    (error) => error.stderr
  )

export async function flags() {
  const lines = []
  // Many commands share a flag, whose values need be tried only once.
  const tried = new Map()
  for (const command of await commands()) {
    const name = ['waymark', ...command.path].join(' ')
    lines.push(...usage(command).map((fact) => `${name}: ${fact}`))
    for (const flag of command.flags) {
      if (!tried.has(flag.text)) tried.set(flag.text, await describe(command.path, flag))
      const { facts, values } = tried.get(flag.text)
      lines.push(...facts.map((fact) => `${name} ${flag.long}: ${fact}`))
      if (name === 'waymark serve') lines.push(...(await key(flag, values)))
    }
  }
  return lines
}

/** Leaves out the samples of a flag that takes any text, which say no more. */
export function withoutImplied(lines) {
  const all = new Set(lines)
  const general = (line) => line.replace(/: takes .*/, ': takes any text')
  return lines.filter((line) => line === general(line) || !all.has(general(line)))
}

/** Every command under `path`, with what its help says. */
async function commands(path = []) {
  const help = await waymark(...path, '--help')
  const sections = [...help.matchAll(/^(\w[\w ]*):\n((?: .*\n|\n(?= ))*(?: .*$)?)/gm)]
  const listed = sections.find(([, title]) => title === 'Commands')?.[2] ?? ''
  const children = [...listed.matchAll(/^ {2}(?!help )(\S+)/gm)].map((match) => match[1])
  const entries = sections.flatMap(([, , body]) => body.split(/^(?= {2}-\w, --| {6}--)/m))
  const found = [{ path, help, children, flags: entries.flatMap(parseFlag) }]
  for (const child of children) found.push(...(await commands([...path, child])))
  return found
}

function parseFlag(entry) {
  const text = entry.replace(/\s+/g, ' ').trim()
  const match = /^(?:(-\w), )?(--[\w-]+)( <)?/.exec(text)
  if (!match) return []
  return {
    text,
    short: match[1],
    long: match[2],
    takesValue: Boolean(match[3]),
    variable: /\[env: (\w+)/.exec(text)?.[1],
    choices: /\[possible values: (.*?)\]/.exec(text)?.[1].split(', ') ?? [],
  }
}

/** What a command line must have, and may. A new flag or argument that is required loses a line. */
function usage({ help, children }) {
  if (children.length > 0) return ['has subcommands']
  const line = /^Usage: .*(?:\n +\S.*)*/m.exec(help)[0].replace('[OPTIONS]', '')
  const required = line.match(/--[\w-]+/g) ?? []
  const positionals = line.replace(/--[\w-]+ <.*?>/g, '').match(/<\S+|\[\S+/g) ?? []
  const least = positionals.filter((each) => each.startsWith('<')).length
  const most = positionals.length + (positionals.at(-1)?.endsWith('...') ? 1 : 0)
  const facts = [required.length > 0 ? `needs only ${required.join(' ')}` : 'needs no flag']
  for (let count = least; count <= most; count++) facts.push(`runs with ${count} arguments`)
  return facts
}

async function describe(path, { long, short, variable, takesValue, choices }) {
  const facts = []
  if (short) facts.push(`is also ${short}`)
  if (variable) facts.push(`is also ${variable}`)
  if (!takesValue) return { facts: [...facts, 'takes no value'], values: [true] }

  const takes = async (...values) =>
    !(await complaint(...path, ...values.map((value) => `${long}=${value}`), '--help'))
  const samples = [...Object.entries(SAMPLES), ...choices.map((choice) => [choice, choice])]
  const verdicts = await Promise.all(samples.map(([, value]) => takes(value)))
  const taken = samples.filter((_, at) => verdicts[at])
  const values = taken.map(([, value]) => value)
  facts.push(...taken.map(([kind]) => `takes ${kind}`))
  if (values.length === 0) throw new Error(`${long} takes none of the samples; add one to flags.js`)
  if (await takes(values[0], values[0])) facts.push('may be repeated')
  if (Object.values(SAMPLES).every((sample) => values.includes(sample))) facts.push('takes any text')
  return { facts, values }
}

/** The TOML types that the file may give a setting of `serve`. */
async function key({ long }, values) {
  const name = long.slice(2)
  const file = join(scratch(), 'settings.toml')
  const candidates = {
    text: values.find((value) => typeof value === 'string'),
    number: values.includes(SAMPLES.number) ? Number(SAMPLES.number) : undefined,
    boolean: values.find((value) => value === true),
    list: values.slice(0, 1),
  }
  const lines = []
  for (const [type, value] of Object.entries(candidates)) {
    if (value === undefined) continue
    // Keys are checked in order, so the last is blamed only if the first is good. And no service
    // can start in that folder.
    writeFileSync(file, `${name} = ${JSON.stringify(value)}\nzzz = 0\n`)
    const refusal = await complaint('serve', '--config', file, '--data-dir', '/dev/null/none')
    if (refusal.includes('`zzz`')) lines.push(`TOML ${name}: takes ${type}`)
  }
  return lines
}
