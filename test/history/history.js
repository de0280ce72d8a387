/**
 * Judges a history: the calls of one round, each with its times and its outcome, and the state that the round began in.
 *
 * A call is `{ id, kind, client, names, startMs, endMs }`, its arguments, and a `result`, an error's `code`, or
 * `isUnknown` if its caller died first.
 */
import { KINDS } from './calls/index.js';
import { observation } from './calls/steps.js';
import { noteOffsets } from './content.js';
import { linearize } from './search.js';

/** Where in its file each value was read. A number that an earlier round used too has no certain place. */
export function offsetsIn({ entries, calls }) {
  const [offsets, earlier] = [new Map(), new Map()];
  for (const call of calls) {
    const { shows, contents } = KINDS[call.kind];
    if (shows !== undefined && call.result !== undefined) noteOffsets(offsets, call.result, shows(call));
    for (const text of (call.result && contents?.(call)) || []) noteOffsets(offsets, text, 0);
  }
  for (const [table, , text] of entries) if (table === 'content') noteOffsets(earlier, text, 0);
  for (const value of earlier.keys()) offsets.set(value, undefined);
  return offsets;
}

function modelOf(call, isTight, offsets) {
  const kind = KINDS[call.kind];
  const { code } = call;
  if (call.isUnknown) return kind.onlyReads ? [] : kind.steps(call, offsets);
  if (code === undefined || kind.codes?.includes(code)) return kind.steps(call, offsets);
  const isAborted = code === 'ABORT_ERR' && call.abortMs !== undefined;
  const mayLackRoom = code === 'ENOSPC' && isTight && !kind.onlyReads && !kind.onlyFrees?.(call);
  if (!isAborted && !mayLackRoom) return [observation(() => false)];
  if (kind.isSeveral?.(call)) return optional(kind.steps(unknown(call), offsets));
  return (mayLackRoom && kind.whenFull?.(call)) || [];
}

function optional(steps) {
  for (const step of steps) {
    const { apply } = step;
    if (!step.isCertain) step.apply = (state) => state.either() || apply(state);
  }
  return steps;
}

/** The call as if nobody had heard its answer, and it may have taken effect up to `endMs`. */
export function unknown(call, endMs = call.endMs) {
  return { ...call, endMs, isUnknown: true, result: undefined, code: undefined };
}

function stepsOf({ calls, isTight }, offsets) {
  const all = [];
  const latest = new Map();
  for (const call of calls.toSorted((a, b) => a.startMs - b.startMs)) {
    const steps = call.isUnknown ? optional(modelOf(call, isTight, offsets)) : modelOf(call, isTight, offsets);
    for (const step of steps) {
      step.fromMs ??= call.startMs;
      step.untilMs ??= call.endMs;
      all.push(step);
    }
    if (!KINDS[call.kind].isOrdered || steps.length === 0) continue;
    for (const name of call.names) {
      const queue = `${call.client} ${name}`;
      const earlier = latest.get(queue);
      if (earlier?.untilMs >= call.startMs && !steps[0].after.includes(earlier)) steps[0].after.push(earlier);
      latest.set(queue, steps[0]);
    }
  }
  return all;
}

/** The state after the history, or undefined if it is not linearizable. With `isTight`, the store may be full. */
export function outcomeOf(history, offsets = offsetsIn(history)) {
  return linearize(history.entries, stepsOf(history, offsets));
}

/** The history as it stood at an instant. Calls that were under way may take effect until `lastMs`. */
export function cutAt(calls, timeMs, lastMs = Number.POSITIVE_INFINITY) {
  return calls
    .filter(({ startMs }) => startMs <= timeMs)
    .map((call) => (call.endMs <= timeMs ? call : unknown(call, lastMs)));
}

/** Whether it is a read, a refusal, or a delete that found no key. */
export function changesNothing(call) {
  const { onlyReads, codes, isSeveral } = KINDS[call.kind];
  if (call.code === undefined) return onlyReads || call.result === false;
  return codes?.includes(call.code) || !isSeveral?.(call);
}

/**
 * What a crash leaves of a history that was cut by it. With `losesUnsynced`, a write that did not ask for a sync may
 * be gone. A write can be read before it is safe, so nothing that was seen since the first such one began need hold.
 */
export function survivorsOf(calls, losesUnsynced) {
  const mayBeLost = (call) =>
    !changesNothing(call) && (call.isUnknown || (losesUnsynced && (!call.isSynced || call.code)));
  const doubtMs = Math.min(...calls.filter(mayBeLost).map(({ startMs }) => startMs));
  return calls
    .filter((call) => !changesNothing(call) || call.endMs < doubtMs)
    .map((call) => (mayBeLost(call) ? unknown(call) : call));
}
