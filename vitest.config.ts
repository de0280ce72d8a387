import { defineConfig } from 'vitest/config';

export default defineConfig({
  resolve: { alias: [{ find: /^bladefs$/, replacement: `${import.meta.dirname}/dist/index.js` }] },
  test: {
    include: ['test/**/*.test.ts'],
    env: { BLADEFS_CHECK_EVERYTHING: '1' },
    pool: 'forks',
    // One more than the cores that CI has, since tests also wait for the disk.
    maxWorkers: 3,
    testTimeout: 120_000,
    hookTimeout: 60_000,
    // Worker threads load compiled files, so tests load the same ones, untransformed.
    server: { deps: { external: [/\/dist\//] } },
  },
});
