/** `bladefs experiment`: runs a file, shows progress, and saves the result as it grows. */

import { accessSync, constants, existsSync, mkdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { coded } from '#dist/base/errors.js';
import { formatSize } from '#dist/base/units.js';
import { interruption, usageError } from '#dist/cli/command.js';
import { counted, table } from '#dist/cli/format.js';
import { escapeControls, print, printJson, warn } from '#dist/cli/output.js';
import { parseData, readDataFile } from '#dist/tools/data-file.js';
import { Progress } from '../harness/progress.js';
import { demandOf } from './demand.js';
import { csvOf } from './report/csv.js';
import { figuresGrid, remarksOn } from './report/grid.js';
import { pageOf } from './report/page.js';
import { type Loaded, loadExperiment, runLoaded, secondsOfRuns, studies } from './runner.js';
import { experimentJsonSchema } from './shape.js';
import type { Experiment, ExperimentResult } from './types.js';

interface Flags {
  set?: string[];
  rounds?: string;
  dir?: string;
  out: string;
  html?: string;
  csv?: string;
  json?: boolean;
  check?: boolean;
  schema?: boolean;
}

function fieldsOf({ set = [], rounds }: Flags): Record<string, unknown> {
  const entries = [...set, ...(rounds === undefined ? [] : [`rounds=${rounds}`])].map((setting) => {
    const [, path, text] = /^([^=]+)=(.+)$/s.exec(setting) ?? [];
    if (path === undefined) throw usageError(`--set takes field=value, not "${setting}"`);
    return [path, parseData(text, `the value of ${path}`)];
  });
  return Object.fromEntries(entries);
}

async function listStudies(json?: boolean): Promise<void> {
  const all = await Promise.all(
    [...studies()].map(async ([name, path]) => ({
      name,
      path,
      title: ((await readDataFile(path)) as Experiment).title!,
    })),
  );
  if (json) return printJson(all);
  const listed = table(
    ['study', 'question'],
    all.map(({ name, title }) => [name, title]),
  );
  await print(`${listed}\n\nRun one by its name, or copy it from ${dirname(all[0].path)} and change it.`);
}

function needsOf(loaded: Loaded) {
  const demands = loaded.trials.map(demandOf);
  const most = (kind: 'diskBytes' | 'memoryBytes') => Math.ceil(Math.max(...demands.map((demand) => demand[kind])));
  const seconds = Math.ceil(secondsOfRuns(loaded));
  return { setups: demands.length, seconds, diskBytes: most('diskBytes'), memoryBytes: most('memoryBytes') };
}

function describeNeeds({ setups, seconds, diskBytes, memoryBytes }: ReturnType<typeof needsOf>): string {
  const room = `${formatSize(diskBytes)} of disk and ${formatSize(memoryBytes)} of memory`;
  return `${counted(setups, 'setup')}: ${seconds} s of runs, and about ${room}`;
}

/** A result must not be lost to a wrong path after minutes of measuring, nor replace the experiment's own file. */
function requireWritable(paths: string[], source: string): void {
  for (const path of paths) {
    if (resolve(path) === resolve(source)) throw usageError(`${path} is the experiment; save the results elsewhere`);
    if (existsSync(path) && statSync(path).isDirectory()) throw coded('EISDIR', `cannot write ${path}: it is a folder`);
  }
  for (const path of paths) {
    mkdirSync(dirname(path), { recursive: true });
    accessSync(existsSync(path) ? path : dirname(path), constants.W_OK);
  }
}

export async function experimentCommand(file: string | undefined, flags: Flags): Promise<void> {
  if (flags.schema) return printJson(experimentJsonSchema());
  if (file === undefined) return listStudies(flags.json);
  const loaded = await loadExperiment(file, { dir: flags.dir ?? flags.out, set: fieldsOf(flags) });
  for (const { setup, reason } of loaded.leftOut) warn(`the setup '${setup}' is left out: ${reason}`);
  const needs = needsOf(loaded);
  if (flags.check) return flags.json ? printJson(needs) : print(describeNeeds(needs));

  const base = join(flags.out, `${loaded.name}.experiment`);
  const writers: Array<[path: string, textOf: (result: ExperimentResult) => string]> = [
    [`${base}.json`, (result) => `${JSON.stringify(result)}\n`],
    [flags.csv ?? `${base}.csv`, csvOf],
    [flags.html ?? `${base}.html`, pageOf],
  ];
  const paths = writers.map(([path]) => path);
  requireWritable(paths, file);
  const save = (result: ExperimentResult) => {
    for (const [path, textOf] of writers) writeFileSync(path, textOf(result));
  };

  const signal = interruption();
  console.error(describeNeeds(needs));
  let progress: Progress | undefined;
  const result = await runLoaded(loaded, {
    signal,
    onResult: save,
    onProgress({ done, total, label }) {
      if (!process.stderr.isTTY) return console.error(`${escapeControls(label)} ...`);
      progress ??= new Progress('', total);
      progress.show(done, escapeControls(label));
    },
  }).finally(() => progress?.stop());

  if (signal.aborted) process.exitCode = signal.reason.exitCode;
  else if (result.failures.length > 0) process.exitCode = 1;
  if (result.setups.length === 0) return warn('stopped before any setup was finished');
  const { headings, rows, textColumns } = figuresGrid(result);
  if (flags.json) await printJson(result);
  else
    await print(
      table(
        headings.map((heading, column) => (column < textColumns ? heading : `>${heading}`)),
        rows,
      ),
    );
  for (const remark of remarksOn({ ...result, leftOut: [] })) warn(remark);
  console.error(`Saved as ${paths.join(', ')}`);
}
