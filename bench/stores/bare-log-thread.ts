/** The thread of the bare log: it appends every slot that is ready, with its checksum, and syncs once for them all. */

import { fdatasyncSync, openSync, writeSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { crc32 } from '@node-rs/crc32';
import { FRAME_HEADER_BYTES, type LogMemory, PUBLISHED, SLOTS, SYNCED, slotsOf } from './bare-log.js';

/** A caller that has just been answered is back within this, so the thread does not sleep yet. */
const POLL_MS = 0.1;

const { path, counters, ring } = workerData as LogMemory;
const slots = slotsOf(ring);
const fd = openSync(path, 'a');
parentPort!.postMessage('ready');

for (let written = 0; ; ) {
  const sleepAtMs = performance.now() + POLL_MS;
  while (Atomics.load(counters, PUBLISHED) === written) {
    if (performance.now() > sleepAtMs) Atomics.wait(counters, PUBLISHED, written);
  }
  for (; written < Atomics.load(counters, PUBLISHED); written++) {
    const slot = slots[written % SLOTS];
    const end = FRAME_HEADER_BYTES + slot.readUInt32LE(0);
    slot.writeUInt32LE(crc32(slot.subarray(FRAME_HEADER_BYTES, end)), 4);
    for (let done = 0; done < end; ) done += writeSync(fd, slot, done, end - done);
  }
  fdatasyncSync(fd);
  Atomics.store(counters, SYNCED, written);
}
