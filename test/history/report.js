/** Shrinks a history that is not linearizable to the calls that matter, and words it. */
import { KINDS } from './calls/index.js';
import { changesNothing, cutAt, offsetsIn, outcomeOf, unknown } from './history.js';
import { describeNames, fileAt, NAMES } from './model.js';
import { TooHard } from './search.js';
import { State } from './state.js';

/** The store broke a promise. */
export class Violation extends Error {
  name = 'Violation';
}

const SHOWN_CALLS = 16;

function fails(history, calls) {
  try {
    return outcomeOf({ ...history, calls }) === undefined;
  } catch (error) {
    if (error instanceof TooHard) return false;
    throw error;
  }
}

/** The first call whose answer no order explains. */
function culpritOf(history) {
  const answered = history.calls.filter((call) => !call.isUnknown).sort((a, b) => a.endMs - b.endMs);
  let [low, high] = [0, answered.length - 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (fails(history, cutAt(history.calls, answered[middle].endMs))) high = middle;
    else low = middle + 1;
  }
  return answered[low];
}

/** The names that can have had a bearing on these. */
function reachOf(start, calls, state) {
  const groups = calls.filter((call) => !changesNothing(call)).map(({ names }) => names);
  for (const name of NAMES) groups.push(state.keysWith('file', fileAt(state, name) ?? 'none'));
  const reach = new Set(start);
  for (const name of reach)
    for (const group of groups) if (group.includes(name)) for (const one of group) reach.add(one);
  return NAMES.filter((name) => reach.has(name));
}

/** Whether a later call has replaced what this one left at the name, before a rename or a link could carry it off. */
function isOverwritten(call, name, others, culprit) {
  const related = others.filter((other) => other !== call && other.names.includes(name) && !other.code);
  const replacing = related.filter((other) => other.startMs > call.endMs && KINDS[other.kind].replaces?.(other));
  const goneMs = Math.min(...replacing.filter((other) => !other.isUnknown).map(({ endMs }) => endMs));
  const mayCarry = (other) => KINDS[other.kind].carries?.(other, name) && other.endMs > call.startMs;
  return goneMs < culprit.startMs && !related.some((other) => mayCarry(other) && other.startMs < goneMs);
}

/** Leaves out what came later, what changed nothing, what was overwritten, and what concerns other names. */
function shrink(history, culprit) {
  let calls = cutAt(history.calls, culprit.endMs);
  const leaveOut = (isNeedless) => {
    const rest = calls.filter((call) => call === culprit || !isNeedless(call));
    const others = rest.filter((call) => call !== culprit);
    if (rest.length < calls.length && fails(history, rest) && !fails(history, others)) calls = rest;
  };
  const inTurn = (isNeedless) => {
    for (const needless of calls.filter(isNeedless).reverse()) leaveOut((call) => call === needless);
  };
  // An error that the kind never gives is wrong whatever else happened.
  if (culprit.code !== undefined && !KINDS[culprit.kind].codes?.includes(culprit.code)) leaveOut(() => true);
  inTurn(changesNothing);
  for (let before = 0; before !== calls.length; ) {
    before = calls.length;
    const reach = reachOf(culprit.names, calls, new State(history.entries));
    leaveOut((call) => !call.names.some((name) => reach.includes(name)));
    inTurn((call) => call.names.every((name) => isOverwritten(call, name, calls, culprit)));
  }
  return calls.sort((a, b) => a.startMs - b.startMs);
}

/** Replaces the earliest calls of a long history by a state that they can lead to, and in which the rest can begin. */
function shorten(history, culprit) {
  const byEnd = history.calls.toSorted((a, b) => Number(a.endMs > b.endMs) - Number(a.endMs < b.endMs));
  for (let cut = byEnd.length - SHOWN_CALLS; cut > 0; cut--) {
    const entries = outcomeOf({ ...history, calls: byEnd.slice(0, cut) }, offsetsIn(history));
    const rest = { ...history, entries, calls: history.calls.filter((call) => byEnd.indexOf(call) >= cut) };
    const others = rest.calls.filter((call) => call !== culprit);
    if (entries !== undefined && fails(rest, rest.calls) && !fails(rest, others)) return rest;
  }
  return history;
}

export function describeCall(call, originMs = 0) {
  const { id, kind, client, names, startMs, endMs, result, code, message, isUnknown, ...given } = call;
  const time = (ms) => (Number.isFinite(ms) ? (ms - originMs).toFixed(3) : '').padStart(9);
  const plain = (value) => JSON.stringify(value)?.replace(/"(\w+)":/g, '$1:');
  const outcome = isUnknown ? 'unknown' : code === undefined ? (plain(result) ?? 'nothing') : `${code} (${message})`;
  return `${time(startMs)} ${time(endMs)}  client ${client}: ${kind} ${names.join(' ')} ${plain(given)} -> ${outcome}`;
}

export function describeWaiting(calls) {
  const waiting = calls.filter(({ endMs }) => !Number.isFinite(endMs));
  return ['these calls still wait:', ...waiting.map((call) => describeCall(unknown(call), calls[0].startMs))].join(
    '\n',
  );
}

export function violationOf(history, circumstance) {
  const culprit = culpritOf(history);
  const { entries, calls } = shorten({ ...history, calls: shrink(history, culprit) }, culprit);
  const names = NAMES.filter((name) => calls.some((call) => call.names.includes(name)));
  const lines = [
    `no order of the calls explains the answer to ${culprit.kind}${circumstance ? `, ${circumstance}` : ''}. At first:`,
    ...describeNames(new State(entries), names).map((line) => `    ${line}`),
    `Then these ${calls.length} of ${history.calls.length} calls, from and to the millisecond shown:`,
    ...calls.map((call) => `${call === culprit ? '!' : ' '}${describeCall(call, calls[0].startMs)}`),
  ];
  return new Violation(lines.join('\n'));
}
