/** `bladefs bench`: finds the benchmarks by folder, runs those named, and saves their results. */

import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import type { Command } from 'commander';
import { coded } from '#dist/base/errors.js';
import { parseSize } from '#dist/base/units.js';
import type { BenchFlags as Flags } from '#dist/cli/bench-flags.js';
import { printJson } from '#dist/cli/output.js';
import { compareCommand } from './compare/command.js';
import { runScript } from './harness/child.js';
import { refreshResults } from './harness/docs.js';
import { htmlReport } from './harness/html-report.js';
import { machineAt } from './harness/machine.js';
import { installAdvice, isInstalled } from './harness/optional.js';
import { IS_CHECKOUT } from './harness/project.js';
import type { Result } from './harness/result.js';
import { type Benchmark, Run } from './harness/run.js';
import { loadScenario, variantPath } from './harness/scenario.js';
import { withScratch } from './harness/scratch.js';
import { markdownReport, markdownTable } from './harness/text-report.js';
import { BUILD_VARIABLE, mainModuleOf } from './stores/build.js';

export const COMMAND = IS_CHECKOUT ? 'npm run bench --' : 'bladefs bench';

const NAMES = readdirSync(import.meta.dirname)
  .filter((name) => existsSync(join(import.meta.dirname, name, 'index.js')))
  .sort();

/** Only a contender with a process of its own can load a second build. */
const TAKE_BESIDE = ['kv', 'kfsmark', 'isolation'];

async function load(name: string): Promise<Benchmark> {
  return (await import(`./${name}/index.js`)).default;
}

/** The flags that shape a measurement. Where its files go is no part of it. */
function settingsOf({
  scenario,
  set = [],
  rounds,
  only,
  with: chosen,
  without,
  build,
  beside,
  prime,
}: Flags): string[] {
  const flags = [
    scenario && ['--scenario', scenario],
    ...set.map((setting) => ['--set', setting]),
    rounds && ['--rounds', rounds],
    only && ['--only', only.join(',')],
    chosen && ['--with', chosen.join(',')],
    without && ['--without', without.join(',')],
    build && ['--build', build],
    beside && ['--beside', beside],
    prime && ['--prime', prime],
  ];
  return flags.flatMap((flag) => flag || []);
}

