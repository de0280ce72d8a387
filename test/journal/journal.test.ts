import fc from 'fast-check';
import { expect, test } from 'vitest';
import { checksum } from '#dist/base/checksum.js';
import { createMirror, MirrorDevice } from '#dist/device/mirror.js';
import { RecordBody } from '#dist/format/journal-record.js';
import { Journal } from '#dist/journal/journal.js';
import { scanJournal } from '#dist/journal/scan.js';
import { BLOCK, SimulatedDisk } from '../simulator/disk.js';
import { Random } from '../simulator/random.js';
import { SimulatedSite } from '../simulator/sites.js';

const ring = { startBytes: 8 * BLOCK, sizeBytes: 12 * BLOCK };
const FIRST = { epoch: 7, sequence: 1, position: 0 };

function bodyOf(random, valueBytes) {
  const body = new RecordBody();
  const at = body.put(Buffer.from('k'), 1, valueBytes);
  random.bytes(valueBytes).copy(body.bytes, at);
  return body;
}

test('after a power cut the scan gives a prefix of the records that includes every synced one', () => {
  const property = fc.property(fc.nat(), (seed) => {
    const random = new Random(seed);
    const disk = new SimulatedDisk(random.fork());
    let start = FIRST;
    for (let run = 0; run < 4; run++) {
      const journal = new Journal(disk, ring, start);
      let written = [];
      let synced = 0;
      const sync = () => {
        disk.sync();
        journal.noteSynced();
        synced = written.length;
      };
      for (let count = random.below(30); count > 0; count--) {
        const body = bodyOf(random, random.pick([0, 100, 3990, 4042, 9000]) + random.below(3));
        if (!journal.fits(body.length)) {
          sync();
          start = journal.end;
          journal.empty();
          [written, synced] = [[], 0];
        }
        journal.append(body);
        written.push(body.bytes.toString('hex', 0, body.length));
        if (random.chance(0.3)) sync();
      }
      disk.powerCut();
      const scan = scanJournal(disk, ring, start);
      expect(scan.damagedSequence).toBeUndefined();
      expect(scan.bodies.length).toBeGreaterThanOrEqual(synced);
      expect(scan.bodies.map((body) => body.toString('hex'))).toEqual(written.slice(0, scan.bodies.length));
      start = { epoch: start.epoch + 1, sequence: start.sequence + scan.bodies.length, position: scan.endPosition };
    }
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test('a damaged record is corruption if a later one vouches for it, and a torn tail if not', () => {
  const scans = [0, 1, 2].map((damaged) => {
    const disk = new SimulatedDisk();
    const journal = new Journal(disk, ring, FIRST);
    for (let index = 0; index < 3; index++) {
      journal.append(bodyOf(new Random(index), 100));
      disk.sync();
      journal.noteSynced();
    }
    disk.poke(8 + damaged, Buffer.alloc(BLOCK));
    const scan = scanJournal(disk, ring, FIRST);
    return [scan.bodies.length, scan.damagedSequence];
  });
  expect(scans).toEqual([
    [0, 1],
    [1, 2],
    [2, undefined],
  ]);
});

test('a record whose data did not arrive is cut, with all that follow it', () => {
  const disk = new SimulatedDisk();
  const journal = new Journal(disk, ring, FIRST);
  const content = Buffer.alloc(BLOCK, 5);
  for (const block of [30, 31, 32]) {
    const body = new RecordBody();
    body.written(block, checksum(content));
    if (block !== 31) disk.write(content, block * BLOCK);
    journal.append(body);
  }
  expect(scanJournal(disk, ring, FIRST).bodies).toHaveLength(1);
});

test('records of another epoch are not replayed', () => {
  const disk = new SimulatedDisk();
  new Journal(disk, ring, FIRST).append(bodyOf(new Random(1), 10));
  expect(scanJournal(disk, ring, { ...FIRST, epoch: 8 }).bodies).toEqual([]);
});

const OWNER = { storeId: 'ab'.repeat(16), partitionId: 0 };

function newMirror() {
  const random = new Random(1);
  const sites = ['first', 'second'].map((path) => new SimulatedSite(path, random));
  createMirror(sites, OWNER, (device) => device.write(Buffer.alloc(BLOCK, 1), 0));
  return { random, sites, mirror: new MirrorDevice(sites, OWNER) };
}

test.each([
  [[19, 8], []],
  [[19], [8]],
  [[8], [19]],
])("a record across the ring's end is whole with blocks %j bad on one copy and %j on the other", (...bad) => {
  const { random, sites, mirror } = newMirror();
  const start = { ...FIRST, position: 22 * BLOCK };
  const body = bodyOf(random, 3 * BLOCK);
  new Journal(mirror, ring, start).append(body);
  mirror.sync();
  for (const [copy, blocks] of bad.entries())
    for (const block of blocks) sites[copy].disk.poke(block, random.bytes(BLOCK));
  expect(scanJournal(mirror, ring, start).bodies).toEqual([body.bytes.subarray(0, body.length)]);
});

test('a read-only mirror finds the same records as a writable one, where the copies were torn differently', () => {
  const { random, sites, mirror } = newMirror();
  const journal = new Journal(mirror, ring, FIRST);
  journal.append(bodyOf(random, 2 * BLOCK));
  const withoutSecond = Buffer.alloc(BLOCK);
  mirror.read(withoutSecond, 10 * BLOCK);
  journal.append(bodyOf(random, 100));
  mirror.sync();
  mirror.close();
  sites[0].disk.poke(9, random.bytes(BLOCK));
  sites[1].disk.poke(10, withoutSecond);
  const found = [true, false].map((readOnly) => {
    const reopened = new MirrorDevice(sites, OWNER, { readOnly });
    const { bodies } = scanJournal(reopened, ring, FIRST);
    reopened.close();
    return bodies.length;
  });
  expect(found).toEqual([1, 1]);
});
