/**
 * Two copies of a device. Each is a whole image that could be opened by itself.
 *
 * - A write or sync returns only when every in-sync copy has it, or when the copy that has it is durably labelled as
 *   alone. So two copies labelled as paired, in the same generation, hold the same synced writes.
 * - They may differ in what was unsynced at a crash. No resync follows: recovery reads whatever it comes to trust of
 *   those writes, and reads it while `comparing`.
 * - Opening writes nothing. The first write comes after the partition has recognised its superblock.
 */
import { asBuffer } from '../base/bytes.js';
import { coded, codeOf, messageOf } from '../base/errors.js';
import { BLOCK_BYTES, PIECE_BYTES } from '../base/limits.js';
import { LABEL_BLOCK, type Label, type Owner, Role } from '../format/mirror-label.js';
import type { Device, MirrorStatus, Redundancy } from './device.js';
import { currentCopies, GENERATION_SLACK, LabelSlots, lastSharedGeneration } from './mirror-label.js';
import { Side, type Site, tryRead } from './mirror-side.js';

export interface MirrorOptions {
  readOnly?: boolean;
  sliceBytes?: number;
}

const PROBE_EVERY_MS = 1000;
/** Keeps a rebuild from piling up dirty pages for the next commit to wait for. */
const SLICES_PER_SYNC = 8;
/** Splicing tries every choice among the blocks that differ, so their number must stay small. */
const MAX_SPLICED_BLOCKS = 8;

/** Makes both copies. The second is named last, so a crash leaves nothing, or a first copy that rebuilds it. */
export function createMirror(sites: [Site, Site], owner: Owner, format: (device: Device) => void): void {
  sites[1].create((second) =>
    sites[0].create((first) => {
      const copies = [first, second];
      format({
        limitBytes: Math.min(first.limitBytes, second.limitBytes),
        read: (target, at, isSound) => first.read(target, at, isSound),
        write: (source, at) => void copies.map((copy) => copy.write(source, at)),
        sync: () => void copies.map((copy) => copy.sync()),
        reserve: (at, length) => copies.every((copy) => copy.reserve(at, length)),
        discard: (at, length) => void copies.map((copy) => copy.discard(at, length)),
        close: () => {},
      });
      for (const copy of copies) copy.sync();
      copies.forEach((copy, index) => {
        const partner = copies[1 - index].fingerprint();
        new LabelSlots(copy).replace({
          ...owner,
          role: Role.paired,
          partner,
          generation: 0,
          rebuiltBytes: 0,
          forkedAt: 0,
        });
      });
    }),
  );
}

export class MirrorDevice implements Device, Redundancy {
  readonly limitBytes: number;
  readonly redundancy: Redundancy = this;
  comparing = true;
  readonly #owner: Owner;
  readonly #readOnly: boolean;
  readonly #sliceBytes: number;
  readonly #sides: Side[];
  /** Never empty; the first is read first. */
  #inSync: Side[];
  #generation: number;
  #forkedAt: number;
  #isLabelled = false;
  #wroteSuperblock = false;
  /** The last copy failed to take a label or a sync, so no later sync may claim success. */
  #broken: unknown;
  #healedBlocks = 0;
  #probeAtMs = 0;
  #slices = 0;
  #sliceMemory: Buffer[] | undefined;

