/**
 * Damages what the decoders read. Plain damage must be refused. Damage whose checksum is then made right again gets past
 * that first defence, and must still end in a result or ECORRUPT: never a hang, another error or a huge allocation.
 */
import { crc32 } from 'node:zlib';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { Arena } from '#dist/cache/arena.js';
import { HEADER_BYTES, readHeader, writeHeader } from '#dist/format/journal-record.js';
import { Key } from '#dist/format/key.js';
import { decodeSuperblock, encodeSuperblock, RING_BLOCK, SUPERBLOCKS } from '#dist/format/superblock.js';
import { Checks } from '#dist/partition/inspect/check.js';
import { CountedDevice } from '#dist/partition/storage/counted-device.js';
import { newCounts, recover } from '#dist/partition/storage/recovery.js';
import { Decoder, Encoder } from '#dist/protocol/codec.js';
import { readCall, readReply, writeCall, writeReply } from '#dist/protocol/frames.js';
import { BLOCK } from '../simulator/disk.js';
import { Random } from '../simulator/random.js';
import { Simulation } from '../simulator/simulation.js';
import { STORE_ID } from '../simulator/world.js';
import { smallStore } from './small-store.js';

const HUGE_BYTES = 64 * 2 ** 20;
const EXTREMES = [0, 1, 0xff, 0x7fff, 0xffff, 0x7fffffff, 0xffffffff];
const random = new Random(4);
const arena = Arena.create(64 * BLOCK);
let bytesBefore: number;

beforeEach(() => {
  bytesBefore = process.memoryUsage().arrayBuffers;
});
afterEach(() => expect(process.memoryUsage().arrayBuffers - bytesBefore).toBeLessThan(2 * HUGE_BYTES));

/** A copy that differs within the range. */
function mutated(original, from = 0, to = original.length) {
  const bytes = Buffer.from(original);
  while (bytes.equals(original)) {
    for (let left = random.between(1, 3); left > 0; left--) {
      const at = random.between(from, to - 1);
      const extreme = Buffer.from(new Uint32Array([random.pick(EXTREMES)]).buffer, 0, random.pick([2, 4]));
      const flipped = Buffer.of(bytes[at] ^ (1 << random.below(8)));
      random.pick([extreme, flipped, random.bytes(8)]).copy(bytes, at, 0, to - at);
    }
  }
  return bytes;
}

function outcomeOf(decode) {
  const before = process.memoryUsage().arrayBuffers;
  try {
    decode();
    return 'decoded';
  } catch (error) {
    return error.code === 'ECORRUPT' ? error.code : error.stack.replace(/\d+/g, 'N').slice(0, 300);
  } finally {
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(HUGE_BYTES);
  }
}

/** Recovers a copy of the disk with some blocks replaced, walks its tree both ways, and checks it. */
function openWith(original, blocks) {
  return outcomeOf(() => {
    const disk = original.clone();
    for (const [block, content] of blocks) disk.poke(block, content);
    const device = new CountedDevice(disk);
    const setup = { device, arena, mode: 'metadata', capacityBytes: 2 ** 28, counts: newCounts() };
    const storage = recover(setup, { identity: { storeId: STORE_ID, id: 0, name: 'p0', path: 'p0' }, epoch: 1 });
    storage.tree.scan(new Key(), () => true);
    storage.tree.scanBack(new Key().set(Buffer.alloc(9, 0xff)), () => true);
    const checks = new Checks(storage, device);
    const id = checks.begin({});
    for (let start = { type: 'verify' }; !checks.advance({ id, start }).done; ) start = undefined;
  });
}

const tries = (count, attempt) => [...new Set(Array.from({ length: count }, attempt))].sort();
const withSuperblock = (block) => SUPERBLOCKS.map((at) => [at, block]);

function closedDisk() {
  const { world } = smallStore();
  world.close();
  return { disk: world.disks[0], superblock: decodeSuperblock(world.disks[0].peek(0), 'p0') };
}

