/** In a contender's own process: increments of one key, or scans of many. Every result is checked. */

import type { OpenSubject, Subject } from '../harness/subject.js';
import { drive, keyAt, secondsOf, valueAt, verify } from '../harness/workload.js';
import { TABLES, type Table, type TableKind, type TableOptions } from './tables.js';

export interface UpdateWork {
  callers: number;
  warmUpSeconds: number;
  seconds: number;
}

export interface ScanWork {
  entries: number;
  size: number;
  /** Whether the keys were put in their own order. */
  isSorted: boolean;
}

export interface BucketTask extends TableOptions {
  kind: TableKind;
  work: UpdateWork | ScanWork;
}

const FILL_GROUP = 10_000;
/** Entries between two looks at the memory. */
const MEMORY_STRIDE = 50_000;

function updating(
  table: Table,
  reopen: () => Promise<Table>,
  { callers, warmUpSeconds, seconds }: UpdateWork,
): Subject {
  let total = 0;
  async function rateOver(length: number) {
    const before = total;
    const took = await secondsOf(async () => {
      total += await drive({ callers, seconds: length }, () => table.increment('count'));
    });
    return { rate: (total - before) / took };
  }
  return {
    cold: () => rateOver(seconds),
    warmUp: () => rateOver(warmUpSeconds),
    warm: () => rateOver(seconds),
    async finish() {
      await table.close();
      const reopened = await reopen();
      verify(Number(reopened.getSync('count')) === total, 'an increment is lost');
      await reopened.close();
    },
  };
}

async function scanning(table: Table, { entries, size, isSorted }: ScanWork): Promise<Subject> {
  const keyOf = isSorted ? (index: number) => `key-${index.toString(16).padStart(8, '0')}` : keyAt;
  let sum = 0;
  for (let first = 0; first < entries; first += FILL_GROUP) {
    const puts = Array.from({ length: Math.min(FILL_GROUP, entries - first) }, (_, at) => ({
      key: keyOf(first + at),
      value: valueAt(first + at, size),
    }));
    for (const { value } of puts) sum += value[size - 1];
    await table.putAll(puts);
  }
  await table.settle?.();

  async function scan() {
    const seen = { count: 0, sum: 0, last: '' };
    const startBytes = process.memoryUsage.rss();
    let peakBytes = startBytes;
    const took = await secondsOf(() =>
      table.scan((key, value) => {
        verify(key > seen.last && value.length === size, 'an entry is out of order, or of another size');
        seen.last = key;
        seen.sum += value[size - 1];
        if (++seen.count % MEMORY_STRIDE === 0) peakBytes = Math.max(peakBytes, process.memoryUsage.rss());
      }),
    );
    verify(seen.count === entries && seen.sum === sum, 'the scan gave other entries');
    return { rate: entries / took, growthMib: (peakBytes - startBytes) / 2 ** 20 };
  }
  return { cold: scan, warmUp: async () => undefined, warm: scan, finish: async () => table.close() };
}

const open: OpenSubject<BucketTask> = async (directory, task) => {
  const openTable = () => TABLES[task.kind](directory, task);
  const { work } = task;
  return 'callers' in work ? updating(await openTable(), openTable, work) : scanning(await openTable(), work);
};

export default open;
