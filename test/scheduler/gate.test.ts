import { describe, expect, it } from 'vitest';
import { VirtualClock } from '#dist/base/clock.js';
import { GatedDevice } from '#dist/scheduler/gated-device.js';
import { IoMemory } from '#dist/scheduler/memory.js';
import { Scheduler } from '#dist/scheduler/scheduler.js';
import { StreamTable } from '#dist/scheduler/streams.js';

const KIB = 1024;
const REALTIME = { class: 'realtime' };
const BEST_EFFORT = { class: 'best-effort', weight: 1 };

/** A disk on which a small slice is one piece of 256 KiB. */
const profile = {
  readBytesPerSecond: 400 << 20,
  writeBytesPerSecond: 400 << 20,
  accessMs: 0.05,
  syncMs: 0.25,
  seeks: false,
};

function rig() {
  const clock = new VirtualClock();
  const memory = new IoMemory();
  const table = new StreamTable(memory);
  const woken = [];
  const open = (io) => table.open({ io, owner: 1, disks: [] }, clock.nowMs());

  function partition(id, disk = 1) {
    const calls = [];
    const scheduler = new Scheduler({
      memory,
      partition: id,
      disk,
      profile,
      clock,
      wake: (other) => woken.push(other),
      pause: (untilMs) => clock.sleepUntil(untilMs),
    });
    const inner = {
      write: (source, at) => calls.push(`${source.length / KIB}@${at / KIB}`),
      sync: () => calls.push('sync'),
    };
    const device = new GatedDevice(inner, scheduler, clock);

    /** A queue of writes of these sizes. */
    function queue(stream, ...sizes) {
      const added = { stream, sizes, hasRequest: () => sizes.length > 0, issuedMs: () => 0 };
      scheduler.add(added);
      return added;
    }

    /** Serves a turn without ending it, and gives the queues that it served. */
    function serve() {
      const served = [];
      for (let next = scheduler.next(); next; next = scheduler.next()) {
        const bytes = next.sizes.shift();
        device.write(new Uint8Array(bytes), 0);
        scheduler.served(bytes, false);
        served.push(next);
      }
      return served;
    }

    function turn() {
      const served = serve();
      if (served.length > 0) device.sync();
      scheduler.endTurn();
      return served;
    }
    return { scheduler, inner, device, calls, queue, serve, turn };
  }
  return { clock, table, open, partition, woken };
}

const pieces = (count) => Array(count).fill(256 * KIB);

describe('the disk gate', () => {
  it('holds bulk work back while a realtime request is served elsewhere, and wakes it afterwards', () => {
    const { open, partition, woken } = rig();
    const [quiet, bulk] = [partition(0), partition(1)];
    quiet.queue(open(REALTIME), 4 * KIB);
    bulk.queue(open(BEST_EFFORT), ...pieces(1));
    quiet.serve();
    expect(bulk.turn()).toEqual([]);
    quiet.turn();
    quiet.turn();
    expect(woken).toEqual([1]);
    expect(bulk.turn()).toHaveLength(1);
  });

  it('does not tie partitions on different disks together, nor a stream to itself', () => {
    const { open, partition } = rig();
    const [first, second, elsewhere] = [partition(0), partition(1), partition(2, 3)];
    const realtime = open(REALTIME);
    first.queue(realtime, 4 * KIB);
    second.queue(realtime, ...pieces(8));
    elsewhere.queue(open(BEST_EFFORT), ...pieces(8));
    first.serve();
    expect([second.turn().length, elsewhere.turn().length]).toEqual([8, 8]);
  });

  it('is not blocked by a holder that has died', () => {
    const { open, partition, clock } = rig();
    const [dead, bulk] = [partition(0), partition(1)];
    dead.queue(open(REALTIME), 4 * KIB);
    dead.serve();
    bulk.queue(open(BEST_EFFORT), ...pieces(20));
    const startMs = clock.nowMs();
    for (let served = 0; served < 20; ) {
      const turn = bulk.turn().length;
      if (turn === 0) clock.sleepUntil(bulk.scheduler.retryAtMs);
      served += turn;
    }
    expect(clock.nowMs() - startMs).toBeLessThanOrEqual(bulk.scheduler.costs.claimTtlMs);
  });

  it("is freed at once by a dead holder's successor", () => {
    const { open, partition } = rig();
    const [dead, bulk] = [partition(0), partition(1)];
    dead.queue(open(REALTIME), 4 * KIB);
    dead.serve();
    bulk.queue(open(BEST_EFFORT), ...pieces(1));
    partition(0);
    expect(bulk.turn()).toHaveLength(1);
  });

  it('cuts turns and long writes while another stream is active, and stops when it has gone', () => {
    const { open, partition, clock } = rig();
    const [quiet, bulk] = [partition(0), partition(1)];
    quiet.queue(open(REALTIME), 4 * KIB);
    quiet.turn();
    quiet.turn();
    const writer = bulk.queue(open(BEST_EFFORT), ...pieces(9));
    expect(bulk.turn()).toHaveLength(1);
    bulk.calls.length = 0;
    bulk.device.write(new Uint8Array(600 * KIB), 0);
    bulk.device.sync();
    expect(bulk.calls).toEqual(['256@0', 'sync', '256@256', '88@512', 'sync']);

    clock.sleepUntil(clock.nowMs() + 1000);
    bulk.calls.length = 0;
    writer.sizes.push(4096 * KIB);
    expect(bulk.turn()).toHaveLength(9);
    expect(bulk.calls.slice(-3)).toEqual(['256@0', '4096@0', 'sync']);
  });

  it('reports a failed sync of its own from the next sync, and never retries it', () => {
    const { clock, open, partition } = rig();
    const [quiet, bulk] = [partition(0), partition(1)];
    quiet.queue(open(REALTIME), 4 * KIB);
    quiet.turn();
    quiet.turn();
    let syncs = 0;
    bulk.inner.sync = () => {
      if (syncs++ === 0) throw new Error('EIO');
    };
    bulk.device.write(new Uint8Array(1024 * KIB), 0);
    const maySyncBeside = ({ device }) => device.gate({ isReady: true }).isReady;
    // By then the lease is everybody's again.
    clock.sleepUntil(clock.nowMs() + 60_000);
    expect([quiet, bulk].map(maySyncBeside)).toEqual([true, false]);
    expect(() => bulk.device.sync()).toThrow('EIO');
    expect(syncs).toBe(1);
  });
});

