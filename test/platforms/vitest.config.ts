import { defineConfig } from 'vitest/config';
import base from '../package/vitest.config.js';

export default defineConfig({
  ...base,
  test: { ...base.test, include: ['test/platforms/*.check.ts'], testTimeout: 600_000, hookTimeout: 600_000 },
});
