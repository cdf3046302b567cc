/** Writes examples as a page. */

/** @typedef {{ name: string, language: string, request: string, answer: string }} Example */

const FENCE = '```'

/**
 * @param {string} title
 * @param {string} about
 * @param {Example[]} examples
 * @param {string} url the service's, whose port becomes the default one
 * @returns {string}
 */
export function page(title, about, examples, url) {
  const sections = examples.flatMap(({ name, language, request, answer }) => [
    `## \`${name}\``,
    ...[request, answer].map((text) => `${FENCE}${language}\n${text}\n${FENCE}`),
  ])
  const origin = 'The page is generated: see [how to read it](../README.md#examples).'
  const { port } = new URL(url)
  return `${[`# ${title}`, `${about}\n${origin}`, ...sections].join('\n\n')}\n`.replace(
    /(?<=127\.0\.0\.1:|localhost:|\/tcp\/)\d+/g,
    (found) => (found === port ? '7470' : '8080')
  )
}
