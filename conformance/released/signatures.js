/** Writes the types and signatures in rustdoc's JSON as Rust, without the names of parameters. */

/** Rustdoc writes an enum's value as its variant's name, or as an object with that one key. */
export const variantOf = (value) => (typeof value === 'string' ? [value] : Object.entries(value)[0])

export class Printer {
  /** Whether anything printed so far is private to the workspace. */
  hasMetPrivate = false

  /** `nameOf` gives an item's public name by its ID, and `self` is the type that `Self` stands for. */
  constructor(nameOf, self) {
    this.nameOf = nameOf
    this.self = self
  }

  /** A function, constant or alias, alone or as a member of a type or trait. */
  member(item) {
    const [kind, inner] = variantOf(item.inner)
    switch (kind) {
      case 'function': {
        const qualifiers = ['const', 'async', 'unsafe'].filter((word) => inner.header[`is_${word}`])
        const generics = this.generics(inner.generics)
        return `is ${[...qualifiers, 'fn'].join(' ')}${generics}${this.#signature(inner.sig)}`
      }
      case 'constant':
      case 'assoc_const':
        return `is const ${this.type(inner.type)}`
      case 'static':
        return `is static ${this.type(inner.type)}`
      case 'type_alias':
        return `is type${this.generics(inner.generics)} = ${this.type(inner.type)}`
      case 'assoc_type':
        return `is type${this.generics(inner.generics)}: ${this.bounds(inner.bounds)}`
      default:
        return unknown(kind)
    }
  }

  type(type) {
    const [kind, inner] = variantOf(type)
    switch (kind) {
      case 'primitive':
        return inner
      case 'generic':
        return inner === 'Self' && this.self ? this.type(this.self) : inner
      case 'resolved_path':
        return this.path(inner)
      case 'borrowed_ref': {
        const lifetime = inner.lifetime ? `${inner.lifetime} ` : ''
        return `&${lifetime}${inner.is_mutable ? 'mut ' : ''}${this.type(inner.type)}`
      }
      case 'tuple':
        return `(${this.#types(inner)})`
      case 'slice':
        return `[${this.type(inner)}]`
      case 'array':
        return `[${this.type(inner.type)}; ${inner.len}]`
      case 'impl_trait':
        return `impl ${this.bounds(inner)}`
      case 'dyn_trait': {
        const traits = inner.traits.map(({ trait }) => this.path(trait)).sort()
        return `dyn ${traits.concat(inner.lifetime ?? []).join(' + ')}`
      }
      case 'function_pointer':
        return `fn${this.#signature(inner.sig)}`
      case 'qualified_path':
        return `${this.type(inner.self_type)}::${inner.name}${this.#arguments(inner.args)}`
      default:
        return unknown(kind)
    }
  }

  path({ id, args }) {
    const name = this.nameOf(id)
    if (!name) this.hasMetPrivate = true
    return (name ?? '_') + this.#arguments(args)
  }

  bounds(bounds) {
    const one = (bound) => {
      const [kind, inner] = variantOf(bound)
      switch (kind) {
        case 'trait_bound':
          return (inner.modifier === 'maybe' ? '?' : '') + this.path(inner.trait)
        case 'outlives':
          return inner
        case 'use':
          return `use<${inner.map((captured) => variantOf(captured)[1]).join(', ')}>`
        default:
          return unknown(kind)
      }
    }
    return bounds.map(one).sort().join(' + ')
  }

  /** The parameters, and then their bounds, wherever those were written. */
  generics({ params, where_predicates }) {
    const names = []
    const bounds = []
    const bind = (name, texts) => bounds.push(...texts.map((text) => `${name}: ${text}`))
    const each = (list) => list.map((bound) => this.bounds([bound]))
    for (const { name, kind } of params) {
      // An `impl Trait` argument shows in the signature.
      if (kind.type?.is_synthetic) continue
      names.push(kind.type?.default ? `${name} = ${this.type(kind.type.default)}` : name)
      if (kind.type) bind(name, each(kind.type.bounds))
      else if (kind.lifetime) bind(name, kind.lifetime.outlives)
      else bind(name, [this.type(kind.const.type)])
    }
    for (const predicate of where_predicates) {
      const [kind, inner] = variantOf(predicate)
      if (kind === 'bound_predicate') bind(this.type(inner.type), each(inner.bounds))
      else if (kind === 'lifetime_predicate') bind(inner.lifetime, inner.outlives)
      else unknown(kind)
    }
    const parts = [names.join(', '), bounds.sort().join(', ')].filter(Boolean)
    return parts.length > 0 ? `<${parts.join(' where ')}>` : ''
  }

  #types(types) {
    return types.map((type) => this.type(type)).join(', ')
  }

  #signature({ inputs, output }) {
    const parameters = inputs.map(([name, type]) => (name === 'self' ? 'self: ' : '') + this.type(type))
    return `(${parameters.join(', ')})${this.#result(output)}`
  }

  #result(type) {
    return type ? ` -> ${this.type(type)}` : ''
  }

  #arguments(args) {
    if (!args) return ''
    const [kind, inner] = variantOf(args)
    if (kind === 'parenthesized') return `(${this.#types(inner.inputs)})${this.#result(inner.output)}`
    const argument = (each) => each.lifetime ?? each.const?.expr ?? this.type(each.type)
    const constraint = ({ name, binding }) =>
      binding.equality
        ? `${name} = ${this.type(binding.equality.type)}`
        : `${name}: ${this.bounds(binding.constraint)}`
    const all = [...inner.args.map(argument), ...inner.constraints.map(constraint)]
    return all.length > 0 ? `<${all.join(', ')}>` : ''
  }
}

/** Nothing is passed over, or a change to it would be too. */
function unknown(kind) {
  throw new Error(`rustdoc's "${kind}" has no written form; add one to signatures.js`)
}
