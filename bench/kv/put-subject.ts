/** In a contender's own process: synced puts of new keys, in scattered order. */

import type { OpenSubject } from '../harness/subject.js';
import { drive, keyAt, secondsOf, valueAt } from '../harness/workload.js';
import { type Contender, fill, openContender, verifyValues } from './contenders.js';
import { RawFile } from './raw-device.js';

export interface PutTask {
  /** Absent for the raw device. */
  contender?: Contender;
  sizeBytes: number;
  callers: number;
  coldSeconds: number;
  /** The store holds at least this many keys before the rest of its warm-up. */
  fillKeys: number;
  warmUpSeconds: number;
  seconds: number;
  checkedKeys: number;
}

/** Large groups, which fill every store fastest. */
const FILL_CALLERS = 1024;

/** One sync for as many values as there are callers, which is the most that any store could gather. */
const openRawDevice: OpenSubject<PutTask> = async (directory, { sizeBytes, callers, ...task }) => {
  const file = new RawFile(directory);
  const values = Array.from({ length: callers }, (_, index) => valueAt(index, sizeBytes));
  async function rateOver(seconds: number) {
    const startMs = performance.now();
    const groups = await drive({ callers: 1, seconds }, () => file.append(values));
    return { rate: (1000 * groups * callers) / (performance.now() - startMs) };
  }
  return {
    cold: () => rateOver(task.coldSeconds),
    warmUp: () => rateOver(task.warmUpSeconds),
    warm: () => rateOver(task.seconds),
    finish: async () => file.close(),
  };
};

const open: OpenSubject<PutTask> = async (directory, task) => {
  const { contender, sizeBytes, callers } = task;
  if (!contender) return openRawDevice(directory, task);
  // The first call makes the noise that all values are cut from.
  valueAt(0, sizeBytes);
  const store = await openContender(directory, contender);
  let keys = 0;
  const putNext = () => store.put(keyAt(keys), valueAt(keys++, sizeBytes));

  async function rateOver(seconds: number) {
    const before = keys;
    const took = await secondsOf(async () => {
      await drive({ callers, seconds }, putNext);
      await store.settle?.();
    });
    return { rate: (keys - before) / took };
  }

  return {
    cold: () => rateOver(task.coldSeconds),
    async warmUp() {
      await fill(store, keys, task.fillKeys, sizeBytes, FILL_CALLERS);
      keys = Math.max(keys, task.fillKeys);
      await rateOver(task.warmUpSeconds);
    },
    warm: () => rateOver(task.seconds),
    async finish() {
      await store.close();
      const reopened = await openContender(directory, contender);
      verifyValues(reopened, keys, sizeBytes, task.checkedKeys);
      await reopened.close();
    },
  };
};

export default open;