describe('a turn', () => {
  it('goes on past a realtime request that has met a lock, to the one that may end the lock', () => {
    const { open, partition } = rig();
    const { scheduler, queue } = partition(0);
    const [locked, other] = [queue(open(REALTIME), 4 * KIB), queue(open(BEST_EFFORT), 4 * KIB)];
    expect(scheduler.next()).toBe(locked);
    locked.hasRequest = () => false;
    expect(scheduler.next()).toBe(other);
  });

  it('commits a realtime request before bulk work joins it', () => {
    const { open, partition } = rig();
    const only = partition(0);
    const bulk = only.queue(open(BEST_EFFORT), ...pieces(2));
    const quiet = only.queue(open(REALTIME), 4 * KIB, 4 * KIB);
    expect(only.turn()).toEqual([quiet, quiet]);
    expect(only.turn()).toEqual([bulk]);
  });

  it('lets light streams share one commit', () => {
    const { open, partition } = rig();
    const only = partition(0);
    for (let stream = 0; stream < 20; stream++) only.queue(open(BEST_EFFORT), 4 * KIB);
    expect(only.turn()).toHaveLength(20);
  });

  it("serves the clients of a closed view as the store's own", () => {
    const { open, partition, table } = rig();
    const only = partition(0);
    const stream = open(REALTIME);
    const queue = only.queue(stream, 4 * KIB);
    table.close(stream);
    only.turn();
    queue.sizes.push(4 * KIB);
    only.turn();
    expect([...only.scheduler.counters()]).toEqual([[0, { requests: 1, bytes: 4 * KIB, deadlineMisses: 0 }]]);
  });
});

it('a checkpoint after a realtime stream has gone quiet neither holds bulk writes back nor slices them', () => {
  const { open, partition, clock } = rig();
  const [quiet, bulk] = [partition(0), partition(1)];
  quiet.queue(open(REALTIME), 4 * KIB);
  quiet.turn();
  clock.sleepUntil(clock.nowMs() + 1500);
  quiet.turn();
  quiet.device.sync();
  while (quiet.scheduler.endTurn()) quiet.serve();
  bulk.queue(open(BEST_EFFORT), 1024 * KIB);
  bulk.turn();
  expect(bulk.calls).toEqual(['1024@0', 'sync']);
});

describe('a stream that has gone solo', () => {
  function soloRig() {
    const parts = rig();
    const bulk = parts.partition(0);
    const stream = parts.open(BEST_EFFORT);
    const queue = bulk.queue(stream);
    for (let turn = 0; turn < 2; turn++) {
      queue.sizes.push(256 * KIB);
      bulk.turn();
      parts.clock.sleepUntil(parts.clock.nowMs() + (turn === 0 ? 1000 : 1));
    }
    expect(bulk.scheduler.hasDiskToItself()).toBe(true);
    bulk.calls.length = 0;
    return { ...parts, bulk, stream, queue };
  }

  it('writes whole, and is still counted', () => {
    const { bulk, stream, queue } = soloRig();
    queue.sizes.push(1024 * KIB, 1024 * KIB);
    bulk.turn();
    expect(bulk.calls).toEqual(['1024@0', '1024@0', 'sync']);
    expect(bulk.scheduler.counters().get(stream)).toMatchObject({ requests: 4, bytes: 2560 * KIB });
  });

  it('is cut into slices from the first device call after another partition has used the disk', () => {
    const { bulk, queue, partition, open } = soloRig();
    queue.sizes.push(512 * KIB);
    expect(bulk.scheduler.next()).toBe(queue);
    const quiet = partition(1);
    quiet.queue(open(REALTIME), 4 * KIB);
    quiet.turn();
    quiet.turn();
    bulk.device.write(new Uint8Array(512 * KIB), 0);
    expect(bulk.calls).toEqual(['256@0', 'sync', '256@256']);
  });

  it('is overtaken after the piece under way by a newcomer on its own partition', () => {
    const { bulk, queue, open } = soloRig();
    queue.sizes.push(...pieces(8));
    bulk.scheduler.served(bulk.scheduler.next().sizes.shift(), false);
    const quiet = bulk.queue(open(REALTIME), 4 * KIB);
    expect(bulk.turn()).toEqual([quiet]);
  });

  it('stays known to the gate for as long as it works', () => {
    const { bulk, queue, partition, open, clock } = soloRig();
    for (let turn = 0; turn < 100; turn++) {
      clock.sleepUntil(clock.nowMs() + 10);
      queue.sizes.push(4 * KIB);
      bulk.turn();
    }
    const other = partition(1);
    other.queue(open(BEST_EFFORT), ...pieces(1));
    other.scheduler.next();
    expect(other.scheduler.sliceBytes(clock.nowMs())).toBeLessThan(Number.POSITIVE_INFINITY);
  });
});
