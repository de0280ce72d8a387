/** Answers a transaction that asks whether its reads still hold, without committing anything. */
import { coded } from '../../base/errors.js';
import { type Op, wait } from '../../base/op.js';
import type { Mark, Reply, Request } from '../../protocol/messages.js';
import type { Step } from '../../protocol/steps.js';
import type { Engine, LiveState } from '../engine.js';
import { expectNoExpiry } from './expectations.js';
import { BLOCKED, lockedOut } from './locks.js';

function markOf({ intents, steps, storage }: LiveState): Mark {
  let floor = storage.counters.version;
  for (const { vote } of intents.prepared.values()) floor = Math.min(floor, vote);
  return { floor, era: steps.era, removals: steps.puts.removals };
}

export function validate(state: LiveState, steps: Step[], untilMs: number): Mark {
  for (const step of steps) {
    if (!step.type.startsWith('expect')) throw coded('EINVAL', `a '${step.type}' step is no expectation`);
    state.steps.check(step);
  }
  expectNoExpiry(state, untilMs);
  return markOf(state);
}

/**
 * Keeps its own steps locked, in memory alone, while the next partition does the same. So all hold at the instant when
 * the last partition checks its own.
 */
export function* validateInTurn(engine: Engine, { parts, untilMs }: Request<'validate'>): Op<Reply<'validate'>> {
  const [{ steps }, ...rest] = parts;
  const state = engine.begin();
  let mark: Mark;
  try {
    mark = engine.run((live) => validate(live, steps, untilMs));
  } catch (error) {
    throw error === BLOCKED ? lockedOut() : error;
  }
  const locks = state.steps.locksFor(steps, []);
  state.locks.add(locks);
  try {
    const marks = yield* wait(engine.env.peers.send(rest[0].partition, 'validate', { parts: rest, untilMs }));
    if (engine.state !== state) throw coded('EAGAIN', 'the partition has recovered from an error');
    return [mark, ...marks];
  } finally {
    state.locks.remove(locks);
    for (const { ino } of locks.shared!) state.inodes.reconsider(ino);
  }
}

/** Whether a key that has since been found at `version`, or absent if that is 0, was so ever since the mark was taken. */
export function isUnchanged(state: LiveState, { dir, name, version, mark }: Request<'isUnchanged'>): boolean {
  const { steps, queries } = state;
  if (mark.era !== steps.era) return false;
  if (version !== 0) return version <= mark.floor;
  return mark.removals === steps.puts.removals && queries.entry(dir, name) === undefined;
}
