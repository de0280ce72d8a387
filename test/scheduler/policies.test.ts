/** The scheduler's baselines, on a modelled hard disk in virtual time. */
import { expect, test } from 'vitest';
import { DISK_MODELS } from '#dist/device/model.js';
import { VirtualDisk } from '../../bench/streams/virtual-disk.js';
import { codeOfRejection, MIB, smallPartitions, temporaryStore } from '../support.ts';

function run(options, readers) {
  const disk = new VirtualDisk(DISK_MODELS.hdd, options);
  const all = readers.map(([io, spec], index) =>
    disk.addReader(io, { partition: index % (options.partitions ?? 1), ...spec }),
  );
  disk.warmUp(2000);
  disk.run(20_000);
  return all;
}

const meanMs = ({ latenciesMs }) => latenciesMs.reduce((sum, ms) => sum + ms) / latenciesMs.length;

test.each([1, 3])('fifo serves calls in turn, whatever their class, on %i partitions', (partitions) => {
  const classes = [{ class: 'realtime' }, { class: 'best-effort', weight: 8 }, { class: 'idle' }];
  const readers = classes.map((io) => [io, { callBytes: MIB }]);
  const [fair, fifo] = ['fair', 'fifo'].map((policy) => run({ policy, partitions }, readers).map(({ bytes }) => bytes));
  expect(fair[0]).toBeGreaterThan(10 * fair[2]);
  expect(Math.max(...fifo) / Math.min(...fifo)).toBeLessThan(1.02);
});

test('no-elevator keeps the deadlines of reserved streams, and spends longer seeking', () => {
  const io = { class: 'reserved', bytesPerSecond: MIB / 4, burstBytes: MIB / 4, deadlineMs: 1000 };
  const readers = Array.from({ length: 30 }, () => [io, { callBytes: MIB / 4, periodMs: 1000 }]);
  const [swept, unswept] = ['fair', 'no-elevator'].map((policy) => run({ policy }, readers).map(meanMs));
  expect(Math.max(...unswept)).toBeLessThan(1000);
  expect(Math.max(...unswept)).toBeGreaterThan(1.2 * Math.max(...swept));
});

test("a store with scheduler: 'fifo' lets an idle view's calls go before a realtime view's later ones", async () => {
  async function order(scheduler) {
    const model = { readBytesPerSecond: '1GiB', accessMs: 20 };
    const { store, fsp } = await temporaryStore({
      scheduler,
      partitions: smallPartitions(['a'], { model, cache: '1MiB' }),
    });
    await fsp.writeFile('/file', Buffer.alloc(16 * MIB), { flush: true });
    const views = [await store.view({ io: { class: 'idle' } }), await store.view({ io: { class: 'realtime' } })];
    const handles = await Promise.all(views.map((view) => view.fs.promises.open('/file')));
    const ended = [];
    const read = (view, place) =>
      handles[view].read(Buffer.alloc(4096), 0, 4096, (place + 1) * MIB).then(() => ended.push(view));
    await Promise.all([0, 0, 0, 0, 1, 1, 1, 1].map(read));
    return ended.join('');
  }
  expect(await order('fifo')).toBe('00001111');
  expect(await order('fair')).toMatch(/0$/);
  expect(await codeOfRejection(temporaryStore({ scheduler: 'lifo' }))).toBe('EINVAL');
});
