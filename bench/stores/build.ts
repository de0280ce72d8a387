/** Opens stores with the build of bladefs under test: this checkout's, unless `--build` names another. */

import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { OpenOptions, Shared, Store, View } from 'bladefs';
import { coded } from '#dist/base/errors.js';

/** Holds the URL of the other build's main module. Threads and child processes inherit it. */
export const BUILD_VARIABLE = 'BLADEFS_BENCH_BUILD';

export function mainModuleOf(path: string): string {
  const found = [resolve(path, 'dist/index.js'), resolve(path, 'index.js'), resolve(path)].find(
    (file) => existsSync(file) && statSync(file).isFile(),
  );
  if (!found) throw coded('EINVAL', `there is no build of bladefs at "${path}"; name its folder or its dist/index.js`);
  return pathToFileURL(found).href;
}

/** Not before it is needed, so that a peer's process never loads it. */
export function loadBladefs(): Promise<typeof import('bladefs')> {
  return import(process.env[BUILD_VARIABLE] ?? 'bladefs');
}

export async function open(directory: string, options?: OpenOptions): Promise<Store> {
  return (await loadBladefs()).open(directory, options);
}

export async function connect(shared: Shared): Promise<View> {
  return (await loadBladefs()).connect(shared);
}
