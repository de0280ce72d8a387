/** A store written by a release opens, whole, in every later one. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readManifest } from '#dist/api/admin/manifest.js';
import { decodeSuperblock } from '#dist/format/superblock.js';
import { temporaryStore } from '../support.ts';
import { bytesOf } from './contents.js';
import { unpackSample, verifySample } from './sample.ts';

test.each([1])('the sample of format %i opens read-only, recovers, takes writes and opens again', async (format) => {
  const folder = unpackSample(format);
  for (const { path } of readManifest(folder).config.partitions) {
    expect(decodeSuperblock(readFileSync(path).subarray(0, 4096), path).clean).toBe(0);
  }
  for (const options of [{ readOnly: true }, {}, {}]) {
    const { store } = await temporaryStore(options, folder);
    await verifySample(store);
    if (!options.readOnly) {
      const bucket = await store.bucket('journaled');
      const { version } = await bucket.head('size 1');
      expect((await bucket.put('size 1', bytesOf('journaled', 1), { metadata: { size: 1 } })).version).toBeGreaterThan(
        version,
      );
    }
    await store.close();
  }
});
