/** The placement experiment: a generated tree fills three tiers, with and without QoS; then the targets change. */
import type { Qos, QosReport, Store } from 'bladefs';
import { z } from 'zod';
import { checkQos } from '#dist/api/options/options.js';
import { BLOCK_BYTES } from '#dist/base/limits.js';
import { MIB } from '#dist/base/units.js';
import { defineBenchmark, mapValues, type Run } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { drive, secondsOf, valueAt, verify } from '../harness/workload.js';
import { open } from '../stores/build.js';
import { bestMatched } from './best.js';
import { blocksOf, generateTree, type Tree, type TreeDirectory } from './tree.js';

const scenarioSchema = z.strictObject({
  seed: z.number().int(),
  scale: positive,
  fills: z.array(positive.max(0.99)),
  callers: count,
  maxFile: size,
  tiers: z.record(
    z.string(),
    z.strictObject({
      capacity: size,
      delivers: z.record(z.string(), z.union([z.enum(['low', 'medium', 'high']), z.number()])),
    }),
  ),
});
type Scenario = z.infer<typeof scenarioSchema>;

/** Franciosi and Knottenbelt's figures for their kernel file system at 96% full, in per cent. */
const PUBLISHED = {
  fill: 0.96,
  plain: { matched: 36.1, under: 27.7 },
  qos: { matched: 81.7, under: 6.1 },
  speed: 0.37,
};
/** Up to here the target is the best layout exactly, which whole files can reach only if no tier overflows. */
const ROOMY_FILL = 0.5;
/** Each change of targets is synced, and these share their syncs. */
const SETTERS = 64;

const percent = (share: number): number => share * 100;

function sharesOf({ matched, attributes }: QosReport): { matched: number; under: number } {
  const all = Object.values(attributes);
  const under = all.reduce((sum, one) => sum + (one.under + one.veryUnder) * one.blocks, 0);
  return { matched: percent(matched), under: percent(under / all.reduce((sum, one) => sum + one.blocks, 0)) };
}

function openTiers(dir: string, { tiers, scale }: Scenario): Promise<Store> {
  return open(dir, {
    tiers: mapValues(tiers, ({ delivers }) => delivers),
    partitions: Object.entries(tiers).map(([name, { capacity }]) => ({ name, capacity: Math.round(capacity * scale) })),
    migration: 'manual',
  });
}

class Experiment {
  readonly #scenario: Scenario;
  readonly #tree: Tree;
  readonly #spaceBytes: number[];
  readonly #levels: Qos[];

  constructor(scenario: Scenario, spaceBytes: number[], fill: number) {
    const totalBytes = spaceBytes.reduce((sum, bytes) => sum + bytes) * fill;
    this.#scenario = scenario;
    this.#spaceBytes = spaceBytes;
    this.#tree = generateTree(scenario.seed, totalBytes, scenario.maxFile * scenario.scale);
    this.#levels = Object.values(scenario.tiers).map(({ delivers }) => delivers);
  }

  /** Directories take the tiers' levels in rotation; a change of targets advances every one by a tier. */
  #targetOf(directory: TreeDirectory, shift: number): Qos {
    return this.#levels[(directory.index + shift) % this.#levels.length];
  }

  best(shift: number): number {
    const demands = this.#levels.map((levels) => {
      const files = this.#tree.files.filter(({ directory }) => this.#targetOf(directory, shift) === levels);
      return { wants: checkQos(levels), blocks: files.reduce((sum, { sizeBytes }) => sum + blocksOf(sizeBytes), 0) };
    });
    const spaces = this.#levels.map((levels, index) => ({
      delivers: checkQos(levels),
      blocks: Math.floor(this.#spaceBytes[index] / BLOCK_BYTES),
    }));
    return percent(bestMatched(demands, spaces));
  }

  /** In MiB/s, until everything is synced. The callers make each directory when they first need it. */
  async #fill(store: Store, withQos: boolean): Promise<number> {
    const { directories, files } = this.#tree;
    const { callers } = this.#scenario;
    const fs = store.fs.promises;
    const made: Promise<unknown>[] = [];
    const make = (directory: TreeDirectory): Promise<unknown> => {
      made[directory.index] ??= Promise.resolve(directory.parent && make(directory.parent)).then(() =>
        fs.mkdir(directory.path, { qos: withQos ? this.#targetOf(directory, 0) : undefined }),
      );
      return made[directory.index];
    };
    const seconds = await secondsOf(async () => {
      await drive({ callers, count: files.length }, async (index) => {
        await make(files[index].directory);
        await fs.writeFile(files[index].path, valueAt(index, files[index].sizeBytes));
      });
      await drive({ callers, count: directories.length }, (index) => make(directories[index]));
      await store.sync();
    });
    return files.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0) / MIB / seconds;
  }

  async #setTargets(store: Store, shift: number): Promise<void> {
    const { directories, files } = this.#tree;
    const all = [...directories.map((directory) => ({ path: directory.path, directory })), ...files];
    await drive({ callers: SETTERS, count: all.length }, (index) =>
      store.qos.set(all[index].path, this.#targetOf(all[index].directory, shift)),
    );
  }

  async #verify(store: Store): Promise<void> {
    for (const [index, { path, sizeBytes }] of this.#tree.files.entries()) {
      verify(valueAt(index, sizeBytes).equals(await store.fs.promises.readFile(path)), `the content of ${path}`);
    }
  }

  /** Without QoS the targets are set only afterwards, to score the layout. */
  async trial(dir: string, withQos: boolean) {
    const store = await openTiers(dir, this.#scenario);
    try {
      const speed = await this.#fill(store, withQos);
      if (!withQos) await this.#setTargets(store, 0);
      const filled = sharesOf(await store.qos.report());
      let [changed, migrated, migrationSpeed] = [filled, filled, 0];
      if (withQos) {
        await this.#setTargets(store, 1);
        changed = sharesOf(await store.qos.report());
        let bytes = 0;
        const seconds = await secondsOf(async () => ({ bytes } = await store.qos.migrate()));
        [migrated, migrationSpeed] = [sharesOf(await store.qos.report()), bytes / MIB / seconds];
      }
      await this.#verify(store);
      return {
        speed,
        migrationSpeed,
        ...filled,
        changedMatched: changed.matched,
        changedUnder: changed.under,
        migratedMatched: migrated.matched,
        migratedUnder: migrated.under,
      };
    } finally {
      await store.close();
    }
  }
}

