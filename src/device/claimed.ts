/**
 * A device that stops its writer when another has opened it, as can happen where two hosts do not see each other's locks.
 *
 * - A writer puts its claim on the device. Reading it back starts a short term, and no write or sync begins or succeeds
 *   outside one. So a busy writer makes one more system call in each term, and not one in each commit.
 * - A writer that finds another's claim replaces it, and waits out that one's term before it reads the journal. By then
 *   the other has acknowledged all that it ever will.
 * - Two that find no claim at the same moment do not wait. So for the length of a term a new writer takes none, and
 *   reads its claim at every call; a rival that took longer than that to write its own waits after all.
 */
import { randomBytes } from 'node:crypto';
import type { Clock } from '../base/clock.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { CLAIM_BLOCK, type Claim, decodeClaim, encodeClaim } from '../format/claim.js';
import type { BackgroundSync, Device, Redundancy } from './device.js';

const CLAIM_AT = CLAIM_BLOCK * BLOCK_BYTES;
/** The rest is for a write of the old writer's that had begun, and for clocks that run at different rates. */
const TERMS_WAITED = 2;

export class ClaimLost extends Error {
  readonly code = 'EIO';
}

export interface ClaimSetup {
  path: string;
  termMs: number;
  clock: Pick<Clock, 'nowMs'>;
  sleep(ms: number): void;
  /** Where other hosts may write too: the same device, read past this host's cache. It is closed with this one. */
  uncached?: Device;
}

export class ClaimedDevice implements Device {
  readonly limitBytes: number;
  readonly descriptor: number | undefined;
  readonly redundancy: Redundancy | undefined;
  readonly #device: Device;
  readonly #setup: ClaimSetup;
  readonly #writer = randomBytes(16).toString('hex');
  readonly #block = Buffer.alloc(BLOCK_BYTES);
  readonly #termsFromMs: number;
  #termEndsMs = Number.NEGATIVE_INFINITY;
  #lost: ClaimLost | undefined;

  /** Takes the device over. */
  constructor(device: Device, setup: ClaimSetup) {
    this.#device = device;
    this.#setup = setup;
    this.limitBytes = device.limitBytes;
    this.descriptor = device.descriptor;
    this.redundancy = device.redundancy && this.#guardUpkeep(device.redundancy);

    const { clock, termMs } = setup;
    const startMs = clock.nowMs();
    const earlierTermMs = this.#readClaim()?.termMs ?? 0;
    device.write(encodeClaim({ writer: this.#writer, termMs }), CLAIM_AT);
    if (setup.uncached !== undefined) device.sync();
    const claimedMs = clock.nowMs();
    this.#termsFromMs = claimedMs + termMs;
    const waitedMs = Math.max(earlierTermMs, claimedMs - startMs > termMs ? termMs : 0);
    if (waitedMs > 0) setup.sleep(TERMS_WAITED * waitedMs);
  }

  read(target: Uint8Array, positionBytes: number, isSound?: () => boolean): boolean {
    // A mirror writes when it heals.
    this.#requireTerm();
    return this.#device.read(target, positionBytes, isSound);
  }

  write(source: Uint8Array, positionBytes: number): void {
    this.#requireTerm();
    this.#device.write(source, positionBytes);
    this.#requireTerm();
  }

  sync(): void {
    this.#requireTerm();
    this.#device.sync();
    this.#requireTerm();
  }

  reserve(positionBytes: number, lengthBytes: number): boolean {
    return this.#device.reserve(positionBytes, lengthBytes);
  }

  discard(positionBytes: number, lengthBytes: number): void {
    if (this.#hasTerm()) this.#device.discard(positionBytes, lengthBytes);
  }

  uncache(positionBytes: number, lengthBytes: number): void {
    this.#device.uncache?.(positionBytes, lengthBytes);
  }

  close(): void {
    try {
      this.#termEndsMs = Number.NEGATIVE_INFINITY;
      if (this.#hasTerm()) this.#device.write(encodeClaim({ writer: this.#writer, termMs: 0 }), CLAIM_AT);
    } catch {
      // The next writer then waits, as after a crash.
    }
    this.#setup.uncached?.close();
    this.#device.close();
  }

  /** A sync on another thread is held to the same rule. */
  guard(background: BackgroundSync): BackgroundSync {
    const finish = background.finish.bind(background);
    background.finish = (): void => {
      finish();
      this.#requireTerm();
    };
    return background;
  }

  #guardUpkeep(mirror: Redundancy): Redundancy {
    return {
      get comparing(): boolean {
        return mirror.comparing;
      },
      set comparing(value: boolean) {
        mirror.comparing = value;
      },
      maintain: (nowMs) => this.#hasTerm() && mirror.maintain(nowMs),
      status: () => mirror.status(),
    };
  }

  /** A damaged claim is nobody's, and so is one that is being written: its writer has yet to start waiting. */
  #readClaim(): Claim | undefined {
    const block = this.#block;
    (this.#setup.uncached ?? this.#device).read(block, CLAIM_AT);
    return decodeClaim(block);
  }

  #requireTerm(): void {
    const { clock, termMs, path } = this.#setup;
    const nowMs = clock.nowMs();
    if (nowMs < this.#termEndsMs) return;
    if (this.#lost === undefined && (this.#readClaim()?.writer ?? this.#writer) !== this.#writer) {
      this.#lost = new ClaimLost(`another writer has opened ${path} in spite of its lock, and the partition is fenced`);
    }
    if (this.#lost !== undefined) throw this.#lost;
    if (nowMs >= this.#termsFromMs) this.#termEndsMs = nowMs + termMs;
  }

  #hasTerm(): boolean {
    try {
      this.#requireTerm();
      return true;
    } catch {
      return false;
    }
  }
}
