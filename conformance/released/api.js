/**
 * The library crates' public API as lines, from rustdoc's JSON.
 *
 * Each line is something that a caller may rely on, so a compatible change only adds lines. Where
 * an addition would break callers, such as a variant of an exhaustive enum, one line lists them all.
 */

import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { here } from '../test/processes.js'
import { Printer, variantOf } from './signatures.js'

/** The compiler implements these by itself, and callers cannot name them. */
const UNSTABLE_TRAITS = ['Freeze', 'UnsafeUnpin', 'StructuralPartialEq', 'TrivialClone']

/** Documents the workspace in `checkout`. `released` are the lines of the release, if known. */
export async function api(checkout, released = []) {
  const cargo = async (args, env) => {
    const options = { cwd: checkout, env: { ...process.env, ...env }, maxBuffer: 1 << 26 }
    return (await promisify(execFile)('cargo', args, options)).stdout
  }
  await cargo(['doc', '--quiet', '--locked', '--workspace', '--all-features', '--no-deps', '--lib'], {
    RUSTDOC: here('../released/rustdoc'),
    RUSTDOCFLAGS: '-Z unstable-options --output-format json',
  })
  const metadata = JSON.parse(await cargo(['metadata', '--no-deps', '--format-version', '1']))
  const libraries = metadata.packages
    .filter(({ id }) => metadata.workspace_default_members.includes(id))
    .flatMap(({ targets }) => targets.filter(({ kind }) => kind.includes('lib')))
  const read = ({ name }) => JSON.parse(readFileSync(join(metadata.target_directory, 'doc', `${name}.json`)))
  return new Workspace(libraries.map(read), released).lines()
}

class Workspace {
  /** Each item, with its crate, by where it is defined. That is how one crate names another's. */
  #defined = new Map()
  /** The paths by which callers reach each item. */
  #exported = new Map()
  #foreignExports = []

  constructor(crates, released) {
    this.crates = crates
    this.crateNames = crates.map((crate) => crate.index[crate.root].name)
    this.releasedPaths = new Set(released.map((line) => line.split(' ')[0]))
    for (const crate of crates) {
      for (const [id, summary] of Object.entries(crate.paths)) {
        if (summary.crate_id === 0 && crate.index[id]) {
          this.#defined.set(definition(summary), { crate, item: crate.index[id] })
        }
      }
    }
    for (const crate of crates) {
      const root = crate.index[crate.root]
      this.#export({ crate, item: root }, root.name)
    }
  }

  lines() {
    const lines = [...this.#foreignExports]
    for (const [item, { crate, paths }] of this.#exported) {
      const facts = this.#facts(crate, item)
      lines.push(...paths.flatMap((path) => facts.map((fact) => path + fact)))
    }
    for (const crate of this.crates) {
      for (const { inner } of Object.values(crate.index)) {
        if (inner.impl?.trait) lines.push(...this.#traitImpl(crate, inner.impl))
      }
    }
    return lines
  }

  #find(crate, id) {
    if (crate.index[id]?.crate_id === 0) return { crate, item: crate.index[id] }
    return crate.paths[id] && this.#defined.get(definition(crate.paths[id]))
  }

  #export({ crate, item }, path) {
    if (!this.#exported.has(item)) this.#exported.set(item, { crate, paths: [] })
    this.#exported.get(item).paths.push(path)
    if (item.inner.module) this.#exportMembers({ crate, item }, path)
  }

  #exportMembers({ crate, item }, path) {
    for (const member of item.inner.module.items.map((id) => crate.index[id])) {
      const { use } = member.inner
      if (!use) {
        this.#export({ crate, item: member }, `${path}::${member.name}`)
        continue
      }
      const target = this.#find(crate, use.id)
      if (!target) this.#foreignExports.push(`${path}::${use.name} is ${foreignName(crate.paths[use.id])}`)
      else if (use.is_glob) this.#exportMembers(target, path)
      else this.#export(target, `${path}::${use.name}`)
    }
  }

