/** The channels on which one thread awaits replies, and the doorbell that announces them. */
import type { CallerEnd } from './caller-end.js';
import type { Doorbell } from './doorbell.js';

/** Nobody rings when a worker dies or starts, so a thread that waits looks again this often. */
export const PROBE_MS = 50;

export class Pump {
  protected readonly busy = new Set<CallerEnd>();

  constructor(readonly doorbell: Doorbell) {}

  get isIdle(): boolean {
    return this.busy.size === 0;
  }

  attend(end: CallerEnd): void {
    this.busy.add(end);
  }

  /** Settles the calls that have been answered. True if anything moved. */
  poll(): boolean {
    let moved = false;
    for (const end of this.busy) {
      if (end.poll()) moved = true;
      if (end.isIdle) this.busy.delete(end);
    }
    return moved;
  }
}