test('superblocks', () => {
  const { disk } = closedDisk();
  expect(tries(200, () => openWith(disk, withSuperblock(mutated(disk.peek(0)))))).toEqual(['ECORRUPT']);
  expect(tries(50, () => openWith(disk, [[random.pick(SUPERBLOCKS), mutated(disk.peek(0))]]))).toEqual(['decoded']);
  const resealed = () => {
    const block = mutated(disk.peek(0), 40, 144);
    block.writeUInt32LE(crc32(block.subarray(12)), 8);
    return openWith(disk, withSuperblock(block));
  };
  expect(tries(500, resealed)).toEqual(['ECORRUPT', 'decoded']);
});

test('index pages', () => {
  const { disk, superblock } = closedDisk();
  const { rootBlock } = superblock;
  const page = disk.peek(rootBlock);
  expect(tries(200, () => openWith(disk, [[rootBlock, mutated(page)]]))).toEqual(['ECORRUPT']);
  const resealed = () => {
    const content = random.chance(0.5) ? mutated(page, 0, 48) : mutated(page, page.readUInt16LE(4));
    const sealing = encodeSuperblock({ ...superblock, rootChecksum: crc32(content) | 0 });
    return openWith(disk, [[rootBlock, content], ...withSuperblock(sealing)]);
  };
  expect(tries(1000, resealed)).toEqual(['ECORRUPT', 'decoded']);
});

test('journal records', () => {
  const { world, client } = smallStore({ journal: 'data' });
  const { storage } = world.nodes[0].partition.engine.state;
  const nextBlock = () => RING_BLOCK + storage.journal.end.position / BLOCK;
  const vouchedAt = nextBlock();
  world.run(client.create('/near/first', Buffer.from('first'), true));
  const lastAt = nextBlock();
  world.run(client.write('/near/file', 100, Buffer.from('last'), true));
  world.powerCut();
  const [disk] = world.disks;
  const vouchedBytes = HEADER_BYTES + readHeader(disk.peek(vouchedAt)).bodyBytes;
  const damaged = () => openWith(disk, [[vouchedAt, mutated(disk.peek(vouchedAt), 0, vouchedBytes)]]);
  expect(tries(200, damaged)).toEqual(['ECORRUPT']);

  const record = Buffer.concat([disk.peek(lastAt), disk.peek(lastAt + 1)]);
  const header = readHeader(record);
  const end = HEADER_BYTES + header.bodyBytes;
  const resealed = () => {
    const bytes = mutated(record, HEADER_BYTES, end - BLOCK);
    writeHeader(bytes, 0, { ...header, bodyChecksum: crc32(bytes.subarray(HEADER_BYTES, end)) });
    return openWith(
      disk,
      [0, 1].map((index) => [lastAt + index, bytes.subarray(index * BLOCK, (index + 1) * BLOCK)]),
    );
  };
  expect(tries(1000, resealed)).toEqual(['ECORRUPT', 'decoded']);
});

test('request and reply frames', () => {
  const frames = new Map();
  const simulation = new Simulation(1, { shape: { partitions: 2 } });
  simulation.world.onReply = ({ type, request }, reply) => {
    const [call, answer] = [new Encoder(), new Encoder()];
    writeCall(call, 1, type, 0, request);
    writeReply(answer, 1, type, reply);
    if (call.length < 500) frames.set(`${type} ${call.length}`, [call, readCall]);
    if (answer.length < 500) frames.set(`${type}: ${answer.length}`, [answer, (input) => readReply(input, type)]);
  };
  simulation.recover();
  simulation.work(60);
  expect(frames.size).toBeGreaterThan(40);
  const damaged = () => {
    const [{ bytes, length }, read] = random.pick([...frames.values()]);
    // Byte 4 of a reply may turn it into a well-formed failure, which is thrown.
    const whole = mutated(bytes.subarray(0, length + 1), read === readCall ? 0 : 5);
    return outcomeOf(() =>
      read(new Decoder(random.chance(0.2) ? whole.subarray(0, random.below(length)) : whole, true)),
    );
  };
  expect(tries(10_000, damaged)).toEqual(['ECORRUPT', 'decoded']);
});
