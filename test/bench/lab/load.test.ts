/** The instrument's arithmetic, in virtual time, where every answer is known exactly. */
import { expect, test } from 'vitest';
import { seededRandom } from '../../../build/bench/harness/workload.js';
import { closedLoad, gapsAt, openLoad } from '../../../build/bench/lab/load.js';
import { Recorder } from '../../../build/bench/lab/recorder.js';
import { roundFiguresOf } from '../../../build/bench/lab/summary.js';
import { zipfRanks } from '../../../build/bench/lab/workloads/zipf.js';

/** `costOf(n)` is how long call n blocks its thread. */
async function measure(load, costOf, { seconds = 10, warmUpMs = 0, deadlineMs = undefined } = {}) {
  let [nowMs, calls, clockReadings] = [0, 0, 0];
  const timer = {
    nowMs() {
      clockReadings++;
      return nowMs;
    },
    async until(timeMs) {
      nowMs = Math.max(nowMs, timeMs);
    },
    isStopped: () => false,
  };
  const span = { fromMs: 0, toMs: warmUpMs + 1000 * seconds };
  const recorder = new Recorder({ ...span, fromMs: warmUpMs }, 10, deadlineMs);
  const call = () => {
    nowMs += costOf(calls++);
    return 100;
  };
  recorder.begin(span);
  await load({ call, span, timer, recorder });
  const recording = recorder.finish();
  return { ...recording, ...roundFiguresOf([recording]), clockReadings };
}

const closed = (drive) => closedLoad(drive, 1);
const openAt =
  (rate, arrivals = 'even') =>
  (drive) =>
    openLoad(drive, gapsAt(rate, arrivals, seededRandom(1)), 1);
const within = (percent, known) =>
  expect.toSatisfy((value) => Math.abs(value / known - 1) <= percent / 100, `${known}`);

test('closed load gives the rate and the latencies of its calls, without the warm-up', async () => {
  const figures = await measure(closed, (call) => (call < 5 ? 200 : call % 50 === 0 ? 51 : 1), { warmUpMs: 1000.5 });
  expect(figures).toMatchObject({
    callsPerSecond: within(1, 500),
    bytesPerSecond: within(1, 50_000),
    meanMs: within(1, 2),
    p50Ms: within(0.2, 1),
    p99Ms: within(0.2, 51),
    maxMs: 51,
  });
});

test('a few slow calls give their true rate, though they straddle both ends of the run', async () => {
  const { callsPerSecond } = await measure(closed, () => 300, { seconds: 1, warmUpMs: 100 });
  expect(callsPerSecond).toEqual(within(0.001, 1000 / 300));
});

test('a stall under open load is charged to every call that it held up', async () => {
  const stall = (call) => (call === 100 ? 1000 : 0.001);
  expect((await measure(closed, (call) => Math.max(10, stall(call)))).p99Ms).toBeLessThan(11);
  // 100 of 1,000 calls fall due in the stall, and wait from 1,000 ms down to 10.
  expect(await measure(openAt(100), stall, { deadlineMs: 505 })).toMatchObject({
    callsPerSecond: within(0.2, 100),
    meanMs: within(1, 50.5),
    p99Ms: within(1.5, 900),
    maxMs: within(0.1, 1000),
    late: 50,
    unserved: 0,
  });
});

test('under overload the calls that never began are counted, with their wait', async () => {
  const figures = await measure(openAt(100), () => 20);
  expect(figures).toMatchObject({ callsPerSecond: within(1, 50), meanMs: within(2, 2500), unserved: within(1, 500) });
  expect(figures.latency.count).toBe(1000);
});

test("Poisson arrivals at a server of fixed cost wait as queueing theory's M/D/1 says", async () => {
  const [costMs, load] = [10, 0.5];
  const { meanMs } = await measure(openAt(50, 'poisson'), () => costMs, { seconds: 1000 });
  expect(meanMs).toEqual(within(2, costMs * (1 + load / (2 * (1 - load)))));
});

test('very short calls are timed in batches, which keeps their mean, percentiles and stalls', async () => {
  const costOf = (call) => (call === 150_001 ? 5 : call % 10 === 0 ? 0.002 : 0.0005);
  const figures = await measure(closed, costOf, { seconds: 0.2 });
  expect(figures.clockReadings).toBeLessThan(figures.calls / 5);
  expect(figures).toMatchObject({
    calls: within(0.1, 195 / 0.00065),
    meanMs: within(0.1, 200 / (195 / 0.00065)),
    p50Ms: within(0.3, 0.0005),
    p99Ms: within(0.3, 0.002),
    maxMs: within(1, 5),
  });
});

test.each([closed, openAt(100)])(
  'a coded error is counted and is in no figure; any other ends the run',
  async (load) => {
    const failing = (error) => (call) => {
      if (call === 3) throw error;
      return 10;
    };
    const figures = await measure(load, failing(Object.assign(new Error('full'), { code: 'ENOSPC' })), {
      seconds: 0.1,
    });
    expect(figures).toMatchObject({ errors: { ENOSPC: 1 }, meanMs: within(0.1, 10) });
    await expect(measure(load, failing(new TypeError('a slip')))).rejects.toThrow('a slip');
    await expect(measure(load, failing(Object.assign(new Error('wrong'), { code: 'EVERIFY' })))).rejects.toThrow(
      'wrong',
    );
  },
);

test("keys are drawn by Zipf's law", () => {
  const [count, draws] = [1000, 200_000];
  const rank = zipfRanks(0.99, seededRandom(1));
  const ranks = Array.from({ length: draws }, () => rank(count));
  const weightBelow = (end) => Array.from({ length: end }, (_, index) => (index + 1) ** -0.99).reduce((a, b) => a + b);
  for (const end of [1, 2, 10, 100, count]) {
    expect(ranks.filter((each) => each < end).length / draws).toEqual(within(5, weightBelow(end) / weightBelow(count)));
  }
});
