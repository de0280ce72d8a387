/** In a contender's own process: reads of random keys from a store that has just been filled. */

import type { OpenSubject } from '../harness/subject.js';
import { drive, keyAt, seededRandom, valueAt, verify } from '../harness/workload.js';
import { type KeyStore, read } from '../stores/key-store.js';
import { type Contender, fill, openContender, verifyValues } from './contenders.js';

export interface GetTask {
  contender: Contender;
  /** `get` is awaited, and falls back on `getSync` where a store has nothing else. */
  call: 'get' | 'getSync' | 'getInto';
  keys: number;
  callers: number;
  coldSeconds: number;
  warmUpSeconds: number;
  seconds: number;
}

/** A lone caller's gets between two looks at the clock, which costs a good part of a cached get. */
const BURST = 64;

/** Makes `gets` calls. Each result's length and last byte are checked, which is cheap enough for the timed loop. */
function burstOf(store: KeyStore, task: GetTask, gets: number): () => unknown {
  const { valueBytes } = task.contender;
  const keys = Array.from({ length: task.keys }, (_, index) => keyAt(index));
  const lastBytes = Uint8Array.from(keys, (_, index) => valueAt(index, valueBytes)[valueBytes - 1]);
  const random = seededRandom(1);
  const pick = () => Math.floor(random() * keys.length);
  const check = (index: number, value: Buffer | undefined, length = value?.length) =>
    verify(length === valueBytes && value![valueBytes - 1] === lastBytes[index], 'a get gave another value');
  const buffer = Buffer.alloc(valueBytes);
  return {
    getSync() {
      for (let done = 0; done < gets; done++) {
        const index = pick();
        check(index, store.getSync(keys[index]));
      }
    },
    async get() {
      for (let done = 0; done < gets; done++) {
        const index = pick();
        check(index, await read(store, keys[index]));
      }
    },
    async getInto() {
      for (let done = 0; done < gets; done++) {
        const index = pick();
        check(index, buffer, (await store.getInto!(keys[index], buffer))?.bytesRead ?? 0);
      }
    },
  }[task.call];
}

/** Every byte of every value, through the call that was timed. */
async function verifyThrough(call: GetTask['call'], store: KeyStore, keys: number, sizeBytes: number): Promise<void> {
  if (call === 'getSync') return verifyValues(store, keys, sizeBytes);
  const buffer = Buffer.alloc(sizeBytes);
  for (let index = 0; index < keys; index++) {
    const key = keyAt(index);
    const value = call === 'get' ? await read(store, key) : (await store.getInto!(key, buffer)) && buffer;
    verify(value?.equals(valueAt(index, sizeBytes)), `${call} gave other bytes for ${key}`);
  }
}

const open: OpenSubject<GetTask> = async (directory, task) => {
  const { contender, call, keys, callers } = task;
  const store = await openContender(directory, contender);
  if (call === 'getInto' && !store.getInto) return void (await store.close());
  await fill(store, 0, keys, contender.valueBytes);
  await store.settle?.();
  const gets = callers === 1 ? BURST : 1;
  const burst = burstOf(store, task, gets);

  async function rateOver(seconds: number) {
    const startMs = performance.now();
    const bursts = await drive({ callers, seconds }, burst);
    return { rate: (1000 * bursts * gets) / (performance.now() - startMs) };
  }

  return {
    cold: () => rateOver(task.coldSeconds),
    warmUp: () => rateOver(task.warmUpSeconds),
    warm: () => rateOver(task.seconds),
    async finish() {
      await verifyThrough(call, store, keys, contender.valueBytes);
      await store.close();
    },
  };
};

export default open;
