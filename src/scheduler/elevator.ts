/** Chooses among reserved streams on a disk that seeks: in C-SCAN order, as far as their deadlines allow. */

export interface SweepEntry {
  readonly deadlineMs: number;
  /** Where its next access is expected. */
  readonly positionBytes: number;
  /** The disk time that the rest of its call is expected to take. */
  remainingMs(): number;
}

/**
 * Finds the earliest deadline that leaves no time for one more request (`detourMs`) beside the work due by then. Only
 * that work may go next, and every earlier deadline has slack, so the sweep may take it in any order. Sorts `waiting`.
 */
export function nextInSweep<P extends SweepEntry>(
  waiting: P[],
  sweepBytes: number,
  detourMs: number,
  nowMs: number,
): P {
  waiting.sort((a, b) => a.deadlineMs - b.deadlineMs);
  let ahead: P | undefined;
  let lowest = waiting[0];
  let doneAtMs = nowMs + detourMs;
  for (let index = 0; index < waiting.length; index++) {
    const each = waiting[index];
    if (each.positionBytes < lowest.positionBytes) lowest = each;
    if (each.positionBytes >= sweepBytes && (ahead === undefined || each.positionBytes < ahead.positionBytes))
      ahead = each;
    doneAtMs += each.remainingMs();
    // Deadlines closer together than one request cannot be told apart by the order of service.
    const isLastOfGroup = index + 1 === waiting.length || waiting[index + 1].deadlineMs - each.deadlineMs > detourMs;
    if (doneAtMs > each.deadlineMs && isLastOfGroup) break;
  }
  return ahead ?? lowest;
}
