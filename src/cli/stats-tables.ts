/** A store's counters as tables: totals since it was opened, or rates between two readings. */
import type { LatencyStats, PartitionStats, StoreStats, StreamStats } from '../protocol/stats.js';
import { counted, formatBytes, formatCount, formatMs, formatPercent, table } from './format.js';
import { shown } from './output.js';

/** An earlier reading, and how long before the present one it was taken. */
export interface Earlier {
  stats: StoreStats;
  seconds: number;
}

/** The bound of the bucket that holds the 99th percentile of the calls made between two readings. */
function p99Between(now: LatencyStats, before?: LatencyStats): string {
  const wanted = 0.99 * (now.count - (before?.count ?? 0));
  const bucket = now.buckets.find(({ count }, index) => count - (before?.buckets[index].count ?? 0) >= wanted);
  return bucket ? `<${formatMs(bucket.upToMs)}` : `>${formatMs(now.buckets.at(-1)!.upToMs)}`;
}

function growth<T>(now: T, before: T | undefined): (counter: (source: T) => number | undefined) => number {
  return (counter) => Math.max(0, (counter(now) ?? 0) - ((before && counter(before)) ?? 0));
}

function partitionRow(now: PartitionStats, before: PartitionStats | undefined, seconds: number): string[] {
  const { name, state, space, cache, journal } = now;
  if (!space || !cache || !journal) return [name, state, ...Array<string>(7).fill('-')];
  const grown = growth(now, before);
  const hits = grown((p) => p.cache?.hits);
  return [
    name,
    state,
    formatBytes(space.usedBytes),
    formatBytes(cache.usedBytes),
    formatPercent(hits / (hits + grown((p) => p.cache?.misses))),
    formatPercent(journal.usedBytes / journal.sizeBytes),
    formatBytes(grown((p) => p.device?.readBytes) / seconds),
    formatBytes(grown((p) => p.device?.writtenBytes) / seconds),
    formatCount(grown((p) => p.device?.syncs) / seconds),
  ];
}

function streamRow(partition: string, now: StreamStats, before: StreamStats | undefined, earlier?: Earlier): string[] {
  const grown = growth(now, before);
  const seconds = earlier?.seconds ?? 1;
  const calls = grown((s) => s.latency.count);
  const p99 = earlier ? p99Between(now.latency, before?.latency) : formatMs(now.latency.p99Ms);
  return [
    now.name,
    now.io.class,
    partition,
    formatCount(calls / seconds),
    formatBytes(grown((s) => s.bytes) / seconds),
    ...(calls > 0 ? [formatMs(grown((s) => s.latency.sumMs) / calls), p99] : ['-', '-']),
    formatCount(grown((s) => s.errors)),
    formatCount(grown((s) => s.deadlineMisses)),
  ];
}

function* troublesOf({ state, error, restarts, checksumFailures, mirror }: PartitionStats): Generator<string> {
  if (error) yield `${state}: ${error}`;
  if (restarts > 0) yield `its worker was restarted ${counted(restarts, 'time')}`;
  if (checksumFailures) yield `${counted(checksumFailures, 'read')} met damage; "bladefs check" names the files`;
  for (const { path, state, progress, reason } of mirror?.copies ?? []) {
    const detail = progress === undefined ? reason : formatPercent(progress);
    if (state !== 'in-sync') yield `the copy ${path} is ${state}${detail ? ` (${detail})` : ''}`;
  }
}

/** A line for each thing that an operator should know of. */
export function troubles({ partitions }: StoreStats): string[] {
  return partitions.flatMap((each) => [...troublesOf(each)].map((trouble) => `partition ${each.name}: ${trouble}`));
}

export function statsTables(stats: StoreStats, earlier?: Earlier): string {
  const per = earlier ? '/s' : '';
  const partitionRows: string[][] = [];
  const streamRows: string[][] = [];
  for (const now of stats.partitions) {
    // A worker that was restarted counts from zero again.
    const before = earlier?.stats.partitions.find(
      ({ name, restarts }) => name === now.name && restarts === now.restarts,
    );
    partitionRows.push(partitionRow(now, before, earlier?.seconds ?? 1));
    for (const stream of now.streams.filter(({ requests }) => requests > 0)) {
      const same = before?.streams.find((other) => other.stream === stream.stream);
      streamRows.push(streamRow(now.name, stream, same, earlier));
    }
  }
  streamRows.sort(([a], [b]) => a.localeCompare(b));
  const notes = [
    ...troubles(stats),
    ...stats.missingFeatures.map((feature) => `not available on this platform: ${feature}`),
  ];
  const traffic = [`>read${per}`, `>written${per}`, `>syncs${per}`];
  const service = [`>requests${per}`, `>bytes${per}`, '>mean', '>p99', '>errors', '>late'];
  return [
    table(['partition', 'state', '>used', '>cached', '>hits', '>journal', ...traffic], partitionRows),
    streamRows.length > 0 && table(['stream', 'class', 'partition', ...service], streamRows),
    notes.map(shown).join('\n'),
  ]
    .filter(Boolean)
    .join('\n\n');
}
