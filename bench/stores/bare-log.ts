/**
 * A ceiling for synced puts, and no store: a ring in shared memory, from which a thread checksums, appends and syncs.
 * It has no index, cache or recovery. Reading scans the file, and is there only to verify it.
 */

import { once } from 'node:events';
import { closeSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { crc32 } from 'node:zlib';
import { verify } from '../harness/workload.js';
import type { OpenKeyStore } from './key-store.js';

/** A slot, which is also a frame of the file: the length and the checksum of its records, then the records. */
export const FRAME_HEADER_BYTES = 8;
/** A record: the lengths of its key and value, then both. */
const RECORD_HEADER_BYTES = 8;
export const SLOTS = 8;
/** Indexes of the counters, a cache line apart: slots handed to the thread, and slots on disk. */
export const [PUBLISHED, SYNCED] = [0, 16];

export interface LogMemory {
  path: string;
  counters: Int32Array;
  ring: SharedArrayBuffer;
}

export function slotsOf(ring: SharedArrayBuffer): Buffer[] {
  const slotBytes = ring.byteLength / SLOTS;
  return Array.from({ length: SLOTS }, (_, slot) => Buffer.from(ring, slot * slotBytes, slotBytes));
}

function readAt(fd: number, position: number, lengthBytes: number): Buffer {
  const bytes = Buffer.allocUnsafe(lengthBytes);
  return bytes.subarray(0, readSync(fd, bytes, 0, lengthBytes, position));
}

/** Where each key's value lies in the file. */
function scan(fd: number): Map<string, [position: number, lengthBytes: number]> {
  const places = new Map<string, [number, number]>();
  for (let position = 0; ; ) {
    const header = readAt(fd, position, FRAME_HEADER_BYTES);
    if (header.length === 0) return places;
    position += FRAME_HEADER_BYTES;
    const records = readAt(fd, position, header.readUInt32LE(0));
    verify(crc32(records) === header.readUInt32LE(4), 'a frame of the bare log fails its checksum');
    for (let at = 0; at < records.length; ) {
      const valueStart = at + RECORD_HEADER_BYTES + records.readUInt32LE(at);
      const valueBytes = records.readUInt32LE(at + 4);
      places.set(records.toString('utf8', at + RECORD_HEADER_BYTES, valueStart), [position + valueStart, valueBytes]);
      at = valueStart + valueBytes;
    }
    position += records.length;
  }
}

export const openBareLog: OpenKeyStore = async (directory, { valueBytes }) => {
  const path = join(directory, 'log');
  const fd = openSync(path, 'a+');
  const counters = new Int32Array(new SharedArrayBuffer(128));
  const ring = new SharedArrayBuffer(SLOTS * (2 ** 20 + valueBytes));
  const slots = slotsOf(ring);
  const workerData: LogMemory = { path, counters, ring };
  const worker = new Worker(new URL('bare-log-thread.js', import.meta.url), { workerData });
  await once(worker, 'message');

  /** By slot: the promise that its puts share, and what resolves it. */
  const synced: Array<Promise<void>> = [];
  const resolvers: Array<() => void> = [];
  let published = 0;
  let answered = 0;
  /** Where the next record goes in the slot being filled, or 0 while there is none. */
  let end = 0;
  let places: ReturnType<typeof scan> | undefined;

  function publish(): void {
    slots[published % SLOTS].writeUInt32LE(end - FRAME_HEADER_BYTES, 0);
    end = 0;
    Atomics.store(counters, PUBLISHED, ++published);
    Atomics.notify(counters, PUBLISHED);
  }

  /** Runs at every turn of the event loop while an answer is due, which is sooner than a wake-up would come. */
  let polling = false;
  function poll(): void {
    if (end > 0) publish();
    for (const done = Atomics.load(counters, SYNCED); answered < done; answered++) resolvers[answered % SLOTS]();
    polling = answered < published;
    if (polling) setImmediate(poll);
  }

  function put(key: string, value: Buffer): Promise<void> {
    if (end + RECORD_HEADER_BYTES + 3 * key.length + value.length > slots[0].length) publish();
    const index = published % SLOTS;
    if (published - answered === SLOTS) return synced[index].then(() => put(key, value));
    if (end === 0) {
      end = FRAME_HEADER_BYTES;
      synced[index] = new Promise((resolve) => {
        resolvers[index] = resolve;
      });
    }
    const slot = slots[index];
    const keyBytes = slot.write(key, end + RECORD_HEADER_BYTES);
    slot.writeUInt32LE(keyBytes, end);
    slot.writeUInt32LE(value.length, end + 4);
    end += RECORD_HEADER_BYTES + keyBytes;
    // `set` copies into shared memory a word or a byte at a time; `fill` uses memcpy.
    slot.fill(value, end, end + value.length);
    end += value.length;
    if (!polling) setImmediate(poll);
    polling = true;
    return synced[index];
  }

  return {
    put,
    getSync(key) {
      places ??= scan(fd);
      const place = places.get(key);
      return place && readAt(fd, ...place);
    },
    async close() {
      await worker.terminate();
      closeSync(fd);
    },
  };
};
