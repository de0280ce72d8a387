/** Checks that what a transaction has read is still so: at its commit, and after each read that it makes. */
import { coded } from '../../base/errors.js';
import { type Op, wait } from '../../base/op.js';
import { RecordKey, RecordType, readEntry, versionOfInode } from '../../format/records.js';
import type { Mark, Reply, Request } from '../../protocol/messages.js';
import { Kind } from '../../protocol/nodes.js';
import type { Step, StepOf } from '../../protocol/steps.js';
import type { Engine, LiveState } from '../engine.js';
import type { State } from '../state.js';
import { BLOCKED, lockedOut } from './locks.js';

const stale = (what: string): Error => coded('ECONFLICT', `${what} that the transaction read has changed`);

const directory = new RecordKey();
const first = new RecordKey();
const end = new RecordKey();

export function expectVersion({ locks, queries }: State, ino: number, version: number): void {
  locks.readInode(ino);
  const at = queries.findInode(ino);
  if (at < 0 || versionOfInode(queries.tree.view, at) !== version) throw stale('a key');
}

export function expectKey(state: State, { dir, name, ino, version, expiresAtMs }: StepOf<'expectKey'>): void {
  state.locks.readName(dir.ino, name);
  const found = state.queries.lookup(dir.ino, name);
  const entry = found?.kind === Kind.file ? found : undefined;
  if ((entry?.ino ?? 0) !== ino || (entry?.expiresAtMs ?? 0) !== expiresAtMs) throw stale('a key');
  if (version !== 0) expectVersion(state, ino, version);
}

export function expectCount({ locks, queries }: State, { dir, from, to, count }: StepOf<'expectCount'>): void {
  const { view } = queries.tree;
  locks.readDirectory(dir.ino);
  queries.requireInode(dir.ino);
  const nowMs = queries.nowMs();
  end.start(dir.ino, RecordType.entry).name(to ?? '');
  let found = 0;
  queries.scan(
    directory.start(dir.ino, RecordType.entry),
    (key, keyLength, value, length) => {
      if (to !== undefined && end.compare(view, key, keyLength) <= 0) return false;
      const { kind, expiresAtMs } = readEntry(view, value, length);
      if (kind === Kind.file && (expiresAtMs === 0 || expiresAtMs > nowMs)) found++;
      return found <= count;
    },
    first.start(dir.ino, RecordType.entry).name(from),
  );
  if (found !== count) throw stale('a range');
}

/** No lock keeps a key from expiring, so every partition looks at the first such time among all that were read. */
export function expectNoExpiry({ queries }: State, untilMs: number): void {
  if (untilMs !== 0 && untilMs <= queries.nowMs()) throw stale('a key');
}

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
