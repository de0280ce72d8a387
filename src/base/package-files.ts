/** The files of this package that are loaded by path. They are as far from here as from dist/joined, which has a copy of this. */

export const WORKER_FILE: URL = new URL('../joined/worker.js', import.meta.url);
export const SYNC_THREAD_FILE: URL = new URL('../joined/sync-thread.cjs', import.meta.url);
export const GATEWAY_THREAD_FILE: URL = new URL('../joined/gateway-thread.js', import.meta.url);
export const STANDBY_THREAD_FILE: URL = new URL('../joined/standby-thread.js', import.meta.url);
export const PACKAGE_FILE: URL = new URL('../../package.json', import.meta.url);
