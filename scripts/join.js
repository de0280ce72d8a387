/**
 * Joins the compiled modules into the few files in dist/joined that programs and worker threads load, in a third of the
 * time that the modules take. The package's entry points share chunks, so there is one copy of the library's state.
 */
import { rmSync } from 'node:fs';
import { build } from 'esbuild';
import { AS_COMMONJS, buildCommonJs } from './commonjs.js';

const common = { bundle: true, platform: 'node', packages: 'external', outdir: 'dist/joined', logLevel: 'warning' };
rmSync(common.outdir, { recursive: true, force: true });
await Promise.all([
  build({
    ...common,
    format: 'esm',
    splitting: true,
    entryPoints: {
      index: 'dist/index.js',
      keyv: 'dist/adapters/keyv.js',
      unstorage: 'dist/adapters/unstorage.js',
      level: 'dist/adapters/level/index.js',
      vfs: 'dist/adapters/node-vfs/index.js',
    },
  }),
  build({ ...common, format: 'esm', entryPoints: ['dist/runtime/worker/worker.js'] }),
  // Built apart, so that what these threads leave out does not cut the entry points into more chunks.
  build({
    ...common,
    format: 'esm',
    splitting: true,
    chunkNames: 'serving-[name]-[hash]',
    entryPoints: ['dist/adapters/socket/gateway-thread.js', 'dist/adapters/socket/standby-thread.js'],
  }),
  // A thread that is ended while it imports a module can leave a descriptor open, so this one is CommonJS.
  build({
    ...common,
    ...AS_COMMONJS,
    outExtension: { '.js': '.cjs' },
    entryPoints: ['dist/runtime/worker/sync-thread.js'],
  }),
  buildCommonJs(common),
]);
