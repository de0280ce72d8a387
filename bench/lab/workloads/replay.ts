/** The workload `replay`: makes the reads, writes and syncs of a recorded trace on one file, at the recorded times. */

import { resolve } from 'node:path';
import { described, number, suggest } from '#dist/api/options/shapes.js';
import { coded } from '#dist/base/errors.js';
import { GIB, MIB } from '#dist/base/units.js';
import type { IoEvent } from '#dist/protocol/io-trace.js';
import { expandHome } from '#dist/tools/data-file.js';
import { checkTrace } from '#dist/tools/trace-page.js';
import { readJson } from '../../harness/json-file.js';
import { valueAt, verify } from '../../harness/workload.js';
import { filePath, label } from '../fields.js';
import { DataFile } from './data-file.js';
import { defineWorkload } from './kind.js';

const REGION_BYTES = MIB;

/** Closes the gaps between the regions that the events touch, so that the file is no larger than it must be. */
function packed(events: IoEvent[]): { positions: number[]; regions: number } {
  const touched = new Map<string, Set<number>>();
  for (const { partition, offset = 0, bytes } of events.filter(({ kind }) => kind !== 'sync')) {
    const regions = touched.get(partition) ?? touched.set(partition, new Set()).get(partition)!;
    for (let at = Math.floor(offset / REGION_BYTES); at * REGION_BYTES < offset + Math.max(1, bytes); at++)
      regions.add(at);
  }
  const order = [...touched].flatMap(([partition, regions]) =>
    [...regions].sort((one, other) => one - other).map((region) => `${region} ${partition}`),
  );
  const places = new Map(order.map((region, place) => [region, place]));
  const positions = events.map(({ partition, offset = 0 }) => {
    const place = places.get(`${Math.floor(offset / REGION_BYTES)} ${partition}`) ?? 0;
    return place * REGION_BYTES + (offset % REGION_BYTES);
  });
  return { positions, regions: order.length };
}

export default defineWorkload({
  hasOwnTimes: true,
  fields: {
    trace: described("A file from bladefs trace --json, from the experiment file's folder.", filePath),
    stream: described('Replay only the stream of this name. Default: all.', label),
    speed: described('How many times faster than recorded. Default: 1.', number(0.001, 1000)),
  },
  required: ['trace'],
  async settle({ trace: given, stream, speed = 1 }, what, folder) {
    const path = resolve(folder, expandHome(given!));
    const trace = checkTrace(await readJson(path), path);
    const streams = [...new Set(trace.events.map((event) => event.stream))];
    if (stream !== undefined && !streams.includes(stream)) {
      throw coded('EINVAL', `${what}.stream is '${stream}', which is not in ${path}; ${suggest(stream, streams)}`);
    }
    const events = trace.events
      .filter((event) => event.kind !== 'request' && (stream === undefined || event.stream === stream))
      .sort((one, other) => one.queuedMs - other.queuedMs);
    if (events.length === 0) throw coded('EINVAL', `${path} has no read, write or sync for ${what} to replay`);
    const isWhole = (amount: number) => Number.isSafeInteger(amount) && amount >= 0;
    if (!events.every(({ bytes, offset = 0 }) => isWhole(bytes) && bytes <= GIB && isWhole(offset))) {
      throw coded('EINVAL', `${path} has an event whose bytes or offset cannot be those of a call to a device`);
    }
    const { positions, regions } = packed(events);
    const lapMs = Math.max(1, trace.durationMs, events.at(-1)!.queuedMs - events[0].queuedMs);
    const steps = events.map(({ kind, bytes, queuedMs }, index) => ({
      kind,
      bytes,
      position: positions[index],
      // The trace starts again when it ends.
      gapMs: (queuedMs - (index === 0 ? events.at(-1)!.queuedMs - lapMs : events[index - 1].queuedMs)) / speed,
    }));
    return { steps, regions, mostBytes: events.reduce((most, { bytes }) => Math.max(most, bytes), 1) };
  },
  demand: ({ steps, regions, mostBytes }) => ({
    diskBytes: regions * REGION_BYTES,
    memoryBytes: 2 * mostBytes + 200 * steps.length,
  }),
  async open({ steps, regions, mostBytes }, site) {
    const file = await DataFile.create(site, regions, REGION_BYTES);
    // What is read is not looked at, so concurrent calls may share this.
    const buffer = Buffer.alloc(mostBytes);
    valueAt(0, mostBytes);
    let next = 0;
    return {
      call() {
        const { kind, bytes, position } = steps[next++ % steps.length];
        return file.use(async (handle) => {
          if (kind === 'sync') return handle.datasync();
          if (kind === 'write') return (await handle.write(valueAt(next, bytes), 0, bytes, position)).bytesWritten;
          verify((await handle.read(buffer, 0, bytes, position)).bytesRead === bytes, 'a read came short');
          return bytes;
        });
      },
      gapsMs() {
        let scheduled = 0;
        next = 0;
        return () => (scheduled++ === 0 ? 0 : steps[(scheduled - 1) % steps.length].gapMs);
      },
      close: () => file.close(),
    };
  },
});
