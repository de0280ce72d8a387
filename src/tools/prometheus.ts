/** `bladefs/prometheus`: what `stats()` gives, in Prometheus's text format. */
import { checkKeys, mustBe } from '../api/options/shapes.js';
import {
  metricNameOf,
  type PartitionState,
  type PartitionStats,
  type StoreStats,
  type StreamStats,
} from '../protocol/stats.js';
import { isTenantStream } from '../scheduler/memory.js';

/** The `Content-Type` to answer a scrape with. */
export const CONTENT_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

export interface PrometheusOptions {
  /** Added to every sample, to tell several stores apart. */
  labels?: Record<string, string>;
}

type Labels = Record<string, string | number>;

/** A name that ends in `_total` is a counter, and any other a gauge. No value means no sample. */
type Metric<Source> = [name: string, help: string, value: (source: Source) => number | null | undefined];

const STATES: PartitionState[] = ['ready', 'full', 'fenced', 'corrupt', 'failed'];
const OWN_LABELS = ['partition', 'stream', 'class', 'state', 'le'];

const PARTITION_METRICS: Metric<PartitionStats>[] = [
  ['partition_restarts_total', "Times that the partition's worker died and was started again.", (p) => p.restarts],
  [
    'space_capacity_bytes',
    'The most that the partition may take, where it has a limit.',
    (p) => p.space?.capacityBytes,
  ],
  ['space_used_bytes', 'Space taken by data and index.', (p) => p.space?.usedBytes],
  ['space_snapshot_bytes', 'Space that only snapshots still have.', (p) => p.space?.snapshotBytes],
  ['space_free_bytes', "Space left, the host's included where there is no capacity.", (p) => p.space?.freeBytes],
  ['space_index_bytes', 'Space taken by the index.', (p) => p.space?.indexBytes],
  ['checksum_failures_total', 'Reads that failed because a block was damaged.', (p) => p.checksumFailures],
  [
    'mirror_copies_in_sync',
    'Copies that are up to date: two, if all is well.',
    (p) => p.mirror?.copies.filter(({ state }) => state === 'in-sync').length,
  ],
  ['mirror_healed_blocks_total', 'Blocks rewritten from the other copy.', (p) => p.mirror?.healedBlocks],
  ['cache_budget_bytes', 'Memory given to the cache.', (p) => p.cache?.budgetBytes],
  ['cache_used_bytes', 'Memory that holds cached blocks.', (p) => p.cache?.usedBytes],
  ['cache_dirty_bytes', 'Cached blocks that wait for a checkpoint.', (p) => p.cache?.dirtyBytes],
  ['cache_hits_total', 'Blocks of data found in the cache.', (p) => p.cache?.hits],
  ['cache_misses_total', 'Blocks of data read from the device.', (p) => p.cache?.misses],
  ['cache_caller_reads_total', "Reads answered on the caller's thread.", (p) => p.cache?.callerHits],
  ['cache_page_misses_total', 'Index pages read from the device.', (p) => p.cache?.pageMisses],
  ['cache_evictions_total', 'Blocks dropped from the cache to make room.', (p) => p.cache?.evictions],
  ['journal_size_bytes', "The size of the journal's ring.", (p) => p.journal?.sizeBytes],
  ['journal_used_bytes', 'The part of the ring that a recovery would replay.', (p) => p.journal?.usedBytes],
  ['journal_records_total', 'Records written to the journal.', (p) => p.journal?.records],
  ['journal_checkpoints_total', 'Checkpoints completed.', (p) => p.journal?.checkpoints],
  ['device_reads_total', 'Reads of the device.', (p) => p.device?.reads],
  ['device_writes_total', 'Writes to the device.', (p) => p.device?.writes],
  ['device_syncs_total', 'Syncs of the device.', (p) => p.device?.syncs],
  ['device_read_bytes_total', 'Bytes read from the device.', (p) => p.device?.readBytes],
  ['device_written_bytes_total', 'Bytes written to the device.', (p) => p.device?.writtenBytes],
];

const STREAM_METRICS: Metric<StreamStats>[] = [
  ['stream_requests_total', 'Requests answered by the partition.', (s) => s.requests],
  ['stream_errors_total', 'Requests answered with an error.', (s) => s.errors],
  ['stream_bytes_total', 'Bytes in requests and replies.', (s) => s.bytes],
  ['stream_deadline_misses_total', 'Requests of a reserved stream that finished late.', (s) => s.deadlineMisses],
];

