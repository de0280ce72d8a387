/** The two tenants of the isolation experiment, and a thread for the busy one. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { mean, percentile } from '../harness/figures.js';
import { drive, keyAt, valueAt, verify } from '../harness/workload.js';
import type { KeyStore } from '../stores/key-store.js';
import type { PeerName } from '../stores/peers.js';

export interface QuietLoad {
  value: number;
  pauseMs: number;
  keys: number;
}

export interface BulkLoad {
  value: number;
  writers: number;
  keys: number;
}

export interface QuietStore {
  put: KeyStore['put'];
  get(key: string): Promise<Buffer | undefined> | Buffer | undefined;
}

/** A synced put and a get of it, then a pause, over and over. Gives the time of each pair. */
export async function runQuiet(store: QuietStore, load: QuietLoad, seconds: number) {
  const latenciesMs: number[] = [];
  const endMs = performance.now() + seconds * 1000;
  for (let index = 0; performance.now() < endMs; index++) {
    const [key, value] = [keyAt(index % load.keys), valueAt(index, load.value)];
    const startMs = performance.now();
    await store.put(key, value);
    const found = await store.get(key);
    latenciesMs.push(performance.now() - startMs);
    verify(found?.equals(value), 'the quiet tenant read back what it put');
    if (load.pauseMs > 0) await sleep(load.pauseMs);
  }
  return { meanMs: mean(latenciesMs), p99Ms: percentile(latenciesMs, 0.99) };
}

export interface Writers {
  /** Writes for that long, and gives the bytes written. Each run goes on with the keys where the last one stopped. */
  run(seconds: number): Promise<number>;
  /** Reads the last value back, if there is one, and closes. */
  close(): Promise<unknown>;
}

export function writersOn(store: QuietStore & Pick<KeyStore, 'settle' | 'close'>, load: BulkLoad): Writers {
  let serial = 0;
  const keyOf = (put: number) => keyAt(put % load.keys);
  // The first call makes the noise that all values are cut from.
  valueAt(0, load.value);
  return {
    async run(seconds) {
      const put = () => store.put(keyOf(serial), valueAt(serial++, load.value));
      const puts = await drive({ callers: load.writers, seconds }, put);
      await store.settle?.();
      return puts * load.value;
    },
    async close() {
      const last = serial - 1;
      verify(last < 0 || (await store.get(keyOf(last)))?.equals(valueAt(last, load.value)), "the writers' last value");
      await store.close();
    },
  };
}

export type WritersTask = { load: BulkLoad } & (
  | { peer: PeerName; directory: string; cacheBytes: number }
  | { shared: unknown; bucket: string }
);

export async function writersOnThread(task: WritersTask): Promise<Writers> {
  const worker = new Worker(new URL('./writers-thread.js', import.meta.url), { workerData: task });
  await once(worker, 'message');
  return {
    async run(seconds) {
      worker.postMessage(seconds);
      return (await once(worker, 'message'))[0];
    },
    close() {
      worker.postMessage('close');
      return once(worker, 'exit');
    },
  };
}
