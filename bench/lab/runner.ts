/** Loads an experiment, and runs its trials round by round, so that drift hits all setups alike. */

import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { basename, dirname, extname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { checkKeys, mustBe } from '#dist/api/options/shapes.js';
import { coded, codeOf, messageOf } from '#dist/base/errors.js';
import { intakePathOf } from '#dist/journal/intake-entry.js';
import { expandHome, readDataFile } from '#dist/tools/data-file.js';
import { machineAt } from '../harness/machine.js';
import { PROJECT_ROOT } from '../harness/project.js';
import { missingPeer } from '../stores/peers.js';
import { namedDevices, requireRoom } from './demand.js';
import { labelOf } from './labels.js';
import { planExperiment, type Trial } from './plan.js';
import { type RoundOutcome, runRound, runsInRound } from './round.js';
import { summarise } from './summary.js';
import type { Experiment, ExperimentOptions, ExperimentResult, SetupResult } from './types.js';

const STUDIES_FOLDER = join(PROJECT_ROOT, 'config/experiments');

/** The path of each shipped study, by its name. */
export function studies(): Map<string, string> {
  const files = readdirSync(STUDIES_FOLDER).filter((file) => file.endsWith('.yaml'));
  return new Map(files.sort().map((file) => [basename(file, '.yaml'), join(STUDIES_FOLDER, file)]));
}

export interface Loaded extends Pick<ExperimentResult, 'title' | 'settings' | 'leftOut'> {
  /** Of its file, without the extension. */
  name: string;
  directory: string;
  /** Those that can run. */
  trials: Trial[];
}

/** Checks all that can be checked before anything runs or is written. */
export async function loadExperiment(given: Experiment | string | URL, options: ExperimentOptions): Promise<Loaded> {
  checkKeys(options, ['dir', 'set', 'signal', 'onProgress', 'onResult'], 'options');
  if (options.dir !== undefined && typeof options.dir !== 'string') throw mustBe('options.dir', 'a path', options.dir);
  const named = given instanceof URL ? fileURLToPath(given) : typeof given === 'string' ? given : undefined;
  const isFile = (path: string) => existsSync(expandHome(path)) && !statSync(expandHome(path)).isDirectory();
  const source = named === undefined || isFile(named) ? named : (studies().get(named) ?? named);
  const folder = source === undefined ? resolve() : dirname(resolve(expandHome(source)));
  const fields = source === undefined ? given : await readDataFile(source);
  const { settings, trials: all } = await planExperiment(fields, { source, folder, set: options.set });

  const adviceFor = ({ peer }: Trial) => peer && missingPeer(peer.name);
  const missing = new Map(all.filter(adviceFor).map((trial) => [trial.name, adviceFor(trial)!]));
  const leftOut = [...missing].map(([setup, reason]) => ({ setup, reason }));
  const trials = all.filter((trial) => !adviceFor(trial));
  if (trials.length === 0) throw coded('ENOTSUP', `the setup '${leftOut[0].setup}' cannot run: ${leftOut[0].reason}`);
  const directory = resolve(expandHome(options.dir ?? '.'));
  for (const trial of trials) requireRoom(trial, directory);
  const name = source === undefined ? 'experiment' : basename(source, extname(source));
  return { name, title: String(settings.title ?? name), settings, leftOut, directory, trials };
}

/** The time that its runs take, without making stores and filling them. */
export function secondsOfRuns({ trials }: Loaded): number {
  const ofRound = (trial: Trial) => runsInRound(trial) * (trial.seconds + trial.warmUpSeconds) + trial.warmUpSeconds;
  return trials.reduce((sum, trial) => sum + trial.rounds * ofRound(trial), 0);
}

/** The files go as soon as the signal comes, so that nothing is left if the process is then killed while it winds down. */
async function inScratch<T>(
  trial: Trial,
  parent: string,
  signal: AbortSignal,
  work: (store: string) => Promise<T>,
): Promise<T> {
  const scratch = mkdtempSync(join(parent, 'scratch-'));
  const directory = join(scratch, 'store');
  mkdirSync(directory);
  const devices = namedDevices(trial, directory).filter((path) => !existsSync(path));
  const remove = () => {
    for (const path of [scratch, ...devices, ...devices.map(intakePathOf)]) {
      rmSync(path, { recursive: path === scratch, force: true, maxRetries: 3 });
    }
  };
  const removeEarly = () => {
    try {
      remove();
    } catch {
      // A tenant was still making files. They go when it has ended.
    }
  };
  signal.addEventListener('abort', removeEarly);
  process.once('exit', removeEarly);
  try {
    return await work(directory);
  } finally {
    signal.removeEventListener('abort', removeEarly);
    process.off('exit', removeEarly);
    remove();
  }
}

export async function runLoaded(loaded: Loaded, options: ExperimentOptions): Promise<ExperimentResult> {
  const { title, settings, leftOut, directory, trials } = loaded;
  const { signal = new AbortController().signal, onProgress, onResult } = options;
  mkdirSync(directory, { recursive: true });
  const { version } = JSON.parse(readFileSync(join(PROJECT_ROOT, 'package.json'), 'utf8'));
  const heading = {
    title,
    date: new Date().toISOString(),
    version,
    machine: machineAt(directory),
    seed: trials[0].seed,
  };
  const outcomes = new Map(trials.map((trial): [Trial, RoundOutcome[]] => [trial, []]));
  const summaries = new Map<Trial, SetupResult>();
  const errors = new Map<Trial, unknown>();
  const isDue = (trial: Trial) => !errors.has(trial) && outcomes.get(trial)!.length < trial.rounds;
  const resultSoFar = (): ExperimentResult => ({
    ...heading,
    settings,
    setups: trials.flatMap((trial) => summaries.get(trial) ?? []),
    leftOut,
    failures: [...errors].map(([trial, error]) => ({
      setup: labelOf(trial),
      code: codeOf(error),
      reason: messageOf(error),
    })),
    ...(trials.some(isDue) && { interrupted: true }),
  });

  const stepsOf = (trial: Trial) => 1 + runsInRound(trial);
  const total = trials.reduce((sum, trial) => sum + trial.rounds * stepsOf(trial), 0);
  let done = 0;
  for (let round = 0; trials.some(isDue); round++) {
    for (const trial of trials.map((_, turn) => trials[(round + turn) % trials.length]).filter(isDue)) {
      if (signal.aborted) return resultSoFar();
      const onRun = (run: string) =>
        onProgress?.({ done: done++, total, label: `round ${round + 1}, ${labelOf(trial)}: ${run}` });
      try {
        const measure = (store: string) => runRound(trial, { round, directory: store, signal, onRun });
        outcomes.get(trial)!.push(await inScratch(trial, directory, signal, measure));
        summaries.set(trial, summarise(trial, outcomes.get(trial)!));
      } catch (error) {
        if (signal.aborted) return resultSoFar();
        errors.set(trial, error);
        summaries.delete(trial);
      }
      if (summaries.size > 0) onResult?.(resultSoFar());
    }
  }
  if (summaries.size === 0) throw errors.get(trials[0]);
  return resultSoFar();
}
