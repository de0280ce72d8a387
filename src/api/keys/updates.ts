/**
 * Read, change and write of one key. A client's updates of a key queue instead of colliding: those that are waiting run
 * one after another on the value in memory, and share one conditional write and its sync.
 *
 * Nobody hears an outcome until that write is made, since each rests on those before it. If another writer got in
 * first, the round is run again.
 */
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import { drive, Future, type Op } from '../../base/op.js';
import { performance } from '../../base/timers.js';
import { Kind } from '../../protocol/nodes.js';
import { deletion, expiryOf, type KeyWrite } from '../../vfs/bucket/key-change.js';
import { type KeyEntry, parsedMetadata } from '../../vfs/bucket/key-info.js';
import { asBucketError, readEntry } from '../../vfs/bucket/key-reads.js';
import { writeKey } from '../../vfs/bucket/key-writes.js';
import type { Shard } from '../../vfs/bucket/shards.js';
import type { Ordering } from '../../vfs/ordering.js';
import { abortError } from '../../vfs/refusals.js';
import type { Session } from '../../vfs/session.js';
import { checkBytes, checkMetadata } from '../options/key-arguments.js';
import { waitForUser } from '../user-wait.js';
import type { Coder } from './encodings.js';

/** A round takes no further update once its functions have run for this long. */
const ROUND_MS = 5;
const EAGER_ATTEMPTS = 3;
const MAX_BACK_OFF_MS = 16;
const CLOSING_RETRIES = 10;

export interface Update {
  change(value: unknown, entry: KeyEntry<unknown> | undefined): unknown;
  coder: Coder | undefined;
  /** These two replace the key's, if they are given. */
  metadata: ByteString | undefined;
  ttlMs: number | undefined;
  synced: boolean;
  retries: number;
  signal: AbortSignal | undefined;
}

interface Call extends Update {
  /** A call whose write has been sent is past being aborted. */
  state: 'waiting' | 'sent' | 'settled';
  settle(outcome: Outcome): void;
}

type Outcome = { value: unknown } | { error: unknown };

/** What a round's functions have made of the key so far. */
interface Draft {
  value: Uint8Array | undefined;
  metadata: ByteString;
  ttlMs: number;
  expiresAtMs: number;
}

const ABSENT: Draft = { value: undefined, metadata: '', ttlMs: 0, expiresAtMs: 0 };

const isThenable = (value: unknown): value is Promise<unknown> =>
  typeof (value as Promise<unknown>)?.then === 'function';

const promiseOf = <T>(op: Op<T>): Promise<T> => new Promise((resolve, reject) => drive(op, resolve, reject));

function* waitFor(futures: Future[]): Op {
  yield* futures;
}

/** By session, bucket and key: the latest group, until it has ended. */
const latestGroups = new WeakMap<Session, Map<string, UpdateGroup>>();

export function update(
  session: Session,
  ordering: Ordering,
  shard: Shard,
  name: ByteString,
  given: Update,
): Promise<unknown> {
  session.enter();
  const groups = latestGroups.get(session) ?? new Map<string, UpdateGroup>();
  latestGroups.set(session, groups);
  const id = `${shard.node.ino}/${name}`;
  const latest = groups.get(id);
  const group = latest?.isOpen ? latest : new UpdateGroup(session, ordering, shard, name, latest);
  if (group !== latest) {
    groups.set(id, group);
    group.ended.onSettled(() => groups.get(id) === group && groups.delete(id));
  }
  return group.add(given);
}

/** Updates of a key that were called with no other write between them, and so share one place in its order. */
class UpdateGroup {
  readonly ended = new Future();
  readonly #session: Session;
  readonly #ordering: Ordering;
  readonly #shard: Shard;
  readonly #name: ByteString;
  readonly #calls: Call[] = [];
  /** The calls before this one have been settled. */
  #first = 0;
  #ticket: Future | undefined;
  #hasBegun = false;
  #sharesWrites = true;

  constructor(session: Session, ordering: Ordering, shard: Shard, name: ByteString, before: UpdateGroup | undefined) {
    this.#session = session;
    this.#ordering = ordering;
    this.#shard = shard;
    this.#name = name;
    session.enter();
    this.#run(before?.ended);
  }

  get isOpen(): boolean {
    return !this.#hasBegun && (this.#ticket === undefined || this.#ordering.isLast(this.#name, this.#ticket));
  }

  add(given: Update): Promise<unknown> {
    const { signal } = given;
    return new Promise((resolve, reject) => {
      const abort = (): void => {
        if (call.state === 'waiting') call.settle({ error: abortError(signal!) });
      };
      const call: Call = {
        ...given,
        state: 'waiting',
        settle: (outcome) => {
          if (call.state === 'settled') return;
          call.state = 'settled';
          signal?.removeEventListener('abort', abort);
          if ('error' in outcome) reject(asBucketError(outcome.error));
          else resolve(outcome.value);
          this.#session.leave();
        },
      };
      signal?.addEventListener('abort', abort);
      this.#calls.push(call);
    });
  }