  constructor(sites: [Site, Site], owner: Owner, { readOnly = false, sliceBytes = PIECE_BYTES }: MirrorOptions = {}) {
    this.#owner = { storeId: owner.storeId, partitionId: owner.partitionId };
    this.#readOnly = readOnly;
    this.#sliceBytes = sliceBytes;
    this.#sides = sites.map((site) => new Side(site));
    try {
      for (const side of this.#sides) side.open(owner);
      this.#inSync = this.#chooseCurrent();
    } catch (error) {
      for (const side of this.#sides) side.drop(error);
      throw error;
    }
    for (const side of this.#inSync) side.state = 'in-sync';
    this.#generation = this.#inSync[0].labels!.current?.generation ?? 0;
    this.#forkedAt = lastSharedGeneration(this.#inSync[0].labels!.current);
    this.limitBytes = Math.min(...this.#sides.map((side) => side.copy?.limitBytes ?? Number.POSITIVE_INFINITY));
  }

  read(target: Uint8Array, positionBytes: number, isSound?: () => boolean): boolean {
    const first = this.#inSync[0];
    let failure: unknown;
    let isFirstSound = false;
    try {
      isFirstSound = first.copy!.read(target, positionBytes, isSound);
    } catch (error) {
      failure = error;
    }
    if (isFirstSound && !(this.comparing && isSound !== undefined)) return true;

    const second = this.#other(first);
    const end = positionBytes + target.length;
    if (second.state !== 'in-sync' && !(second.state === 'rebuilding' && end <= second.rebuiltBytes)) {
      if (failure !== undefined) throw failure;
      return isFirstSound;
    }
    const bytes = asBuffer(target);
    const onFirst = failure === undefined ? Buffer.from(bytes) : undefined;
    const spare = Buffer.allocUnsafe(target.length);
    const onSecond = tryRead(second.copy!, spare, positionBytes) ? spare : undefined;
    if (onFirst === undefined && onSecond === undefined) throw failure;
    if (!isFirstSound && !findSound(bytes, onFirst, onSecond, isSound)) return false;
    this.#heal(first, onFirst, bytes, positionBytes);
    this.#heal(second, onSecond, bytes, positionBytes);
    return true;
  }

  write(source: Uint8Array, positionBytes: number): void {
    this.#prepareToWrite();
    if (positionBytes < LABEL_BLOCK * BLOCK_BYTES) this.#wroteSuperblock = true;
    for (const side of this.#sides) {
      if (!takesWrites(side)) continue;
      try {
        side.copy!.write(source, positionBytes);
      } catch (error) {
        // A full host is the caller's to handle, and no reason to go on with one copy.
        if (codeOf(error) === 'ENOSPC' && side.state === 'in-sync') throw error;
        this.#giveUp(side, error);
      }
    }
  }

  sync(): void {
    if (this.#broken !== undefined) throw this.#broken;
    // Counting superblocks shows up a copy that was put back from an earlier time.
    const steps = this.#wroteSuperblock;
    this.#wroteSuperblock = false;
    if (steps) this.#generation++;
    for (const side of this.#sides) {
      if (!takesWrites(side)) continue;
      try {
        if (steps && side.state === 'in-sync') side.labels!.step(this.#label(side, side.labels!.current!.role));
        side.copy!.sync();
      } catch (error) {
        this.#giveUpAfterSync(side, error);
      }
    }
  }

  reserve(positionBytes: number, lengthBytes: number): boolean {
    return this.#inSync.every((side) => side.copy!.reserve(positionBytes, lengthBytes));
  }

  discard(positionBytes: number, lengthBytes: number): void {
    for (const side of this.#sides) if (takesWrites(side)) side.copy!.discard(positionBytes, lengthBytes);
  }

  close(): void {
    for (const side of this.#sides) {
      if (side.state !== 'rebuilding' || this.#broken !== undefined) continue;
      try {
        this.sync();
        side.labels?.replace({ ...this.#label(side, Role.unfinished), rebuiltBytes: side.rebuiltBytes });
      } catch {
        // The next rebuild then starts from the beginning.
      }
    }
    this.#broken = coded('ECLOSED', `${this.#sides[0].site.path} is closed`);
    for (const side of this.#sides) side.drop(this.#broken);
  }

  maintain(nowMs: number): boolean {
    if (this.#readOnly || this.#broken !== undefined) return false;
    try {
      if (this.#inSync.length === 2 && nowMs >= this.#probeAtMs) {
        this.#probeAtMs = nowMs + PROBE_EVERY_MS;
        for (const side of this.#sides) this.#probe(side);
      }
      if (this.#inSync.length === 2) return false;
      this.#prepareToWrite();
      return this.#restore(this.#other(this.#inSync[0]), nowMs);
    } catch {
      // The last copy has failed. `#broken` holds the error for the next write or sync.
      return false;
    }
  }

  status(): MirrorStatus {
    const totalBytes = this.#inSync[0].copy?.sizeBytes() ?? 0;
    return { copies: this.#sides.map((side) => side.status(totalBytes)), healedBlocks: this.#healedBlocks };
  }

  #chooseCurrent(): Side[] {
    const sides = this.#sides;
    const paths = sides.map((side) => side.site.path);
    const labels = sides.map((side) => side.labels?.current);
    const current = currentCopies(labels, paths).map((index) => sides[index]);
    if (current.length > 0) return current;
    // Without a label, the first copy is a plain device that has just been given a mirror. Its superblock will tell.
    if (sides[0].copy !== undefined && labels[0] === undefined && !sides[0].isBlank()) return [sides[0]];
    const reasons = sides.map((side, index) => {
      if (side.copy === undefined) return messageOf(side.error);
      return `${paths[index]} ${labels[index] === undefined ? 'has no mirror label' : 'was never fully rebuilt'}`;
    });
    throw coded(codeOf(sides[0].error) ?? 'ECORRUPT', `neither copy can be used: ${reasons.join('; ')}`);
  }

  #other(side: Side): Side {
    return this.#sides[this.#sides[0] === side ? 1 : 0];
  }

  #label(side: Side, role: Role): Label {
    const other = this.#other(side);
    const partner = takesWrites(other) ? other.copy!.fingerprint() : (side.labels!.current?.partner ?? 0);
    return { ...this.#owner, role, partner, generation: this.#generation, rebuiltBytes: 0, forkedAt: this.#forkedAt };
  }

  /** Brings the labels into line with what opening found. */
  #prepareToWrite(): void {
    if (this.#readOnly) throw coded('EROFS', `cannot write ${this.#sides[0].site.path}: it is open read-only`);
    if (this.#broken !== undefined) throw this.#broken;
    if (this.#isLabelled) return;
    this.#isLabelled = true;
    const [first] = this.#inSync;
    const other = this.#other(first);
    const label = other.labels?.current;
    if (other.state === 'in-sync') {
      if (label!.generation < this.#generation) this.#relabel(other, Role.paired);
      return;
    }
    // An unfinished copy has missed nothing if its source has not been opened for writing since they were closed.
    const resumes = label?.role === Role.unfinished && label.generation === first.labels!.current?.generation;
    this.#goAlone();
    if (other.state === 'stale') this.#startRebuild(other, resumes ? label.rebuiltBytes : 0);
  }

  #relabel(side: Side, role: Role): void {
    try {
      side.labels!.replace(this.#label(side, role));
    } catch (error) {
      this.#giveUpAfterSync(side, error);
    }
  }

  #goAlone(): void {
    this.#isLabelled = true;
    this.#generation += GENERATION_SLACK + 1;
    this.#relabel(this.#inSync[0], Role.alone);
  }

  /** Goes on without a copy, or throws the error if it is the last. */
  #giveUp(side: Side, error: unknown): void {
    const wasInSync = side.state === 'in-sync';
    if (wasInSync && this.#inSync.length === 1) throw error;
    side.drop(error);
    if (!wasInSync) return;
    this.#inSync = [this.#other(side)];
    this.#forkedAt = this.#generation;
    this.#goAlone();
  }

  #giveUpAfterSync(side: Side, error: unknown): void {
    if (side.state === 'in-sync' && this.#inSync.length === 1) this.#broken = error;
    this.#giveUp(side, error);
  }

  /** Rewrites the blocks that differ from `sound`, and syncs, since recovery relies on what it has read. */
  #heal(side: Side, found: Buffer | undefined, sound: Buffer, positionBytes: number): void {
    if (this.#readOnly || this.#broken !== undefined || !takesWrites(side)) return;
    const offsets = differingOffsets(found, sound);
    if (offsets.length === 0) return;
    try {
      for (const at of offsets) side.copy!.write(sound.subarray(at, at + BLOCK_BYTES), positionBytes + at);
      side.copy!.sync();
      this.#healedBlocks += offsets.length;
    } catch (error) {
      this.#giveUpAfterSync(side, error);
    }
  }

  /** Notices a copy that was deleted, emptied or overwritten while open. */
  #probe(side: Side): void {
    if (this.#inSync.length < 2) return;
    try {
      if (!side.copy!.isLinked()) throw coded('ENOENT', `${side.site.path} was deleted`);
      if (new LabelSlots(side.copy!).current?.generation !== side.labels!.current!.generation) {
        throw coded('ECORRUPT', `${side.site.path} was changed from outside`);
      }
    } catch (error) {
      this.#giveUp(side, error);
    }
  }

  #startRebuild(side: Side, fromBytes: number): void {
    try {
      const source = this.#inSync[0];
      side.requireOurs(source.labels!.current);
      if (side.copy!.limitBytes < this.limitBytes && side.copy!.limitBytes < source.copy!.sizeBytes()) {
        throw coded('ENOSPC', `${side.site.path} is smaller than ${source.site.path}`);
      }
      side.labels!.replace(this.#label(side, Role.unfinished));
      side.state = 'rebuilding';
      side.rebuiltBytes = fromBytes;
    } catch (error) {
      side.drop(error);
    }
  }

  #restore(side: Side, nowMs: number): boolean {
    const source = this.#inSync[0];
    try {
      if (side.copy === undefined) {
        if (nowMs < side.retryAtMs) return false;
        side.scheduleRetry(nowMs);
        side.open(this.#owner);
        if (side.state === 'missing') {
          side.site.create(() => {});
          side.open(this.#owner);
        }
        const labels = [source.labels!.current, side.labels?.current];
        if (currentCopies(labels, [source.site.path, side.site.path])[0] !== 0) {
          throw coded('ECORRUPT', `${side.site.path} is newer than ${source.site.path}`);
        }
      }
      if (side.state === 'stale') this.#startRebuild(side, 0);
      if (side.state !== 'rebuilding') return false;
      this.#sliceMemory ??= [Buffer.alloc(this.#sliceBytes), Buffer.alloc(this.#sliceBytes)];
      const isDone = side.rebuildSlice(source.copy!, this.#sliceMemory[0], this.#sliceMemory[1]);
      if (isDone || ++this.#slices % SLICES_PER_SYNC === 0) side.copy!.sync();
      if (!isDone) return true;
      // In the source's generation, so that the source still wins if a crash comes before its own label.
      side.labels!.replace(this.#label(side, Role.paired));
    } catch (error) {
      side.drop(error);
      return false;
    }
    this.#sliceMemory = undefined;
    side.state = 'in-sync';
    side.error = undefined;
    this.#inSync = [...this.#sides];
    this.#generation++;
    this.#relabel(source, Role.paired);
    if (side.state === 'in-sync' && source.state === 'in-sync') this.#relabel(side, Role.paired);
    return false;
  }
}

function takesWrites(side: Side): boolean {
  return side.state === 'in-sync' || side.state === 'rebuilding';
}

function differingOffsets(found: Buffer | undefined, wanted: Buffer): number[] {
  const offsets: number[] = [];
  for (let at = 0; at < wanted.length; at += BLOCK_BYTES) {
    if (found?.compare(wanted, at, at + BLOCK_BYTES, at, at + BLOCK_BYTES) !== 0) offsets.push(at);
  }
  return offsets;
}

/** Tries the second copy in `target`, then splices of both, for each may be bad in a different block. */
function findSound(target: Buffer, first?: Buffer, second?: Buffer, isSound = () => true): boolean {
  if (second === undefined) return false;
  target.set(second);
  if (first === undefined) return isSound();
  const offsets = differingOffsets(first, second);
  if (offsets.length === 0) return false;
  if (isSound()) return true;
  for (let choice = 1; offsets.length <= MAX_SPLICED_BLOCKS && choice < 2 ** offsets.length - 1; choice++) {
    offsets.forEach((at, bit) => void ((choice >> bit) & 1 ? first : second).copy(target, at, at, at + BLOCK_BYTES));
    if (isSound()) return true;
  }
  target.set(first);
  return isSound();
}
