/** The commands that show how a store is doing: df and stats. */

import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import { dateMs, performance } from '../../base/timers.js';
import type { StoreStats } from '../../protocol/stats.js';
import { command, durationMs, ExitCode, interruption, usageError, wholeNumber } from '../command.js';
import { formatBytes, formatPercent, formatTime, table } from '../format.js';
import { print, printJson, toJson, warn, write } from '../output.js';
import { type Earlier, statsTables, troubles } from '../stats-tables.js';
import { withServedStore, withStore } from '../store.js';

const CLEAR_SCREEN = '\x1b[H\x1b[2J';

interface StatsFlags {
  watch?: boolean;
  interval?: number;
  count?: number;
  prometheus?: boolean;
  json?: boolean;
}

async function df(dir: string, flags: { json?: boolean }): Promise<void> {
  const [stats, whole] = await withStore(dir, 'read', (store) =>
    Promise.all([store.stats(), store.fs.promises.statfs('/').catch(() => undefined)]),
  );
  const partitions = stats.partitions.map(({ name, state, error, space }) => {
    const { capacityBytes, usedBytes, snapshotBytes, freeBytes } = space ?? {};
    return { name, state, error, capacityBytes, usedBytes, snapshotBytes, freeBytes };
  });
  const sum = (field: 'capacityBytes' | 'usedBytes' | 'snapshotBytes') =>
    partitions.reduce((all, each) => all + (each[field] ?? 0), 0);
  const total = {
    capacityBytes: partitions.every(({ capacityBytes }) => capacityBytes) ? sum('capacityBytes') : null,
    usedBytes: sum('usedBytes'),
    snapshotBytes: sum('snapshotBytes'),
    // Not the sum: partitions without a capacity share their host's free space.
    freeBytes: whole && whole.bavail * whole.bsize,
  };
  if (flags.json) await printJson({ partitions, total });
  else {
    const hasSnapshots = total.snapshotBytes > 0;
    const taken = (each: { usedBytes?: number; snapshotBytes?: number }) =>
      Number(each.usedBytes) + Number(each.snapshotBytes);
    const rows = [...partitions, { name: 'total', state: '', ...total }].map((each) => [
      each.name,
      ...[each.capacityBytes, each.usedBytes, ...(hasSnapshots ? [each.snapshotBytes] : []), each.freeBytes].map((n) =>
        typeof n === 'number' ? formatBytes(n) : '-',
      ),
      formatPercent(taken(each) / (taken(each) + Number(each.freeBytes))),
      each.state,
    ]);
    await print(
      table(
        ['partition', '>capacity', '>used', ...(hasSnapshots ? ['>snapshots'] : []), '>free', '>use', 'state'],
        rows,
      ),
    );
  }
  for (const trouble of troubles(stats)) warn(trouble);
  if (partitions.some(({ error }) => error)) process.exitCode = ExitCode.failed;
}

async function watch(read: () => Promise<StoreStats>, { interval = 1000, count = Infinity, json }: StatsFlags) {
  const signal = interruption();
  let last: { stats: StoreStats; atMs: number } | undefined;
  for (let shown = 0; shown < count; shown++) {
    if (last) await sleep(Math.min(interval, 2 ** 31 - 1), undefined, { signal });
    const now = { stats: await read(), atMs: performance.now() };
    const earlier: Earlier | undefined = last && { stats: last.stats, seconds: (now.atMs - last.atMs) / 1000 };
    last = now;
    if (json) await print(toJson({ timeMs: dateMs(), ...now.stats }));
    else {
      const opening = process.stdout.isTTY && process.env.TERM !== 'dumb' ? CLEAR_SCREEN : shown > 0 ? '\n' : '';
      await print(`${opening}${formatTime(dateMs())}\n${statsTables(now.stats, earlier)}`);
    }
  }
}

async function stats(dir: string, flags: StatsFlags): Promise<void> {
  if (!flags.watch && (flags.interval ?? flags.count) !== undefined) {
    throw usageError('--interval and --count go with --watch');
  }
  if (flags.watch) return withServedStore(dir, (store) => watch(() => store.stats(), flags));
  const figures = await withStore(dir, 'read', (store) => store.stats());
  if (flags.prometheus) return write((await import('../../tools/prometheus.js')).toPrometheus(figures));
  return flags.json ? printJson(figures) : print(statsTables(figures));
}

export function register(program: Command): void {
  command(program, 'df <store>', {
    group: 'Stores',
    summary: "show each partition's used and free space",
    details: "A partition without a capacity grows into its host's free space. Fails if a partition is out of service.",
    examples: ['bladefs df ./data', 'bladefs df ./data --json'],
  })
    .helpOption('--help')
    .addOption(new Option('-h, --human-readable').hideHelp())
    .option('--json', 'print JSON, in bytes')
    .action(df);

  command(program, 'stats <store>', {
    group: 'Diagnosis',
    summary: 'show counters and latencies by partition and stream',
    details:
      'Counters run from when the store was opened, so they are of use on a served store. ' +
      'With --watch, each reading after the first shows the rates since the one before.',
    examples: [
      'bladefs stats ./data',
      'bladefs stats ./data --watch',
      'bladefs stats ./data --prometheus > bladefs.prom',
    ],
  })
    .option('-w, --watch', 'repeat until Ctrl-C')
    .option('--interval <time>', 'between readings (default: 1s)', durationMs)
    .option('--count <readings>', 'stop after this many', wholeNumber)
    .addOption(new Option('--prometheus', "print Prometheus's text format").conflicts(['json', 'watch']))
    .option('--json', 'print JSON; with --watch, one line a reading')
    .action(stats);
}