  async #run(before: Future | undefined): Promise<void> {
    try {
      await this.#takeTurn();
      if (before?.settled === false) {
        this.#giveUpTurn();
        await promiseOf(waitFor([before]));
      }
      this.#hasBegun = true;
      for (let conflicts = 0; this.#hasWaitingCall(); ) {
        conflicts = (await this.#round()) ? 0 : conflicts + 1;
        if (conflicts <= EAGER_ATTEMPTS) continue;
        const { transport } = this.#session;
        const longestMs = Math.min(MAX_BACK_OFF_MS, 2 ** (conflicts - EAGER_ATTEMPTS));
        await promiseOf(waitFor([transport.sleep(transport.random() * longestMs)]));
      }
    } catch (error) {
      for (const call of this.#calls) call.settle({ error });
    } finally {
      this.ended.resolve();
      this.#giveUpTurn();
      this.#session.leave();
    }
  }

  #hasWaitingCall(): boolean {
    while (this.#calls[this.#first]?.state === 'settled') this.#first++;
    return this.#first < this.#calls.length;
  }

  #takeTurn(): Promise<void> {
    this.#ticket = new Future();
    return promiseOf(waitFor(this.#ordering.enter(this.#name, this.#ticket) ?? []));
  }

  /** An async function may wait for a put of this very key, so the key is not held while one runs. */
  #giveUpTurn(): void {
    const ticket = this.#ticket;
    this.#ticket = undefined;
    if (ticket !== undefined) this.#ordering.leave(this.#name, ticket);
  }

  /** Runs some of the waiting calls and writes what they give. False if another writer came first. */
  async #round(): Promise<boolean> {
    const stored = await promiseOf(this.#read());
    let draft: Draft = stored
      ? {
          value: stored.value,
          metadata: checkMetadata(stored.metadata),
          ttlMs: 0,
          expiresAtMs: stored.expiresAtMs ?? 0,
        }
      : ABSENT;
    const outcomes = new Map<Call, Outcome>();
    const endMs = performance.now() + ROUND_MS;
    for (const call of this.#waitingCalls()) {
      try {
        const entry = this.#entryOf(call, draft, stored);
        let value = call.change(entry?.value, entry);
        if (isThenable(value)) {
          this.#giveUpTurn();
          value = await waitForUser(this.#session, value, {
            signal: call.signal,
            stallTimeoutMs: Number.POSITIVE_INFINITY,
          });
        }
        draft = changed(draft, call, value);
        outcomes.set(call, { value });
      } catch (error) {
        outcomes.set(call, { error });
      }
      if (!this.#sharesWrites || performance.now() > endMs) break;
    }

    const calls = [...outcomes.keys()];
    // Even the delete of a missing key is written: what removed the key may not be synced yet.
    const isChanged = [...outcomes.values()].some((outcome) => 'value' in outcome);
    if (isChanged && this.#ticket === undefined) await this.#takeTurn();
    // The draft may hold the change of a call that has been aborted since.
    if (calls.some(({ state }) => state === 'settled')) return true;
    try {
      if (isChanged) await this.#write(draft, stored, calls);
    } catch (error) {
      return this.#refused(calls, error);
    }
    for (const [call, outcome] of outcomes) call.settle(outcome);
    return true;
  }

  *#waitingCalls(): Generator<Call> {
    for (let at = this.#first; at < this.#calls.length; at++)
      if (this.#calls[at].state === 'waiting') yield this.#calls[at];
  }

  *#read(): Op<KeyEntry | undefined> {
    yield* this.#session.pause();
    const stored = yield* readEntry(this.#session, this.#shard, this.#name);
    const entry = stored === undefined ? yield* this.#session.names.lookup(this.#shard.node, this.#name) : undefined;
    // It reads as missing and is never absent, so the write would conflict for ever.
    if (entry?.kind === Kind.symlink) throw coded('EINVAL', 'the key is a symbolic link');
    return stored;
  }

  /** Each function gets objects of its own, which it may change. */
  #entryOf({ coder }: Call, draft: Draft, stored: KeyEntry | undefined): KeyEntry<unknown> | undefined {
    if (draft.value === undefined) return undefined;
    const key = stored?.key ?? fromByteString(this.#name);
    const bytes = Buffer.from(draft.value);
    const entry: KeyEntry<unknown> = {
      key,
      size: bytes.length,
      version: stored?.version ?? 0,
      mtimeMs: stored?.mtimeMs ?? this.#session.transport.dateMs(),
      metadata: parsedMetadata(draft.metadata),
      value: coder === undefined ? bytes : coder.decode(key, bytes),
    };
    const expiresAtMs = expiryOf(this.#session, draft);
    return expiresAtMs === 0 ? entry : { ...entry, expiresAtMs };
  }

  #write(draft: Draft, stored: KeyEntry | undefined, calls: Call[]): Promise<unknown> {
    const write: KeyWrite = {
      ...deletion(this.#shard, this.#name, stored?.version),
      ...draft,
      ifAbsent: stored === undefined,
    };
    for (const call of calls) call.state = 'sent';
    return promiseOf(writeKey(this.#session, write, { synced: calls.some(({ synced }) => synced) }));
  }

  #refused(calls: Call[], error: unknown): boolean {
    const code = codeOf(error);
    const isConflict = code === 'ECONFLICT';
    // One call's value may be what does not fit, and the others must not fail for it.
    const isTriedAlone = calls.length > 1 && (code === 'ENOSPC' || code === 'EDQUOT');
    this.#sharesWrites &&= !isTriedAlone;
    for (const call of calls) {
      call.state = 'waiting';
      // A close waits for this call, which must therefore end.
      if (!this.#session.isOpen) call.retries = Math.min(call.retries, CLOSING_RETRIES);
      if (!(isTriedAlone || (isConflict && call.retries-- > 0))) call.settle({ error });
      else if (call.signal?.aborted) call.settle({ error: abortError(call.signal) });
    }
    return !isConflict;
  }
}

function changed(draft: Draft, { coder, metadata, ttlMs }: Update, value: unknown): Draft {
  if (value === undefined) return ABSENT;
  return {
    value: coder === undefined ? checkBytes(value, "what an update's function gives") : coder.encode(value),
    metadata: metadata ?? draft.metadata,
    ttlMs: ttlMs ?? draft.ttlMs,
    expiresAtMs: ttlMs === undefined ? draft.expiresAtMs : 0,
  };
}