function checkLabels(labels: unknown): Labels {
  if (typeof labels !== 'object' || labels === null) throw mustBe('options.labels', 'an object', labels);
  for (const [name, value] of Object.entries(labels)) {
    if (!/^(?!__)[A-Za-z_]\w*$/.test(name) || OWN_LABELS.includes(name)) {
      throw mustBe("a label's name", `letters, digits and '_', and none of ${OWN_LABELS.join(', ')}`, name);
    }
    if (typeof value !== 'string') throw mustBe(`options.labels.${name}`, 'a string', value);
  }
  return labels as Labels;
}

function sample(name: string, labels: Labels, value: number): string {
  const quoted = (text: string) => text.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n');
  const pairs = Object.entries(labels).map(([label, text]) => `${label}="${quoted(String(text))}"`);
  return `bladefs_${name}{${pairs.join(',')}} ${value}\n`;
}

function family(name: string, type: string, help: string, samples: string[]): string {
  if (samples.length === 0) return '';
  return `# HELP bladefs_${name} ${help}\n# TYPE bladefs_${name} ${type}\n${samples.join('')}`;
}

function families<Source>(metrics: Metric<Source>[], sources: Array<[Source, Labels]>): string[] {
  return metrics.map(([name, help, valueIn]) => {
    const samples = sources.flatMap(([source, labels]) => {
      const value = valueIn(source);
      return typeof value === 'number' ? sample(name, labels, value) : [];
    });
    return family(name, name.endsWith('_total') ? 'counter' : 'gauge', help, samples);
  });
}

function states(partitions: Array<[PartitionStats, Labels]>): string {
  const samples = partitions.flatMap(([partition, labels]) =>
    STATES.map((state) => sample('partition_state', { ...labels, state }, Number(partition.state === state))),
  );
  return family('partition_state', 'gauge', 'One for the state that the partition is in.', samples);
}

function latencies(streams: Array<[StreamStats, Labels]>): string {
  const name = 'request_duration_seconds';
  const samples = streams.flatMap(([{ latency }, labels]) => [
    // Milliseconds become seconds by way of the text `e-3`, since dividing by 1000 would put rounding noise in the
    // label.
    ...latency.buckets.map(({ upToMs, count }) =>
      sample(`${name}_bucket`, { ...labels, le: Number(`${upToMs}e-3`) }, count),
    ),
    sample(`${name}_bucket`, { ...labels, le: '+Inf' }, latency.count),
    sample(`${name}_sum`, labels, latency.sumMs / 1000),
    sample(`${name}_count`, labels, latency.count),
  ]);
  return family(name, 'histogram', "From a request's entering the ring to its reply.", samples);
}

/** The class is the later one's, and the percentiles, which are not exported, are too. */
function sumOf(earlier: StreamStats, later: StreamStats): StreamStats {
  const sum = { ...later, latency: { ...later.latency } };
  for (const field of ['requests', 'errors', 'bytes', 'deadlineMisses'] as const) sum[field] += earlier[field];
  for (const field of ['count', 'sumMs'] as const) sum.latency[field] += earlier.latency[field];
  sum.latency.buckets = later.latency.buckets.map(({ upToMs, count }, at) => ({
    upToMs,
    count: count + earlier.latency.buckets[at].count,
  }));
  return sum;
}

/** One series for each name. Streams that have closed stay in the sum, or closing a view would look like a reset. */
function byName({ streams, closedStreams = [] }: PartitionStats, labels: Labels): Array<[StreamStats, Labels]> {
  const series = new Map<string, [StreamStats, Labels]>();
  for (const stream of [...closedStreams, ...streams]) {
    const isTenant = isTenantStream(stream.stream);
    const name = isTenant ? stream.name : metricNameOf(stream.name);
    const earlier = series.get(`${isTenant} ${name}`)?.[0];
    // A label that the caller adds to every sample may be called `tenant` too, and then stands.
    const own = { ...labels, stream: name, ...(isTenant && { tenant: labels.tenant ?? name }), class: stream.io.class };
    series.set(`${isTenant} ${name}`, [earlier === undefined ? stream : sumOf(earlier, stream), own]);
  }
  return [...series.values()];
}

/** The page to answer a scrape with: `toPrometheus(await store.stats())`. */
export function toPrometheus(stats: StoreStats, options?: PrometheusOptions): string {
  if (!Array.isArray(stats?.partitions)) throw mustBe('stats', 'what `await store.stats()` gave', stats);
  checkKeys(options, ['labels'], 'options');
  const common = checkLabels(options?.labels ?? {});
  const partitions = stats.partitions.map((p): [PartitionStats, Labels] => [p, { ...common, partition: p.name }]);
  const streams = partitions.flatMap(([partition, labels]) => byName(partition, labels));
  return [
    states(partitions),
    ...families(PARTITION_METRICS, partitions),
    ...families(STREAM_METRICS, streams),
    latencies(streams),
  ].join('');
}
