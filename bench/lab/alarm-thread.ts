/** The sleeping thread of a `PreciseTimer`. Its first message says that it is ready, and each later one is an alarm. */

import { parentPort, workerData } from 'node:worker_threads';
import { realClock } from '#dist/base/clock.js';
import type { AlarmMemory } from './timer.js';

const { isSet, atMs } = workerData as AlarmMemory;

for (;;) {
  parentPort!.postMessage(0);
  while (Atomics.exchange(isSet, 0, 0) === 0) Atomics.wait(isSet, 0, 0);
  realClock.sleepUntil(atMs[0]);
}
