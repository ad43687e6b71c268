// Scores http-tests/cache-tests results by the suite's own rules: node score_cache_tests.mjs SUITE_FOLDER RESULTS.json
import { existsSync, readFileSync } from 'node:fs'

const [folder, file] = process.argv.slice(2)
const rules = ['test-engine/lib/results.mjs', 'lib/display.mjs'].find(path => existsSync(`${folder}/${path}`))
const { determineTestResult } = await import(`${folder}/${rules}`)
const suites = (await import(`${folder}/tests/index.mjs`)).default
const results = JSON.parse(readFileSync(file))
const score = { required: { passed: 0, failed: {} }, optimal: { passed: 0, failed: {} } }
for (const test of suites.flatMap(suite => suite.tests)) {
  const tally = score[test.kind ?? 'required']
  if (tally && !test.browser_only) {
    if (determineTestResult(suites, test.id, results)[2] === '✅') tally.passed++
    else tally.failed[test.id] = results[test.id] === true ? `needs ${test.depends_on}` : results[test.id]?.[1]
  }
}
console.log(JSON.stringify(score, null, 1))
