/** The instant at which a backup stops every worker. */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { expect, test } from 'vitest';
import { Meeting } from '#dist/runtime/meeting.js';

const MODULE = new URL('../../dist/runtime/meeting.js', import.meta.url).href;
const newMeeting = () => new Meeting(new Int32Array(new SharedArrayBuffer(4)));

async function attendElsewhere({ word }: Meeting): Promise<boolean> {
  const source = `const { workerData, parentPort } = require('node:worker_threads');
    import(workerData.MODULE).then(({ Meeting }) => parentPort.postMessage(new Meeting(workerData.word).attend(60_000)));`;
  return (await once(new Worker(source, { eval: true, workerData: { word, MODULE } }), 'message'))[0];
}

test('everyone goes on once all have come, and calling it off then changes nothing', async () => {
  const meeting = newMeeting();
  meeting.call(3);
  const others = [attendElsewhere(meeting), attendElsewhere(meeting)];
  expect(meeting.attend(60_000)).toBe(true);
  meeting.callOff();
  expect(await Promise.all(others)).toEqual([true, true]);
});

test('when one gives up, it is off for those who wait and those who come late', async () => {
  const meeting = newMeeting();
  meeting.call(3);
  const early = attendElsewhere(meeting);
  await expect.poll(() => Atomics.load(meeting.word, 0), { timeout: 20_000 }).toBe(2);
  expect([meeting.attend(1), await early, meeting.attend(60_000)]).toEqual([false, false, false]);
});
