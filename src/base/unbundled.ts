/**
 * Stops bladefs as it loads where it could only hang or fail obscurely: in a bundle, or on another runtime than Node.
 * Import it first, before anything that those break less clearly.
 */
import { coded } from './errors.js';

/** A module that the build may put ahead of this one calls this itself. */
export function refuseUnfitHost(): void {
  // Somebody else's bundle has its own URL, or as CommonJS none at all.
  if (!/\/dist\/(base\/unbundled|(joined|commonjs)\/[\w-]+)\.c?js(\?|$)/.test(import.meta.url)) {
    throw coded(
      'ENOTSUP',
      'bladefs cannot be bundled: its worker threads and native calls load from their own files. Mark it as external ' +
        "(esbuild: --external:bladefs; Rollup and Vite: external: ['bladefs']; webpack: externals; " +
        "Next.js: serverExternalPackages: ['bladefs']) and install it beside the bundle.",
    );
  }

  const otherRuntime = process.versions.bun ? 'Bun' : process.versions.deno ? 'Deno' : undefined;
  if (otherRuntime !== undefined) {
    const need = 'it needs parts of node:worker_threads that only Node has';
    throw coded('ENOTSUP', `bladefs does not run on ${otherRuntime}: ${need}. Run this program with Node.`);
  }
}

refuseUnfitHost();