/** What each empty partition has for data, once its journal and reserve are taken off. */
async function freeBytesOf(scenario: Scenario, run: Run): Promise<number[]> {
  const store = await openTiers(await run.directory(), scenario);
  const { partitions } = await store.stats();
  await store.close();
  return partitions.map(({ space }) => space!.freeBytes);
}

export default defineBenchmark({
  title: 'Placement',
  summary: 'How well data lands on the tiers that it asks for, before and after a migration',
  scenario: scenarioSchema,
  async run(scenario, run) {
    const layouts = run.table({
      title: 'Blocks × attributes',
      unit: '%',
      rowHeading: 'layout',
      note: 'The best possible layout may cut files into blocks. Published: Franciosi and Knottenbelt, on another tree.',
    });
    const speeds = run.table({
      title: 'Speed of filling, and of migration',
      unit: 'MiB/s',
      rowHeading: 'full',
      columnUnits: { ratio: '×', 'published ratio': '×' },
    });
    const spaceBytes = await freeBytesOf(scenario, run);
    for (const fill of scenario.fills) {
      const label = `${Math.round(percent(fill))}%`;
      if (!run.wants(`fill/${Math.round(percent(fill))}`)) continue;
      const experiment = new Experiment(scenario, spaceBytes, fill);
      const { plain, qos } = await run.compareMany(`${label} full`, {
        plain: (dir) => experiment.trial(dir, false),
        qos: (dir) => experiment.trial(dir, true),
      });
      const [best, bestAfter] = [experiment.best(0), experiment.best(1)];
      const isPublished = fill === PUBLISHED.fill;
      const published = ({ matched, under }: typeof PUBLISHED.qos) =>
        isPublished && { 'published matched': matched, 'published under': under };
      layouts.row(`${label}, without QoS`, {
        matched: plain.matched,
        'best possible': best,
        under: plain.under,
        ...published(PUBLISHED.plain),
      });
      layouts.row(`${label}, with QoS`, {
        matched: qos.matched,
        'best possible': best,
        under: qos.under,
        ...published(PUBLISHED.qos),
      });
      layouts.row(`${label}, targets changed`, {
        matched: qos.changedMatched,
        'best possible': bestAfter,
        under: qos.changedUnder,
      });
      layouts.row(`${label}, then migrated`, {
        matched: qos.migratedMatched,
        'best possible': bestAfter,
        under: qos.migratedUnder,
      });

      const ratio = qos.speed.median / plain.speed.median;
      speeds.row(label, {
        'without QoS': plain.speed,
        'with QoS': qos.speed,
        ratio,
        ...(isPublished && { 'published ratio': PUBLISHED.speed }),
        migration: qos.migrationSpeed,
      });

      const row = `${label} full, blocks matched`;
      run.headlines.push(
        { row, part: 'without QoS', value: plain.matched.median, unit: '%' },
        { row, part: 'with', value: qos.matched.median, unit: '%' },
      );
      const shortfall = (name: string, points: number, atMost: number) =>
        run.target({
          name: `${label} full, ${name}: short of the best`,
          row: `${label} full, short of the best layout`,
          part: name,
          value: Math.round(points * 100) / 100,
          unit: 'points',
          atMost,
        });
      if (fill <= ROOMY_FILL) shortfall('filled with QoS', best - qos.matched.median, 0);
      shortfall('migrated', bestAfter - qos.migratedMatched.median, fill <= ROOMY_FILL ? 0 : 2);
      run.target({
        name: `${label} full: filling with QoS against without`,
        row: 'filling with QoS, of without',
        part: `${label} full`,
        value: ratio,
        unit: '×',
        atLeast: 0.9,
      });
    }
  },
});
