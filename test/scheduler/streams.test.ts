import { describe, expect, it } from 'vitest';
import { DISK_MODELS, modelProfile } from '#dist/device/model.js';
import { IoMemory, MAX_VIEWS } from '#dist/scheduler/memory.js';
import { StreamTable } from '#dist/scheduler/streams.js';

const MIB = 2 ** 20;
const hdd = { id: 1, label: 'the disk of "slow"', profile: modelProfile(DISK_MODELS.hdd) };
const flash = { id: 3, label: 'the disk of "fast"', profile: modelProfile(DISK_MODELS.flash) };

function reserve(table, bytesPerSecond, { disks = [hdd], deadlineMs = 1000, owner = 1 } = {}) {
  const io = { class: 'reserved', bytesPerSecond, burstBytes: bytesPerSecond, deadlineMs };
  return table.open({ io, owner, disks }, 5000);
}

function refusal(table, options = {}) {
  try {
    reserve(table, 1e12, options);
  } catch (error) {
    return error;
  }
  throw new Error('a terabyte a second was admitted');
}

describe('admission', () => {
  it('refuses with the exact figure still free, and keeps nothing of the attempt', () => {
    const table = new StreamTable(new IoMemory());
    reserve(table, 10 * MIB);
    const { code, message, freeBytesPerSecond } = refusal(table);
    expect(code).toBe('EADMISSION');
    expect(message).toContain(`${freeBytesPerSecond} bytes/s`);
    expect(message).toContain('the disk of "slow"');
    expect(() => reserve(table, freeBytesPerSecond + 1)).toThrow(/still free/);
    reserve(table, freeBytesPerSecond);
    expect(refusal(table).freeBytesPerSecond).toBe(0);
    expect(table.list()).toHaveLength(3);
  });

  it('gives a reservation back when its stream closes or its owner dies', () => {
    const table = new StreamTable(new IoMemory());
    const empty = refusal(table).freeBytesPerSecond;
    const first = reserve(table, 10 * MIB);
    const withOne = refusal(table).freeBytesPerSecond;
    reserve(table, 10 * MIB, { owner: 2 });
    table.closeOwnedBy(2);
    expect(refusal(table).freeBytesPerSecond).toBe(withOne);
    table.close(first);
    expect(refusal(table).freeBytesPerSecond).toBe(empty);
  });

  it('holds a stream to the slowest disk that it can reach, and to no other', () => {
    const table = new StreamTable(new IoMemory());
    const onHdd = refusal(table).freeBytesPerSecond;
    expect(refusal(table, { disks: [flash, hdd] }).freeBytesPerSecond).toBe(onHdd);
    reserve(table, 300 * MIB, { disks: [flash] });
    expect(refusal(table).freeBytesPerSecond).toBe(onHdd);
  });

  it('refuses a deadline shorter than the disk can keep', () => {
    expect(refusal(new StreamTable(new IoMemory()), { deadlineMs: 20 }).message).toContain('so short a deadline');
  });

  it('promises little on a disk that has not been profiled, and says how to measure it', () => {
    const { message, freeBytesPerSecond } = refusal(new StreamTable(new IoMemory()), {
      disks: [{ id: 5, label: 'it' }],
    });
    expect(freeBytesPerSecond / MIB).toBeCloseTo(127, 0);
    expect(message).toContain('bladefs profile');
  });
});

describe('the stream table', () => {
  const idle = { io: { class: 'idle' }, owner: 1, disks: [] };

  it('does not take a closed stream for the next one in its slot', () => {
    const table = new StreamTable(new IoMemory());
    const old = table.open(idle, 0);
    table.close(old);
    const next = table.open({ ...idle, name: 'backup é' }, 0);
    table.close(old);
    expect(table.describe(old).name).toBe('store');
    expect(table.describe(next)).toEqual({ id: next, name: 'backup é', io: { class: 'idle' } });
  });

  it('refuses more streams than it has slots', () => {
    const table = new StreamTable(new IoMemory());
    for (let view = 0; view < MAX_VIEWS; view++) table.open(idle, 0);
    expect(() => table.open(idle, 0)).toThrow(expect.objectContaining({ code: 'EMFILE' }));
  });
});
