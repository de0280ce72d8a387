import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: { include: ['*.check.ts'], testTimeout: 30_000, server: { deps: { external: [/\/dist\//] } } },
});
