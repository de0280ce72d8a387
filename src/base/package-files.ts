/** The files of this package that are loaded by path. They are as far from here as from dist/joined, which has a copy of this. */
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { coded } from './errors.js';
import { refuseUnfitHost } from './unbundled.js';

refuseUnfitHost();

// Tools that trace a program's files know this very form.
export const WORKER_FILE: URL = new URL('../joined/worker.js', import.meta.url);
export const SYNC_THREAD_FILE: URL = new URL('../joined/sync-thread.cjs', import.meta.url);
export const GATEWAY_THREAD_FILE: URL = new URL('../joined/gateway-thread.js', import.meta.url);
export const STANDBY_THREAD_FILE: URL = new URL('../joined/standby-thread.js', import.meta.url);
export const PACKAGE_FILE: URL = new URL('../../package.json', import.meta.url);

/** A deployment that has left one out fails here and by name, not later or in silence. */
export function requirePackageFiles(): void {
  const lost = [WORKER_FILE, SYNC_THREAD_FILE, GATEWAY_THREAD_FILE, STANDBY_THREAD_FILE].find(
    (url) => !existsSync(url),
  );
  if (lost === undefined) return;
  throw coded('ENOTSUP', `this copy of bladefs lacks its file ${fileURLToPath(lost)}; deploy the whole package`);
}
