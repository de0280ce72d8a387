/**
 * Looks for an order of steps that respects their times and that the model accepts: the search of Wing and Gong, with
 * Lowe's memory of the configurations that led nowhere.
 *
 * A step is `{ apply, fromMs, untilMs, after }`. It takes effect at one instant between its two times, and
 * later than the steps in `after`. `apply(state)` gives false if the step cannot happen in that state. Two more members
 * only save time. If `settles(state)` gives true, it has taken the step in a way that no other step could mind, so no
 * other order need be tried. A step that `isEarly` most likely happened near its start, and any other near its end.
 */
import { State } from './state.js';

/** The search has given up. The history is then neither right nor wrong. */
export class TooHard extends Error {}

const MAX_CONFIGURATIONS = 100_000;

/** The steps that may come next, the likeliest first. */
function candidatesOf(head) {
  const candidates = [];
  let limitMs = Number.POSITIVE_INFINITY;
  for (let node = head.next; node !== head && node.step.fromMs <= limitMs; node = node.next) {
    limitMs = Math.min(limitMs, node.step.untilMs);
    if (node.awaited > 0) continue;
    let at = candidates.length;
    for (; at > 0 && candidates[at - 1].likelyMs > node.likelyMs; at--) candidates[at] = candidates[at - 1];
    candidates[at] = node;
  }
  return candidates;
}

/** A ring of the steps not yet taken, by their start. */
function ringOf(steps) {
  const nodeOf = (step, index) => ({ step, index, likelyMs: 0, previous: null, next: null, awaited: 0, followers: [] });
  const head = nodeOf(undefined, -1);
  const nodes = new Map(steps.toSorted((a, b) => a.fromMs - b.fromMs).map((step, at) => [step, nodeOf(step, at)]));
  let last = head;
  for (const node of nodes.values()) {
    node.previous = last;
    last = last.next = node;
    node.likelyMs = node.step.isEarly ? node.step.fromMs : node.step.untilMs;
    node.awaited = node.step.after.length;
    for (const earlier of node.step.after) nodes.get(earlier).followers.push(node);
  }
  head.previous = last;
  last.next = head;
  return head;
}

/** Moves on to the next way to answer a step's questions. False if there is none. */
function nextAnswers(answers) {
  while (answers.at(-1) === false) answers.pop();
  if (answers.length === 0) return false;
  answers[answers.length - 1] = false;
  return true;
}

/** Gives the entries of the state after one such order, or undefined if there is none. */
export function linearize(entries, steps) {
  const state = new State(entries);
  const head = ringOf(steps);
  const deadEnds = new Set();

  function goesOnFrom(node) {
    node.previous.next = node.next;
    node.next.previous = node.previous;
    for (const follower of node.followers) follower.awaited--;
    state.set('taken', node.index, true);
    if (finishes()) return true;
    for (const follower of node.followers) follower.awaited++;
    node.previous.next = node.next.previous = node;
    return false;
  }

  function finishes() {
    if (head.next === head) return true;
    const { hash } = state;
    if (deadEnds.has(hash)) return false;
    if (explores(candidatesOf(head))) return true;
    if (deadEnds.add(hash).size > MAX_CONFIGURATIONS) throw new TooHard();
    return false;
  }

  function explores(candidates) {
    const { mark } = state;
    for (const node of candidates) {
      const fits = node.step.settles?.(state);
      if (fits && goesOnFrom(node)) return true;
      state.undo(mark);
      if (fits) return false;
    }
    for (const node of candidates) {
      const answers = [];
      do {
        if (state.attempt(node.step.apply, answers) && goesOnFrom(node)) return true;
        state.undo(mark);
      } while (nextAnswers(answers));
    }
    return false;
  }

  return finishes() ? state.entries().filter(([table]) => table !== 'taken') : undefined;
}
