/** Stops a bundled copy of bladefs as it loads. Import it first, before anything that a bundle breaks less clearly. */
import { coded } from './errors.js';

// Somebody else's bundle has its own URL, or as CommonJS none at all.
if (!/\/dist\/(base\/unbundled|joined\/[\w-]+)\.js(\?|$)/.test(import.meta.url)) {
  throw coded(
    'ENOTSUP',
    'bladefs cannot be bundled: its worker threads and native calls load from their own files. Mark it as external ' +
      "(esbuild: --external:bladefs; Rollup and Vite: external: ['bladefs']; webpack: externals) and install it beside the bundle.",
  );
}
