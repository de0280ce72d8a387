/** The instant at which a backup stops every worker. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { expect, test } from 'vitest';
import { wait } from '#dist/base/op.js';
import { Barrier } from '#dist/runtime/ipc/barrier.js';
import { smallPartitions, temporaryStore } from '../../support.js';

const MODULE = new URL('../../../dist/runtime/ipc/barrier.js', import.meta.url).href;
const newMeeting = () => new Barrier(new Int32Array(new SharedArrayBuffer(4)));

async function attendElsewhere({ word }: Barrier): Promise<boolean> {
  const source = `const { workerData, parentPort } = require('node:worker_threads');
    import(workerData.MODULE).then(({ Barrier }) => parentPort.postMessage(new Barrier(workerData.word).attend(60_000)));`;
  return (await once(new Worker(source, { eval: true, workerData: { word, MODULE } }), 'message'))[0];
}

test('everyone goes on once all have come, and calling it off then changes nothing', async () => {
  const barrier = newMeeting();
  barrier.call(3);
  const others = [attendElsewhere(barrier), attendElsewhere(barrier)];
  expect(barrier.attend(60_000)).toBe(true);
  barrier.callOff();
  expect(await Promise.all(others)).toEqual([true, true]);
});

test('when one gives up, it is off for those who wait and those who come late', async () => {
  const barrier = newMeeting();
  barrier.call(3);
  const early = attendElsewhere(barrier);
  await expect.poll(() => Atomics.load(barrier.word, 0), { timeout: 20_000 }).toBe(2);
  expect([barrier.attend(1), await early, barrier.attend(60_000)]).toEqual([false, false, false]);
});

test('a partition changes nothing while it waits for another, and goes on if that one stays away', async () => {
  const { store, fsp } = await temporaryStore({ partitions: smallPartitions(['a', 'b']) });
  const { barrier } = store.owner.control;
  const summon = (partition: number, patienceMs: number) =>
    store.session.run(wait(store.session.transport.send(partition, 'beginBackup', { patienceMs })));
  barrier.call(2);
  expect(await summon(0, 1)).toBeUndefined();

  barrier.call(2);
  const first = summon(0, 60_000);
  await expect.poll(() => Atomics.load(barrier.word, 0), { timeout: 20_000 }).toBe(1);
  const writing = fsp.writeFile('/file', 'after the instant');
  expect(await Promise.race([first, writing, sleep(100, 'waiting')])).toBe('waiting');
  expect(await Promise.all([first, summon(1, 60_000)])).not.toContain(undefined);
  await writing;
});
