// Scores results of http-cache-tests. A test passes if it and all that it depends on are true.
//
//   node scripts/http-score.mjs SUITE_FOLDER RESULTS_JSON
import { readFileSync } from 'node:fs'
import { pathToFileURL } from 'node:url'

const FLOORS = { required: 135, optimal: 60 }

const [suite, file] = process.argv.slice(2)
// Surrogate-Control is no part of HTTP's caching, and the suite's index leaves it out too.
const groups = (await import(pathToFileURL(`${suite}/tests/index.mjs`))).default
const tests = new Map(groups.flatMap(group => group.tests).map(test => [test.id, test]))
const results = JSON.parse(readFileSync(file, 'utf8'))

const failure = id => {
  if (results[id] !== true) return results[id]?.[1] ?? 'it did not run'
  const missed = tests.get(id).depends_on?.find(failure)
  return missed && `it depends on ${missed}`
}

for (const [kind, floor] of Object.entries(FLOORS)) {
  const all = [...tests.values()].filter(test => !test.browser_only && (test.kind ?? 'required') === kind)
  const missed = all.filter(test => failure(test.id))
  const passed = all.length - missed.length
  console.log(`${kind}: ${passed} of ${all.length}`)
  for (const { id } of missed) console.log(`  ${id}: ${failure(id)}`)
  if (passed < floor) process.exitCode = 1
}
