/**
 * The routes of a running service, as lines.
 *
 * They come from `/openapi.json`, which the calls that add the routes also write.
 */

import SwaggerParser from '@apidevtools/swagger-parser'
import { startWaymark } from '../test/processes.js'

export async function routes(t) {
  const { url } = await startWaymark(t)
  return (await operations(url)).flatMap(({ name, operation }) =>
    facts(operation).map((fact) => `${name}: ${fact}`)
  )
}

/** Each operation, with a name that leaves out what its path's parameters are called. */
export async function operations(url) {
  const document = await (await fetch(`${url}/openapi.json`)).json()
  const { paths } = await SwaggerParser.dereference(document, { resolve: { external: false } })
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => {
      const name = `${method.toUpperCase()} ${path.replace('{path}', '*').replace(/\{\w+\}/g, '{}')}`
      const pattern = name.replaceAll('.', '\\.').replaceAll('{}', '[^/]+').replace('*', '.+')
      return { name, pattern: new RegExp(`^${pattern}$`), operation }
    })
  )
}

function facts({ parameters = [], requestBody, responses, security }) {
  const found = security ? [] : ['needs no token']
  for (const parameter of parameters) {
    if (parameter.in === 'query') found.push(`takes ?${parameter.name}`)
  }
  for (const [type, { schema }] of Object.entries(requestBody?.content ?? {})) {
    found.push(`takes ${type}`, ...fields(schema, '').map((field) => `takes ${field}`))
  }
  for (const [status, { content = {} }] of Object.entries(responses)) {
    if (status === 'default') continue
    found.push(`answers ${status}`, ...Object.keys(content).map((type) => `answers ${status} ${type}`))
  }
  return found
}

function fields(schema, path) {
  if (typeof schema !== 'object') return []
  const alternatives = [...(schema.allOf ?? []), ...(schema.anyOf ?? []), ...(schema.oneOf ?? [])]
  const types = path ? [schema.type ?? []].flat() : []
  return [
    ...types.map((type) => `${path} as ${type}`),
    ...alternatives.flatMap((each) => fields(each, path)),
    ...Object.entries(schema.properties ?? {}).flatMap(([name, each]) => fields(each, `${path}.${name}`)),
    ...fields(schema.additionalProperties, `${path}.*`),
    ...fields(schema.items, `${path}[]`),
  ]
}
