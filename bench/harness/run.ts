/** What a benchmark is, and what it measures and reports with. */

import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { ZodType } from 'zod';
import { messageOf } from '#dist/base/errors.js';
import { type Figure, figureOf } from './figures.js';
import { flushHost, letThreadsFinish, primeHostMemory } from './host.js';
import { Progress } from './progress.js';
import type { Chart, Headline, Phase, Table, TableSpec, Target, TargetSpec, Value } from './result.js';

/** The default export of `bench/<name>/index.ts`. */
export interface Benchmark<Scenario = unknown> {
  title: string;
  summary: string;
  /** Checks `config/bench/<name>.json`, apart from `rounds`, which every scenario may have. */
  scenario: ZodType<Scenario>;
  /** The names that `--with` takes, where contenders can be chosen. */
  contenders?: string[];
  /** Optional packages without which the whole benchmark is left out. */
  needs?: string[];
  /** Says that it drives this checkout's inner parts, and so cannot measure another build. */
  usesInternals?: boolean;
  run(scenario: Scenario, run: Run): Promise<void>;
}

export function defineBenchmark<Scenario>(benchmark: Benchmark<Scenario>): Benchmark<Scenario> {
  return benchmark;
}

/** Takes one measurement. `directory` is empty, and is removed afterwards. */
export type Trial<Outcome> = (directory: string, round: number) => Outcome | Promise<Outcome>;

export interface RunOptions {
  rounds: number;
  scratch: string;
  /** Cells to run. Empty: all. */
  only: string[];
  /** Contenders to leave out, where the benchmark can do without them. */
  without: string[];
  /** The only contenders to run beside bladefs. Absent: all. */
  with?: string[];
  /** The main module of a second build of bladefs, which runs as one more contender. */
  beside?: string;
  /** How much of the host's memory to touch and free before each turn. */
  primeBytes?: number;
}

export class Run {
  readonly tables: Table[] = [];
  readonly targets: Target[] = [];
  readonly headlines: Headline[] = [];
  chart?: Chart;
  readonly failures: string[] = [];
  /** Every cell that the benchmark asked about, to list when `--only` matches none. */
  readonly cells = new Set<string>();
  readonly #options: RunOptions;

  constructor(options: RunOptions) {
    this.#options = options;
  }

  get rounds(): number {
    return this.#options.rounds;
  }

  get beside(): string | undefined {
    return this.#options.beside;
  }

  /** Whether there is an `--only`. */
  get picksCells(): boolean {
    return this.#options.only.length > 0;
  }

  /** Whether `--only` picks a cell. A pattern matches whole parts of a name such as `put/4KiB/x64`, in any order. */
  wants(cell: string): boolean {
    this.cells.add(cell);
    const parts = cell.split('/');
    const { only } = this.#options;
    return only.length === 0 || only.some((pattern) => pattern.split('/').every((part) => parts.includes(part)));
  }

  /** Measures a cell if it is wanted. Its failure is reported with the results of the others. */
  async cell(name: string, measure: () => Promise<void>): Promise<void> {
    if (this.wants(name)) await measure().catch((error) => this.fail(name, error));
  }

  fail(what: string, error: unknown): void {
    console.error(`${what} failed:`, error);
    this.failures.push(`${what}: ${messageOf(error)}`);
  }

  /** `cell` for one that has phases: `measure` gets those that are wanted, such as `cold` of `put/4KiB/cold`. */
  async phases(name: string, all: readonly Phase[], measure: (wanted: Phase[]) => Promise<void>): Promise<void> {
    const wanted = all.filter((phase) => this.wants(`${name}/${phase}`));
    if (wanted.length > 0) await measure(wanted).catch((error) => this.fail(name, error));
  }

  /** Whether `--with` and `--without` leave in a contender that has these names: its own, and its group's. */
  includes(...names: string[]): boolean {
    const { with: chosen, without } = this.#options;
    if (names.some((name) => without.includes(name))) return false;
    return !chosen || names.some((name) => name === 'bladefs' || chosen.includes(name));
  }

  /** Whether `--with` asked for this contender by its own name. It then sits out no round. */
  insistsOn(contender: string): boolean {
    return this.#options.with?.includes(contender) ?? false;
  }

