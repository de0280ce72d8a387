/** Opens a store in a new process, then leaves it idle. */

import { setTimeout as sleep } from 'node:timers/promises';
import { childTask } from '../harness/child.js';
import { loadBladefs } from '../stores/build.js';

export interface StartTask {
  directory: string;
  idleSeconds: number;
}

export interface StartReport {
  importMs: number;
  openMs: number;
  idlePercent: number;
  /** While it is open. */
  allocatedBytes: number;
}

/** Lets the compiler's background threads finish with the code of the start-up. */
const SETTLE_MS = 300;

async function idlePercentOver(seconds: number): Promise<number> {
  await sleep(SETTLE_MS);
  const before = process.cpuUsage();
  await sleep(seconds * 1000);
  const { user, system } = process.cpuUsage(before);
  return (100 * (user + system)) / (seconds * 1e6);
}

const { directory, idleSeconds } = childTask<StartTask>();
const startMs = performance.now();
const { open } = await loadBladefs();
const importedMs = performance.now();
const store = await open(directory);
const openMs = performance.now() - importedMs;
const idlePercent = idleSeconds > 0 ? await idlePercentOver(idleSeconds) : 0;
// Only now, since it shares modules with bladefs, whose import would otherwise find them loaded.
const allocatedBytes = (await import('../harness/host.js')).allocatedBytes(directory);
await store.close();
process.send!({ importMs: importedMs - startMs, openMs, idlePercent, allocatedBytes } satisfies StartReport);