/** The command that repeats a run. */
function commandOf(name: string, flags: Flags): string {
  const quote = (word: string) => (/^[\w./,=-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);
  return [COMMAND, name, ...settingsOf(flags).map(quote)].join(' ');
}

/** A changed or partial run is saved apart, so that it never replaces the figures that the docs take. */
function fileNameOf(name: string, { scenario, set, only, with: chosen, without, build, beside }: Flags): string {
  if (set || only || chosen || without || build || beside || (scenario && !variantPath(name, scenario)))
    return `${name}.custom`;
  return scenario ? `${name}.${scenario}` : name;
}

function checkChoices(name: string, { contenders = [], usesInternals }: Benchmark, flags: Flags): void {
  const known = ['bladefs', ...contenders];
  const unknown = flags.with?.find((contender) => !known.includes(contender));
  if (unknown !== undefined) throw coded('EINVAL', `--with takes ${known.join(', ')} in ${name}, not "${unknown}"`);
  if (flags.build && usesInternals) throw coded('EINVAL', `${name} drives inner parts, so it takes no --build`);
  if (flags.beside && !TAKE_BESIDE.includes(name)) throw coded('EINVAL', `--beside is for ${TAKE_BESIDE.join(', ')}`);
}

async function measure(name: string, flags: Flags): Promise<Result> {
  const benchmark = await load(name);
  checkChoices(name, benchmark, flags);
  if (flags.build) process.env[BUILD_VARIABLE] = mainModuleOf(flags.build);
  const beside = flags.beside && mainModuleOf(flags.beside);
  const primeBytes = flags.prime === undefined ? undefined : parseSize(flags.prime);
  const settings = [...(flags.set ?? []), ...(flags.rounds ? [`rounds=${flags.rounds}`] : [])];
  const { scenario, rounds, fields } = await loadScenario(name, benchmark.scenario, {
    scenario: flags.scenario,
    settings,
  });
  return withScratch(resolve(flags.dir ?? flags.out), async (scratch) => {
    const machine = machineAt(scratch);
    if (machine.fileSystem === 'tmpfs') console.error('warning: syncs cost nothing on tmpfs; name a disk with --dir');
    const { only = [], without = [] } = flags;
    const run = new Run({ rounds, scratch, only, without, with: flags.with, beside, primeBytes });
    const start = new Date();
    const measured = () => run.targets.length > 0 || run.tables.some((table) => table.rows.length > 0);
    await benchmark.run(scenario, run).catch((error) => (measured() ? run.fail(name, error) : Promise.reject(error)));
    if (!measured()) {
      if (run.failures.length > 0) throw coded('EINVAL', `every cell of ${name} failed`);
      throw coded('EINVAL', `nothing was measured; the cells of ${name} are: ${[...run.cells].join(', ')}`);
    }
    return {
      name,
      title: benchmark.title,
      summary: benchmark.summary,
      command: commandOf(name, flags),
      date: start.toISOString(),
      seconds: (Date.now() - start.getTime()) / 1000,
      rounds,
      machine,
      scenario: fields,
      tables: run.tables.filter((table) => table.rows.length > 0),
      targets: run.targets,
      headlines: run.headlines,
      chart: run.chart,
      failures: run.failures,
    };
  });
}

/** Says so, if a package that the whole benchmark needs is not installed. */
async function isLeftOut(name: string): Promise<boolean> {
  const missing = name === 'docs' ? undefined : (await load(name)).needs?.find((needed) => !isInstalled(needed));
  if (missing !== undefined) console.error(`${name} is left out: ${installAdvice(missing)}`);
  return missing !== undefined;
}

async function runBenchmark(name: string, flags: Flags): Promise<void> {
  if (await isLeftOut(name)) return flags.json ? printJson(null) : undefined;
  const result = await measure(name, flags);
  const base = resolve(flags.out, fileNameOf(name, flags));
  mkdirSync(flags.out, { recursive: true });
  writeFileSync(`${base}.json`, `${JSON.stringify(result, undefined, 2)}\n`);
  writeFileSync(`${base}.html`, htmlReport(result));
  const saved = `Saved as ${relative('.', base)}.json and .html`;
  if (flags.json) await printJson(result);
  else console.log(`\n# ${result.title}\n\n${markdownReport(result)}\n\n${saved}\n`);
  // A failed cell may have left callers or threads running.
  if (result.failures.length > 0) process.exit(1);
  if (flags.strict && result.targets.some((target) => !target.met)) process.exitCode = 1;
}

function refreshDocs({ page, out }: Flags): void {
  const { refreshed, kept } = refreshResults(page, out, NAMES);
  console.log(`Refreshed in ${relative('.', page)}: ${refreshed.join(', ') || 'nothing'}`);
  if (kept.length > 0) console.log(`Left as they were, with no whole saved result: ${kept.join(', ')}`);
}

/** Gives each benchmark a process, so that none inherits another's heap, compiled code, failure or hang. */
async function runApart(names: string[], flags: Flags): Promise<void> {
  const { dir, out, page, strict, limit, json } = flags;
  const limitSeconds = limit === undefined ? undefined : Number(limit);
  if (limitSeconds !== undefined && !(limitSeconds > 0)) throw coded('EINVAL', `--limit takes seconds, not "${limit}"`);
  const places = ['--out', out, '--page', page, ...(dir ? ['--dir', dir] : []), ...(strict ? ['--strict'] : [])];
  const outcomes: string[][] = [];
  const results: Result[] = [];
  for (const name of names) {
    if (await isLeftOut(name)) {
      outcomes.push([name, '', 'left out']);
      continue;
    }
    const startMs = Date.now();
    const words = [name, ...settingsOf(flags), ...places];
    const outcome = await runScript(new URL('main.js', import.meta.url), words, { limitSeconds, toStderr: json });
    outcomes.push([name, `${Math.round((Date.now() - startMs) / 1000)} s`, outcome]);
    if (outcome !== 'done') process.exitCode = 1;
    const saved = resolve(out, `${fileNameOf(name, flags)}.json`);
    const isFresh = (statSync(saved, { throwIfNoEntry: false })?.mtimeMs ?? 0) >= startMs;
    if (json && isFresh) results.push(JSON.parse(readFileSync(saved, 'utf8')));
  }
  if (json) await printJson(names.length === 1 ? (results[0] ?? null) : results);
  else console.log(markdownTable({ headings: ['benchmark', 'took', 'outcome'], rows: outcomes }));
}

export async function benchCommand(words: string[], flags: Flags, command: Command): Promise<void> {
  if (words[0] === 'compare') return compareCommand(words.slice(1), flags);
  const names = words.flatMap((word) => (word === 'all' ? NAMES : [word]));
  const unknown = names.find((name) => name !== 'docs' && !NAMES.includes(name));
  if (unknown !== undefined)
    throw coded('EINVAL', `there is no benchmark "${unknown}"; there are: ${NAMES.join(', ')}`);
  if (names.length === 0) {
    if (flags.json) return printJson(NAMES);
    console.log(`${command.helpInformation()}\nBenchmarks:`);
    for (const name of NAMES) console.log(`  ${name.padEnd(18)}${(await load(name)).title}`);
  }
  if (names.length > 1 || flags.limit) return runApart(names, flags);
  if (names[0] === 'docs') refreshDocs(flags);
  else if (names[0]) await runBenchmark(names[0], flags);
}