  /** A new directory on the disk under test, which lasts until the run ends. */
  directory(): Promise<string> {
    return mkdtemp(join(this.#options.scratch, 'd'));
  }

  /** Comes just before a turn. */
  prime(): void {
    const { scratch, primeBytes } = this.#options;
    if (primeBytes) primeHostMemory(scratch, primeBytes);
  }

  /** Runs every contender once a round, each round starting with another, so that drift hits all alike. */
  async compareMany<Contender extends string, Metric extends string>(
    label: string,
    trials: Record<Contender, Trial<Record<Metric, number>>>,
    rounds = this.rounds,
  ): Promise<Record<Contender, Record<Metric, Figure>>> {
    const names = Object.keys(trials) as Contender[];
    const outcomes = new Map(names.map((name) => [name, [] as Array<Record<Metric, number>>]));
    await this.step(label, rounds * names.length, async (progress) => {
      for (let round = 0; round < rounds; round++) {
        for (let turn = 0; turn < names.length; turn++) {
          const name = names[(round + turn) % names.length];
          progress.show(round * names.length + turn, `(round ${round + 1}, ${name})`);
          const directory = await this.directory();
          // No contender pays for the background work, writes and deletions of the one before.
          await letThreadsFinish();
          await flushHost(directory);
          this.prime();
          outcomes.get(name)!.push(await trials[name](directory, round));
          await rm(directory, { recursive: true, force: true });
        }
      }
    });
    return mapValues(trials, (_, name) => {
      const all = outcomes.get(name)!;
      return mapValues(all[0], (_first, metric) => figureOf(all.map((outcome) => outcome[metric])));
    });
  }

  /** `compareMany` for trials that give one number. */
  async compare<Contender extends string>(
    label: string,
    trials: Record<Contender, Trial<number>>,
    rounds = this.rounds,
  ): Promise<Record<Contender, Figure>> {
    const wrapped = mapValues(trials, (trial) => async (directory: string, round: number) => ({
      value: await trial(directory, round),
    }));
    return mapValues(await this.compareMany(label, wrapped, rounds), ({ value }) => value);
  }

  /** Opens every contender in a directory of its own, for as long as `work` lasts, so that it stays warm. */
  async keepingOpen<Contender extends string, Opened extends { close(): unknown }, T>(
    openers: Record<Contender, (directory: string) => Promise<Opened>>,
    work: (opened: Record<Contender, Opened>, directories: Record<Contender, string>) => Promise<T>,
  ): Promise<T> {
    const opened = {} as Record<Contender, Opened>;
    const directories = {} as Record<Contender, string>;
    try {
      for (const name of Object.keys(openers) as Contender[]) {
        directories[name] = await this.directory();
        opened[name] = await openers[name](directories[name]);
      }
      return await work(opened, directories);
    } finally {
      for (const contender of Object.values<Opened>(opened)) await contender.close();
      for (const directory of Object.values<string>(directories)) await rm(directory, { recursive: true });
    }
  }

  /** Shows progress over work that is not a comparison, such as filling a store. */
  async step<T>(label: string, steps: number, work: (progress: Progress) => T | Promise<T>): Promise<T> {
    const progress = new Progress(label, steps);
    try {
      return await work(progress);
    } finally {
      progress.stop();
    }
  }

  /** Starts a table. Its columns are the keys of its rows' values; with no row it is left out. */
  table(spec: TableSpec): { row(label: string, values: Record<string, Value>, unit?: string): void } {
    const table: Table = { ...spec, rows: [] };
    this.tables.push(table);
    return { row: (label, values, unit) => void table.rows.push({ label, values, unit }) };
  }

  target(spec: TargetSpec): void {
    const { value, atLeast = -Infinity, atMost = Infinity } = spec;
    this.targets.push({ ...spec, met: value >= atLeast && value <= atMost });
  }
}

export function mapValues<Key extends string, From, To>(
  record: Record<Key, From>,
  change: (value: From, key: Key) => To,
): Record<Key, To> {
  const entries = Object.entries<From>(record).map(([key, value]) => [key, change(value, key as Key)]);
  return Object.fromEntries(entries);
}
