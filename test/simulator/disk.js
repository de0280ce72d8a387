/**
 * A simulated disk with two layers: the host's cache, which reads see and which outlives the process, and the platter,
 * which alone outlives a power cut. Blocks are immutable once stored, so a copy of the disk is cheap.
 */
import { Random } from './random.js';

export const BLOCK = 4096;
export const SECTOR = 512;
const ZEROS = Buffer.alloc(BLOCK);

const failure = (code, message) => Object.assign(new Error(`simulated ${code}: ${message}`), { code });

/** Thrown by every call from the instant of a crash, so that no error handler can touch the disk afterwards. */
export class Halt extends Error {
  code = 'EHALT';
}

export class SimulatedDisk {
  limitBytes;
  /** The host has room for this many blocks, written or reserved. */
  hostBlocks = Number.POSITIVE_INFINITY;
  /**
   * Asked before each call, with its name, position and length. It may answer with a fault:
   *
   * | fault | calls | effect |
   * | --- | --- | --- |
   * | `halt` | any | the process stops here; a write has reached the cache in part |
   * | `EIO`, `ENOSPC` | any | the call fails; a write is short; a sync loses some of what it should have saved |
   * | `lost` | write | acknowledged, never stored |
   * | `misdirected` | write | stored over other blocks |
   * | `flipped` | read, write | one bit is wrong: once for a read, for good for a write |
   */
  onCall = (_call, _positionBytes, _lengthBytes) => undefined;
  halted = false;
  serial;
  linked = true;
  calls = { read: 0, write: 0, sync: 0, reserve: 0, discard: 0 };

  #random;
  #platter = new Map();
  /** For each block written since the last sync, its contents in order. Any of them may be what a cut leaves. */
  #unsynced = new Map();
  /** What a failed sync left in the cache marked clean: readable, but never to reach the platter. */
  #stranded = new Map();
  #held = new Set();

  constructor(random = new Random(1), limitBytes = Number.POSITIVE_INFINITY) {
    this.#random = random;
    this.limitBytes = limitBytes;
    this.serial = random.between(1, 2 ** 31);
  }

  read(target, positionBytes, isSound) {
    const fault = this.#enter('read', positionBytes, target.length);
    if (fault === 'halt') this.#halt();
    if (fault === 'EIO') throw failure('EIO', 'read');
    for (let at = 0; at < target.length; at += BLOCK) target.set(this.peek((positionBytes + at) / BLOCK), at);
    if (fault === 'flipped') this.#flipIn(target);
    return isSound === undefined || isSound();
  }

