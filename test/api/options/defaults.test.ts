import { open } from 'bladefs';
import { expect, test } from 'vitest';
import { readManifest, writeManifest } from '#dist/api/admin/manifest.js';
import { defaultPartitions, fitCaches } from '#dist/api/options/defaults.js';
import { checkOpenOptions } from '#dist/api/options/options.js';
import { planConfig } from '#dist/api/options/plan-config.js';
import { MIB, temporaryFolder, temporaryStore } from '../../support.ts';

test.each([
  [64, 65_536, 4],
  [2, 65_536, 2],
  [64, 512, 2],
  [64, 128, 1],
])('%i cores and %i MiB get %i partitions', (cores, memory, partitions) => {
  expect(defaultPartitions({ cores, memoryBytes: memory * MIB })).toBe(partitions);
});

test('only a cache whose size nobody chose shrinks, and only for as long as memory is short', () => {
  const folder = temporaryFolder();
  const partitions = [{ name: 'a' }, { name: 'b', cache: '64MiB' }, { name: 'c', cache: '1GiB' }, { name: 'd' }];
  const config = planConfig(folder, checkOpenOptions({ partitions }));
  const fitted = (memory) => fitCaches(config, { cores: 1, memoryBytes: memory * MIB });
  expect(fitted(256).partitions.map(({ cacheBytes }) => cacheBytes / MIB)).toEqual([8, 64, 1024, 8]);
  expect(fitted(8192)).toEqual(config);
  writeManifest(folder, fitted(256));
  expect(readManifest(folder).config).toEqual(config);
});

test('a cache of 4 GiB works, and a larger one is refused by name', async () => {
  const { store, fs } = await temporaryStore({ partitions: [{ name: 'a', cache: '4GiB' }] });
  fs.writeFileSync('/file', Buffer.alloc(100_000, 7));
  expect(fs.readFileSync('/file').equals(Buffer.alloc(100_000, 7))).toBe(true);
  expect((await store.stats()).partitions[0].cache.budgetBytes).toBe(4028 * MIB);
  await expect(open(temporaryFolder(), { partitions: [{ name: 'a', cache: '5GiB' }] })).rejects.toMatchObject({
    code: 'EINVAL',
    message: expect.stringMatching(/cache.*4 GiB/),
  });
});
