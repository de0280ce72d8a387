/** One side of a mirror: finding its copy, telling whether that may be overwritten, and rebuilding it. */
import { roundUp } from '../base/bytes.js';
import { coded, codeOf, messageOf } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { LABEL_BLOCK, type Label, type Owner } from '../format/mirror-label.js';
import { RING_BLOCK } from '../format/superblock.js';
import type { Copy, CopyStatus } from './device.js';
import { belongsTo, LabelSlots } from './mirror-label.js';

/** Where a copy is kept. */
export interface Site {
  readonly path: string;
  /** Throws ENOENT if nothing is there. */
  open(): Copy;
  create(format: (copy: Copy) => void): void;
}

const SIGNATURE_BYTES = 1024 * 1024;
const FIRST_RETRY_MS = 1000;
const LAST_RETRY_MS = 300_000;

export class Side {
  readonly site: Site;
  state: CopyStatus['state'] = 'missing';
  /** Why it is not in sync. */
  error: unknown;
  /** Open exactly when the state is in-sync, rebuilding or stale. */
  copy: Copy | undefined;
  labels: LabelSlots | undefined;
  /** While rebuilding, everything before this position is current. */
  rebuiltBytes = 0;
  retryAtMs = 0;
  #retryMs = FIRST_RETRY_MS;

  constructor(site: Site) {
    this.site = site;
  }

  /** Opens the copy as stale, until its label is judged. Throws only if the file is plainly not this partition's. */
  open(owner: Owner): void {
    try {
      this.copy = this.site.open();
      // What a process left unsynced must be on the disk before it is trusted, labels included.
      this.copy.sync();
      this.labels = new LabelSlots(this.copy);
      this.state = 'stale';
    } catch (error) {
      this.drop(error);
      if (codeOf(error) === 'ENOENT') this.state = 'missing';
      if (codeOf(error) === 'ELOCKED') throw error;
    }
    const label = this.labels?.current;
    if (label === undefined || belongsTo(label, owner)) return;
    const whose = label.storeId === owner.storeId ? 'another partition of this store' : 'another store';
    const error = coded('EINVAL', `${this.site.path} belongs to ${whose}`);
    this.drop(error);
    throw error;
  }

  isBlank(): boolean {
    const head = Buffer.alloc(Math.min(SIGNATURE_BYTES, this.copy!.limitBytes));
    this.copy!.read(head, 0);
    return isZero(head);
  }

  /** A copy without a label may be somebody's data. It is ours only if it is blank, or the very file we paired with. */
  requireOurs(source: Label | undefined): void {
    if (this.labels!.current !== undefined || this.isBlank()) return;
    if (source !== undefined && source.partner !== 0 && source.partner === this.copy!.fingerprint()) return;
    throw coded('EEXIST', `${this.site.path} holds other data; remove it, and the copy will be rebuilt`);
  }

  /** Copies one slice from `source`, and tells whether that was the last. Holes stay holes. */
  rebuildSlice(source: Copy, wanted: Buffer, found: Buffer): boolean {
    const endBytes = Math.min(roundUp(source.sizeBytes(), BLOCK_BYTES), this.copy!.limitBytes);
    const at = this.rebuiltBytes;
    const stop = Math.min(
      at + wanted.length,
      endBytes,
      at < LABEL_BLOCK * BLOCK_BYTES ? LABEL_BLOCK * BLOCK_BYTES : endBytes,
    );
    if (stop <= at) return true;
    const [theirs, ours] = [wanted.subarray(0, stop - at), found.subarray(0, stop - at)];
    const isReadable = tryRead(this.copy!, ours, at);
    if (!tryRead(source, theirs, at)) {
      // A bad sector of the source may be free space. If it is not, checksums judge what this copy has there.
      for (let offset = 0; offset < theirs.length; offset += BLOCK_BYTES) {
        const block = theirs.subarray(offset, offset + BLOCK_BYTES);
        if (!tryRead(source, block, at + offset)) ours.copy(block, 0, offset);
      }
      // A source that has failed altogether must not pass for one with bad sectors.
      source.read(Buffer.alloc(BLOCK_BYTES), LABEL_BLOCK * BLOCK_BYTES);
    }
    // Equal bytes are written all the same: after a failed sync the host's cache shows what never reached the disk.
    if (!isReadable || !isZero(theirs) || !isZero(ours)) this.copy!.write(theirs, at);
    this.rebuiltBytes = stop === LABEL_BLOCK * BLOCK_BYTES ? RING_BLOCK * BLOCK_BYTES : stop;
    return false;
  }

  drop(error: unknown): void {
    try {
      this.copy?.close();
    } catch {
      // It is being given up for an earlier error.
    }
    this.copy = undefined;
    this.labels = undefined;
    this.state = 'failed';
    this.error = error;
    this.rebuiltBytes = 0;
  }

  /** A disk that keeps failing is tried ever less often. */
  scheduleRetry(nowMs: number): void {
    this.retryAtMs = nowMs + this.#retryMs;
    this.#retryMs = Math.min(this.#retryMs * 2, LAST_RETRY_MS);
  }

  status(totalBytes: number): CopyStatus {
    const status: CopyStatus = { path: this.site.path, state: this.state };
    if (this.state === 'rebuilding') status.progress = Math.min(1, this.rebuiltBytes / Math.max(1, totalBytes));
    if (this.state !== 'in-sync' && this.error !== undefined) status.reason = messageOf(this.error);
    return status;
  }
}

function isZero(bytes: Buffer): boolean {
  return bytes.length === 0 || (bytes[0] === 0 && bytes.compare(bytes, 0, bytes.length - 1, 1) === 0);
}

export function tryRead(copy: Copy, target: Uint8Array, positionBytes: number): boolean {
  try {
    copy.read(target, positionBytes);
    return true;
  } catch {
    return false;
  }
}
