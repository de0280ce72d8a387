/** Measures what a partition spends on each byte apart from its disk: checksums, and copies through cache and rings. */

import { randomBytes } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { open } from '../../api/open.js';
import { performance } from '../../base/timers.js';
import { MIB } from '../../base/units.js';

const FILE_BYTES = 16 * MIB;
/** The first passes run code that is not compiled yet. */
const WARM_UP_PASSES = 4;
const PASSES = 5;

/** Reads a file of a throwaway store, which the host's cache holds and the partition's does not. */
export async function engineBytesPerSecond(): Promise<number> {
  const folder = await mkdtemp(join(tmpdir(), 'bladefs-profile-'));
  try {
    await using store = await open(folder, { partitions: [{ name: 'p', cache: 4 * MIB, journalSize: MIB }] });
    const bytes = randomBytes(FILE_BYTES);
    await store.fs.promises.writeFile('/file', bytes);
    const file = await store.fs.promises.open('/file');
    const passesMs: number[] = [];
    for (let pass = -WARM_UP_PASSES; pass < PASSES; pass++) {
      const startMs = performance.now();
      await file.read(bytes, 0, FILE_BYTES, 0);
      if (pass >= 0) passesMs.push(performance.now() - startMs);
    }
    return Math.round((1000 * FILE_BYTES) / passesMs.sort((a, b) => a - b)[PASSES >> 1]);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
