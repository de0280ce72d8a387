/** `trace`: has every partition record its requests and device calls, and gathers what they recorded. */
import { coded } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import type { PartitionConfig } from '../../base/settings.js';
import type { IoEvent, IoTrace } from '../../protocol/io-trace.js';
import { decodeTrace, MAX_TRACE_RECORDS, TraceKind, type TraceRecord } from '../../scheduler/trace.js';
import { askEach } from '../../vfs/each-partition.js';
import type { Session } from '../../vfs/session.js';
import { checkKeys, number } from '../options/shapes.js';

export interface TraceOptions {
  /** How many of the latest events each partition keeps, at 64 bytes each. Default: 100,000. */
  maxEvents?: number;
}

export interface TraceRecording {
  /** Ends the recording. Closing the store, or the view that began it, throws it away instead. */
  stop(): Promise<IoTrace>;
}

const KINDS: Record<TraceKind, IoEvent['kind']> = {
  [TraceKind.request]: 'request',
  [TraceKind.missedRequest]: 'request',
  [TraceKind.read]: 'read',
  [TraceKind.write]: 'write',
  [TraceKind.sync]: 'sync',
};

function eventOf(record: TraceRecord, partition: string, stream: string, originMs: number): IoEvent {
  const since = (timeMs: number): number => Math.round((timeMs - originMs) * 1000) / 1000;
  const kind = KINDS[record.kind];
  const [queuedMs, startMs, endMs] = [since(record.queuedMs), since(record.startMs), since(record.endMs)];
  const event: IoEvent = { kind, partition, stream, queuedMs, startMs, endMs, bytes: record.bytes };
  if (kind === 'read' || kind === 'write') event.offset = record.positionBytes;
  if (record.deadlineMs !== 0) event.deadlineMs = since(record.deadlineMs);
  if (record.kind === TraceKind.missedRequest) event.missed = true;
  return event;
}

function* gather(session: Session, partitions: PartitionConfig[], originMs: number): Op<IoTrace> {
  const { transport } = session;
  const summaries = yield* askEach(
    transport,
    'stopTrace',
    undefined,
    partitions.map(({ id }) => id),
  );
  const trace: IoTrace = { durationMs: 0, dropped: 0, events: [] };
  for (const [id, { endMs, dropped, length, streamNames }] of summaries) {
    const { name } = partitions.find((partition) => partition.id === id)!;
    const names = new Map(streamNames);
    trace.durationMs = Math.max(trace.durationMs, Math.ceil(endMs - originMs));
    trace.dropped += dropped;
    for (let skip = 0; skip < length; ) {
      const piece = (yield* askEach(transport, 'readTrace', { skip }, [id])).get(id);
      if (piece === undefined) break;
      const records = decodeTrace(piece);
      for (const record of records) trace.events.push(eventOf(record, name, names.get(record.stream)!, originMs));
      skip += records.length;
    }
  }
  trace.events.sort((a, b) => a.startMs - b.startMs);
  return trace;
}

export async function startTrace(parent: Session, options: TraceOptions = {}): Promise<TraceRecording> {
  checkKeys(options, ['maxEvents'], 'options');
  const records = number(1, MAX_TRACE_RECORDS, 'integer').check(options.maxEvents ?? 100_000, 'options.maxEvents');
  const session = await parent.run(parent.branch({ upkeep: true }));
  const { transport } = session;
  const { partitions } = transport.config;
  let originMs: number;
  try {
    originMs = Math.min(...(await session.run(askEach(transport, 'startTrace', { records }))).values());
  } catch (error) {
    await session.close();
    throw error;
  }
  let stopping: Promise<IoTrace> | undefined;
  return {
    stop(): Promise<IoTrace> {
      if (stopping === undefined && !session.isOpen)
        return Promise.reject(coded('ECLOSED', 'the trace was thrown away when its store or view closed'));
      stopping ??= session.run(gather(session, partitions, originMs)).finally(() => session.close());
      return stopping;
    },
  };
}