  /**
   * An item is named by a public path, and by a released one if it has any. So it keeps its name
   * when it moves to another module or crate. One that callers cannot name has none.
   */
  #name(crate, id) {
    const summary = crate.paths[id]
    if (summary && !this.crateNames.includes(summary.path[0])) return foreignName(summary)
    const paths = this.#exported.get(this.#find(crate, id)?.item)?.paths ?? []
    const released = paths.filter((path) => this.releasedPaths.has(path))
    return (released.length > 0 ? released : paths).toSorted()[0]
  }

  #printer(crate, self) {
    return new Printer((id) => this.#name(crate, id), self)
  }

  /** What holds of `item`. Each fact is written to follow one of its paths. */
  #facts(crate, item) {
    const print = this.#printer(crate)
    const [kind, inner] = variantOf(item.inner)
    switch (kind) {
      case 'module':
        return [' is a module']
      case 'struct':
        return [
          ` is a struct${print.generics(inner.generics)}`,
          ...this.#fields(crate, item, inner.kind),
          ...this.#methods(crate, inner.impls),
        ]
      case 'enum':
        return [
          ` is an enum${print.generics(inner.generics)}`,
          ...this.#variants(crate, item, inner),
          ...this.#methods(crate, inner.impls),
        ]
      case 'trait':
        return this.#trait(crate, inner)
      default:
        return [` ${print.member(item)}`]
    }
  }

  #fields(crate, item, shape) {
    const [form, inner] = variantOf(shape)
    const ids = form === 'tuple' ? inner : (inner?.fields ?? [])
    const fields = ids.filter((id) => id !== null).map((id) => crate.index[id])
    const print = this.#printer(crate)
    const facts = fields.map(({ name, inner }) => `.${name} is ${print.type(inner.struct_field)}`)
    const hasPrivateFields = inner?.has_stripped_fields || fields.length < ids.length
    if (!hasPrivateFields && isExhaustive(item)) facts.push(` has only the fields ${listed(fields)}`)
    return facts
  }

  #variants(crate, item, { variants: ids, has_stripped_variants }) {
    const variants = ids.map((id) => crate.index[id])
    const facts = variants.flatMap((variant) => {
      const own = [' is a variant', ...this.#fields(crate, variant, variant.inner.variant.kind)]
      return own.map((fact) => `::${variant.name}${fact}`)
    })
    if (!has_stripped_variants && isExhaustive(item)) facts.push(` has only the variants ${listed(variants)}`)
    return facts
  }

  #methods(crate, ids) {
    const inherent = ids.map((id) => crate.index[id].inner.impl).filter(({ trait }) => !trait)
    return inherent.flatMap((block) => {
      const print = this.#printer(crate, block.for)
      const generics = print.generics(block.generics)
      const within = generics && `, in impl${generics}`
      const members = block.items.map((id) => crate.index[id])
      return members.map((member) => `::${member.name} ${print.member(member)}${within}`)
    })
  }

  #trait(crate, { items, generics, bounds, is_dyn_compatible, is_unsafe }) {
    const print = this.#printer(crate)
    const members = items.map((id) => crate.index[id])
    const isPrivate = ({ trait_bound }) => trait_bound && !this.#name(crate, trait_bound.trait.id)
    const supertraits = bounds.filter((bound) => !isPrivate(bound))
    const facts = [
      ` is ${is_unsafe ? 'an unsafe' : 'a'} trait${print.generics(generics)}`,
      ...supertraits.map((bound) => ` implies ${print.bounds([bound])}`),
      ...members.map((member) => `::${member.name} ${print.member(member)}`),
    ]
    if (is_dyn_compatible) facts.push(' can be dyn')
    // A sealed trait has no implementations outside, so it may ask for more.
    if (!bounds.some(isPrivate)) {
      const required = members.filter(({ inner }) => {
        return !(inner.function?.has_body || inner.assoc_type?.type || inner.assoc_const?.value)
      })
      facts.push(` asks only for ${listed(required)} and (${print.bounds(supertraits)})`)
    }
    return facts
  }

  #traitImpl(crate, block) {
    if (block.blanket_impl || block.is_negative) return []
    if (UNSTABLE_TRAITS.includes(block.trait.path.split('::').at(-1))) return []
    const print = this.#printer(crate, block.for)
    const head = `${print.type(block.for)} implements ${print.path(block.trait)}`
    const generics = print.generics(block.generics)
    const types = block.items.map((id) => crate.index[id]).filter(({ inner }) => inner.assoc_type)
    const details = types.map(({ name, inner }) => `, with ${name} = ${print.type(inner.assoc_type.type)}`)
    return print.hasMetPrivate ? [] : [head + details.join('') + (generics && `, for${generics}`)]
  }
}

const definition = ({ kind, path }) => `${kind} ${path.join('::')}`

const isExhaustive = ({ attrs }) => !attrs.includes('non_exhaustive')

function listed(items) {
  const names = items.map(({ name }) => name)
  return `(${names.sort().join(', ')})`
}

/** Leaves out private modules, which change from one version of a dependency to the next. */
function foreignName({ path }) {
  const isStandard = ['core', 'alloc', 'std'].includes(path[0])
  return (isStandard ? ['std', path[1], path.at(-1)] : [path[0], path.at(-1)]).join('::')
}
