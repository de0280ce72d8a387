/** The blocks that named snapshots have. They are never reused, whether or not they are still live. */
import { Bitmap } from './bitmap.js';

export class Pins {
  /** Those that have been given up, and so are held by snapshots alone. */
  readonly held = new Bitmap();
  heldBlocks = 0;
  pinned = new Bitmap();

  /** Holds the pinned blocks of a run, and passes on the rest. */
  sift(at: number, count: number, pass: (at: number, count: number) => void): void {
    const end = at + count;
    this.pinned.grow(end);
    for (let from = at; from < end; ) {
      const isPinned = this.pinned.has(from);
      const to = this.pinned.next(from, end, !isPinned);
      if (isPinned) this.setHeld(from, to - from, true);
      else pass(from, to - from);
      from = to;
    }
  }

  setHeld(at: number, count: number, isHeld: boolean): void {
    this.held.grow(at + count);
    this.held.fill(at, count, isHeld);
    this.heldBlocks += isHeld ? count : -count;
  }
}
