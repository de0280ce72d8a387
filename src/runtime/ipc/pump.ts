/** The channels on which one thread awaits replies, and the doorbell that announces them. */
import type { CallerEnd } from './caller-end.js';
import type { Doorbell } from './doorbell.js';

/** Nobody rings when a worker dies or starts, so a thread that waits looks again this often. */
export const PROBE_MS = 50;
/** A channel is heavy if its last poll moved this much, and one poll gives all such channels about this much. */
const HEAVY_BYTES = 64 * 1024;
const HEAVY_POLL_BYTES = 512 * 1024;

export class Pump {
  protected readonly busy = new Set<CallerEnd>();
  #putOffHeavy = false;

  constructor(readonly doorbell: Doorbell) {}

  get isIdle(): boolean {
    return this.busy.size === 0;
  }

  attend(end: CallerEnd): void {
    this.busy.add(end);
  }

  /**
   * Settles calls that have been answered, and gives true if anything moved; then call it again soon. Channels with
   * little traffic go first, and the others take turns, so a thread's quiet client never waits behind its busy ones.
   */
  poll(): boolean {
    const { busy } = this;
    let moved = false;
    let heavyEnds = 0;
    for (const end of busy) {
      if (end.pollBytes >= HEAVY_BYTES && busy.size > 1) heavyEnds++;
      else if (this.#pollOne(end)) moved = true;
    }
    // Returning lets the callers of the settled promises go on.
    this.#putOffHeavy = moved && heavyEnds > 0 && !this.#putOffHeavy;
    if (heavyEnds === 0 || this.#putOffHeavy) return moved;

    let spentBytes = 0;
    for (const end of busy) {
      if (end.pollBytes < HEAVY_BYTES) continue;
      if (this.#pollOne(end)) {
        moved = true;
        spentBytes += end.pollBytes;
        if (busy.delete(end)) busy.add(end);
      }
      if (--heavyEnds === 0 || spentBytes >= HEAVY_POLL_BYTES) break;
    }
    return moved;
  }

  #pollOne(end: CallerEnd): boolean {
    const moved = end.poll();
    if (moved) end.endPoll();
    if (end.isIdle) this.busy.delete(end);
    return moved;
  }
}