  write(source, positionBytes) {
    const fault = this.#enter('write', positionBytes, source.length);
    if (fault === 'lost') return;
    const isShort = fault === 'halt' || fault === 'EIO' || fault === 'ENOSPC';
    const length = isShort ? this.#random.between(0, source.length / SECTOR) * SECTOR : source.length;
    const bytes = Buffer.allocUnsafe(source.length);
    bytes.set(source);
    if (fault === 'flipped') this.#flipIn(bytes);
    const first = fault === 'misdirected' ? (this.#random.pick(this.blocks()) ?? 0) : positionBytes / BLOCK;
    for (let at = 0; at < length; at += BLOCK) {
      const block = first + at / BLOCK;
      if (block * BLOCK >= this.limitBytes || !this.#hold(block)) throw failure('ENOSPC', 'the host is full');
      const content = bytes.subarray(at, at + BLOCK);
      if (length - at < BLOCK) this.peek(block).copy(content, length - at, length - at);
      this.#stage(block, content);
    }
    if (fault === 'halt') this.#halt();
    if (isShort) throw failure(fault, 'short write');
  }

  sync() {
    const fault = this.#enter('sync', 0, 0);
    if (fault === 'halt') this.#halt();
    const fails = fault === 'EIO' || fault === 'ENOSPC';
    for (const [block, versions] of this.#unsynced) {
      if (fails && this.#random.chance(0.5)) this.#stranded.set(block, versions.at(-1));
      else this.#settle(block, versions.at(-1));
    }
    this.#unsynced.clear();
    if (fails) throw failure(fault, 'sync');
  }

  /** Gives the function that ends a sync of what has been written so far. */
  beginSync() {
    const covered = [...this.#unsynced].map(([block, versions]) => [block, versions.at(-1)]);
    return () => {
      const fault = this.#enter('sync', 0, 0);
      if (fault === 'halt') this.#halt();
      if (fault === 'EIO' || fault === 'ENOSPC') throw failure(fault, 'sync');
      for (const [block, content] of covered) {
        const versions = this.#unsynced.get(block) ?? [];
        if (versions.splice(0, versions.lastIndexOf(content) + 1).length > 0) this.#settle(block, content);
        if (versions.length === 0) this.#unsynced.delete(block);
      }
    };
  }

  reserve(positionBytes, lengthBytes) {
    const fault = this.#enter('reserve', positionBytes, lengthBytes);
    if (fault === 'halt') this.#halt();
    if (fault === 'EIO' || fault === 'ENOSPC' || positionBytes + lengthBytes > this.limitBytes) return false;
    for (let at = 0; at < lengthBytes; at += BLOCK) if (!this.#hold((positionBytes + at) / BLOCK)) return false;
    return true;
  }

  discard(positionBytes, lengthBytes) {
    if (this.halted) return;
    if (this.#enter('discard', positionBytes, lengthBytes) === 'halt') this.halted = true;
    for (const block of new Set([...this.#held, ...this.blocks()])) {
      if (block * BLOCK < positionBytes || block * BLOCK >= positionBytes + lengthBytes) continue;
      if (this.peek(block) !== ZEROS) this.#stage(block, ZEROS);
      this.#held.delete(block);
    }
  }

  close() {}

  sizeBytes() {
    return this.blocks().reduce((end, block) => Math.max(end, (block + 1) * BLOCK), 0);
  }

  fingerprint() {
    return this.serial;
  }

  isLinked() {
    return this.linked;
  }

  /** Makes the same history end in other accidents. */
  reseed(seed) {
    this.#random = new Random(this.serial + seed);
  }

  /** After the death of the process: the cache is as it was. */
  revive() {
    this.halted = false;
  }

  /** What the file device does after a failed sync, and the host under memory pressure. */
  dropStranded() {
    this.#stranded.clear();
  }

  /**
   * Loses the cache. `style` decides the fate of what was unsynced: `drop` or `keep` all of it, choose by `blocks`,
   * choose by `sectors`, choose by sector and `garble` some, or `ruin` most blocks. Left out, it is drawn.
   */
  powerCut(style = this.#random.weighted({ drop: 1, keep: 1, blocks: 4, sectors: 2, garble: 2, ruin: 1 })) {
    const random = this.#random;
    const keepRate = style === 'keep' ? 1 : style === 'drop' ? 0 : random.pick([0.2, 0.5, 0.8, 0.95]);
    for (const [block, versions] of this.#unsynced) {
      const old = this.#platter.get(block) ?? ZEROS;
      const survivor = () => (style === 'keep' || random.chance(0.7) ? versions.at(-1) : random.pick(versions));
      let content = random.chance(keepRate) ? survivor() : old;
      if ((style === 'sectors' || style === 'garble') && random.chance(0.4)) {
        content = Buffer.allocUnsafe(BLOCK);
        for (let at = 0; at < BLOCK; at += SECTOR) {
          if (style === 'garble' && random.chance(0.2)) random.bytes(SECTOR).copy(content, at);
          else (random.chance(keepRate) ? survivor() : old).copy(content, at, at, at + SECTOR);
        }
      }
      this.#settle(block, style === 'ruin' && random.chance(0.7) ? random.bytes(BLOCK) : content);
    }
    this.#unsynced.clear();
    this.#stranded.clear();
    this.halted = false;
  }

  /** The block as a read would see it. Not to be changed. */
  peek(block) {
    return this.#unsynced.get(block)?.at(-1) ?? this.#stranded.get(block) ?? this.#platter.get(block) ?? ZEROS;
  }

  /** Replaces a block in every layer, as decay of the medium does. */
  poke(block, content) {
    this.#unsynced.delete(block);
    this.#stranded.delete(block);
    this.#settle(block, content);
  }

  flipBit(block) {
    const content = Buffer.from(this.peek(block));
    this.#flipIn(content);
    this.poke(block, content);
  }

  /** The numbers of the blocks that hold something. */
  blocks() {
    return [...new Set([...this.#platter.keys(), ...this.#unsynced.keys()])];
  }

  get unsyncedBlocks() {
    return this.#unsynced.size;
  }

  /** What the host has given to this disk. */
  get heldBlocks() {
    return this.#held.size;
  }

  /** An independent disk in the same state, with no faults planned. */
  clone(random = this.#random.fork()) {
    const copy = new SimulatedDisk(random, this.limitBytes);
    copy.serial = this.serial;
    copy.hostBlocks = this.hostBlocks;
    copy.#platter = new Map(this.#platter);
    copy.#stranded = new Map(this.#stranded);
    copy.#held = new Set(this.#held);
    for (const [block, versions] of this.#unsynced) copy.#unsynced.set(block, [...versions]);
    return copy;
  }

  #enter(call, positionBytes, lengthBytes) {
    if (this.halted) throw new Halt('the process has stopped');
    if (!(positionBytes >= 0) || positionBytes % BLOCK !== 0 || lengthBytes % BLOCK !== 0) {
      throw new RangeError(`${call} of ${lengthBytes} bytes at ${positionBytes} is not in whole blocks`);
    }
    this.calls[call]++;
    return this.onCall(call, positionBytes, lengthBytes);
  }

  #halt() {
    this.halted = true;
    throw new Halt('the process has stopped');
  }

  #hold(block) {
    if (!this.#held.has(block) && this.#held.size >= this.hostBlocks) return false;
    this.#held.add(block);
    return true;
  }

  #stage(block, content) {
    this.#stranded.delete(block);
    const versions = this.#unsynced.get(block);
    if (versions === undefined) this.#unsynced.set(block, [content]);
    else versions.push(content);
  }

  #settle(block, content) {
    if (content === ZEROS) this.#platter.delete(block);
    else this.#platter.set(block, content);
  }

  #flipIn(bytes) {
    bytes[this.#random.below(bytes.length)] ^= 1 << this.#random.below(8);
  }
}
