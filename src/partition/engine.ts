/**
 * Keeps a partition's state in service: runs transactions on it, commits them in groups, tells those who wait when
 * their changes are durable, and recovers after an error.
 *
 *   what failed                                   then
 *   a request, before it changed anything         that request alone fails
 *   a transaction midway, or a write              the uncommitted group fails, and the state is recovered
 *   the same, with changes kept in memory alone   `fenced`, since a later sync must not vouch for what was lost
 *   that recovery                                 `failed`, and it is tried again at a later request; or `corrupt`
 *   a sync, or an invariant                       `fenced` until the store is reopened
 */

import type { Clock } from '../base/clock.js';
import { assert, type CodedError, coded, codeOf, messageOf } from '../base/errors.js';
import { Future } from '../base/op.js';
import type { JournalMode } from '../base/settings.js';
import { type Arena, Header } from '../cache/arena.js';
import type { BackgroundSync, Device } from '../device/device.js';
import type { DeviceIdentity } from '../format/superblock.js';
import { Queries } from '../lookup/queries.js';
import type { Link } from '../protocol/link.js';
import type { PartitionState } from '../protocol/stats.js';
import { Checks } from './inspect/check.js';
import { Intake, type IntakeSetup } from './intake.js';
import { Contents } from './namespace/contents.js';
import { Holds } from './namespace/holds.js';
import { Inodes, type Owner } from './namespace/inodes.js';
import { Space } from './namespace/space.js';
import { Quotas } from './quotas/quotas.js';
import { Receipts } from './receipts.js';
import type { State } from './state.js';
import { CountedDevice } from './storage/counted-device.js';
import { newCounts, recover } from './storage/recovery.js';
import { Intents } from './txn/intents.js';
import { Locks } from './txn/locks.js';
import { PutRuns } from './txn/put-runs.js';
import { Steps } from './txn/steps.js';
import { Waiters } from './waiters.js';

/** All that a partition knows of the world. */
export interface Environment {
  identity: DeviceIdentity;
  device: Device;
  backgroundSync?: BackgroundSync;
  /** Whether nobody contends for the disk, so that callers may post and read by themselves, and be charged afterwards. */
  hasLease(): boolean;
  /** One word that all partitions share: it counts the instants at which snapshots have been taken. */
  instants: Int32Array;
  arena: Arena;
  intake: IntakeSetup;
  journal: JournalMode;
  capacityBytes?: number;
  /** The device must then keep its writes in memory. */
  readOnly: boolean;
  /** With `readOnly`: goes on past damage, and treats what was lost as absent. */
  salvage?: boolean;
  /** Other processes may connect. */
  served?: boolean;
  /** Some of them may have held files at the owner before this one. */
  inherits?: boolean;
  owner: Owner;
  /** To the other partitions. Replies must come between this partition's calls, never during one. */
  peers: Link;
  /** For timers. */
  clock: Clock;
  /** For files' times and expiry: whole milliseconds since 1970. */
  dateMs(): number;
  /** From 0 up to 1. */
  random(): number;
  /** For reports only. */
  hostFreeBytes(): number;
}

export interface LiveState extends State {
  readonly steps: Steps;
  readonly putRuns: PutRuns;
  readonly intents: Intents;
  readonly checks: Checks;
  readonly receipts: Receipts;
}

/** Why a partition is out of service. */
interface Failure {
  state: PartitionState;
  error: CodedError;
}

/**
 * Where the open group stands.
 *
 *   unsynced    nobody waits for its sync                        it is written
 *   due         somebody does, and the disk is free              it is written and synced
 *   gathering   somebody does, and an earlier sync is under way  it grows until that one ends
 *   overdue     an earlier sync has taken too long               it is written, and synced on this thread
 */
type Stage = 'unsynced' | 'due' | 'gathering' | 'overdue';

/** What a partition says while a rollback is pending. A client's request waits instead. */
export const ROLLING_BACK: CodedError = coded('EAGAIN', 'the store is being rolled back');

const RETRY_MS = 100;
/** A turn of bulky writes that has lasted this long starts a sync, so that the disk works while the rest is served. */
const EARLY_SYNC_MS = 0.4;
/** With fewer waiting for a sync, or less for it to write, handing it to another thread costs more than it gains. */
const CROWD = 4;
const BULK_BYTES = 64 * 1024;
/** A sync in the background that takes longer is overtaken by one in the foreground. */
const SYNC_PATIENCE_MS = 250;

/** State that has broken an invariant must not reach the disk, and a recovery might well break it again. */
const isBrokenInvariant = (error: unknown): boolean =>
  codeOf(error) === 'EINTERNAL' || error instanceof WebAssembly.RuntimeError;

const pollSync = ({ storage }: LiveState): void => storage.pollSync();
const beginSync = ({ storage }: LiveState): void => storage.beginSync();
const syncNow = ({ storage }: LiveState): void => storage.commit(true);

export class Engine {
  readonly holds = new Holds();
  readonly device: CountedDevice;
  readonly counts = newCounts();
  readonly intake: Intake;
  /** Set while a snapshot's instant is awaited. Nothing is posted meanwhile, so that every change passes here first. */
  beforeChange: (() => void) | undefined;
  #state: LiveState | undefined;
  #failure: Failure | undefined;
  /** What requests get while a rollback is pending. */
  #refusal: Error | undefined;
  #retryAtMs = 0;
  readonly #waiters = new Waiters();
  #syncWanted = false;
  #syncBegunMs = 0;

  constructor(readonly env: Environment) {
    this.device = new CountedDevice(env.device, env.backgroundSync);
    this.intake = new Intake(env.intake);
    this.#recover();
  }

  /** Undefined while out of service. */
  get state(): LiveState | undefined {
    return this.#state;
  }

  get failure(): Failure | undefined {
    return this.#failure;
  }

  /** How soon `flush` should be called again if nothing else happens. The end of a sync wakes the host. */
  get flushDelayMs(): number {
    if (this.#state?.storage.isSyncing) return this.#waiters.wantWrite ? 0 : SYNC_PATIENCE_MS;
    return this.#waiters.count > 0 || this.#syncWanted ? 0 : Number.POSITIVE_INFINITY;
  }

  /** Whether to `flush` before more requests are served: to answer for a sync that has ended, or to begin one. */
  wantsFlush(turnMs: number): boolean {
    const { background } = this.device;
    if (this.#state?.storage.isSyncing) return !background!.isUnderWay;
    return turnMs > EARLY_SYNC_MS && this.#syncWanted && this.#state?.storage.groupIsBulky === true && this.#canOverlap;
  }

  get #canOverlap(): boolean {
    return this.env.journal !== 'none' && this.device.background?.isReady === true;
  }

  /** The state to run a transaction on; follow it with `endTransaction` or `abandon`. */
  begin(): LiveState {
    this.shutIntake();
    this.beforeChange?.();
    return this.beginReading(false);
  }

  /** The same for a request that changes nothing. With `catchesUp` it sees all that has been posted. */
  beginReading(catchesUp: boolean): LiveState {
    if (catchesUp) this.catchUp();
    const state = this.inService();
    if (this.#refusal !== undefined) throw this.#refusal;
    return state;
  }

  /** The state, even if a rollback is pending. */
  inService(): LiveState {
    if (this.#failure?.state === 'failed' && this.env.clock.nowMs() >= this.#retryAtMs) this.#recover();
    if (this.#state === undefined) throw this.#failure!.error;
    return this.#state;
  }

  /** Keeps everyone out, readers of the cache included, for just as long as the catalog has a pending rollback. */
  turnAwayIfRollingBack(refusal: Error = ROLLING_BACK): void {
    if (this.#state === undefined) return;
    const { catalog, cache } = this.#state.storage;
    this.#refusal = catalog.pendingRollback && refusal;
    cache.beginChange();
    cache.arena.header[Header.isRecovering] = Number(this.#refusal !== undefined);
    cache.arena.endEpoch();
    cache.endChange();
  }

  /** Syncs, and builds the state anew from the device. */
  reload(): void {
    const state = this.#state;
    this.#step(syncNow);
    if (state !== undefined && this.#state === state) this.#restart(ROLLING_BACK);
  }

  catchUp(): void {
    if (this.intake.isOpen) this.maintain((state) => this.intake.catchUp(state));
  }

  /** Applies what has been posted, and takes no more until the next `flush`. */
  shutIntake(): void {
    if (this.intake.isOpen) this.maintain((state) => this.intake.shut(state));
  }

  /** Call it when a transaction has thrown. */
  abandon(error: unknown): void {
    if (this.#state === undefined) return;
    if (this.#state.storage.touched || this.device.fence || isBrokenInvariant(error)) this.#restart(error);
    else this.#state.storage.endTransaction();
  }

  run<T>(transaction: (state: LiveState) => T): T {
    const state = this.begin();
    try {
      const result = transaction(state);
      state.storage.endTransaction();
      return result;
    } catch (error) {
      this.abandon(error);
      throw error;
    }
  }

  /** Runs work that leaves the state unusable if it throws: commits and slices of checkpoints. */
  maintain(work: (state: LiveState) => void): void {
    if (this.#state === undefined) return;
    try {
      work(this.#state);
    } catch (error) {
      this.#restart(error);
    }
  }

  /** Calls `tell` once every change so far would survive the process or, with `sync`, a power cut; or with an error. */
  whenDurable(sync: boolean, tell: (error: unknown) => void, calls = 1): void {
    this.#waiters.add(this.#state!.storage.ended, sync, calls, tell);
    this.#syncWanted ||= sync;
  }

  synced(): Future {
    const future = new Future();
    this.whenDurable(true, (error) => (error === undefined ? future.resolve() : future.reject(error)));
    return future;
  }

  /** Has the next `flush` sync, though nobody waits for it. With `atLeisure`, only if that will hold nothing up. */
  wantSync(atLeisure: boolean): void {
    this.#syncWanted ||= !atLeisure || (!this.#state!.storage.isSyncing && this.#canOverlap);
  }

  /**
   * The group commit: one write, and one sync for all who wait for one. If the worker `isBusy`, or soon will be, the
   * sync runs in the background, and those who come meanwhile gather for the next.
   */
  flush(isBusy = false): void {
    if (this.#state?.storage.isSyncing) this.#step(pollSync);
    const stage = this.#stage;
    if (stage === 'due' || stage === 'overdue') this.#syncWanted = false;
    if (stage !== 'gathering' || this.#cannotWait) this.#step(this.#write);
    if (stage === 'due' && this.#isWorthOverlapping(isBusy)) {
      this.#syncBegunMs = this.env.clock.nowMs();
      this.#step(beginSync);
    } else if (stage === 'due' || stage === 'overdue') this.#step(syncNow);
  }

  get #stage(): Stage {
    if (this.#state?.storage.isSyncing !== true) return this.#syncWanted ? 'due' : 'unsynced';
    if (this.env.clock.nowMs() - this.#syncBegunMs >= SYNC_PATIENCE_MS) return 'overdue';
    return this.#syncWanted ? 'gathering' : 'unsynced';
  }

  /** Whether the open group must be written before its sync can begin. */
  get #cannotWait(): boolean {
    return this.#waiters.wantWrite || this.intake.isOpen || this.#state!.storage.groupIsFull;
  }

  #isWorthOverlapping(isBusy: boolean): boolean {
    const { count } = this.#waiters;
    return (isBusy || count === 0 || (count >= CROWD && this.device.unsyncedBytes >= BULK_BYTES)) && this.#canOverlap;
  }

  close(): void {
    this.maintain((state) => this.intake.withdraw(state));
    this.flush();
    if (this.#waiters.count > 0) this.#step(syncNow);
    try {
      const state = this.#state;
      if (state === undefined || this.env.readOnly) return;
      state.checks.abandon();
      state.contents.units.releaseAll();
      while (state.inodes.reapable.size > 0) state.space.reap();
      state.storage.checkpoint(true);
      this.intake.close();
      state.storage.allocator.trim(0);
    } finally {
      this.#stop('failed', coded('ECLOSED', 'the store is closed'));
      this.#retryAtMs = Number.POSITIVE_INFINITY;
      this.device.close();
    }
  }

  readonly #write = (state: LiveState): void => {
    const { intake } = this;
    const opens = this.beforeChange === undefined && this.#refusal === undefined && intake.prepare(state, this.env);
    state.storage.commit(false);
    intake.release(state);
    if (opens) intake.open(state);
  };

  /** Takes a step of a commit, and tells those for whom that is enough. */
  #step(step: (state: LiveState) => void): void {
    const state = this.#state;
    this.maintain(step);
    if (state === undefined || this.#state !== state || this.#waiters.count === 0) return;
    const { mode, ended, written, synced } = state.storage;
    assert(synced <= written && written <= ended, 'a transaction is written before it is synced');
    this.#waiters.settle(mode === 'none' ? ended : written, synced);
  }

  #restart(cause: unknown): void {
    const old = this.#state!.storage;
    this.intake.halt();
    const acknowledged = Math.max(this.#waiters.acknowledged, this.intake.reliedOn);
    this.#syncWanted = false;
    if (this.device.fence) this.#stop('fenced', this.device.fence);
    else if (isBrokenInvariant(cause)) this.#stop('fenced', cause);
    else this.#recover();
    // A recovery syncs all that it finds, which may include the group whose write seemed to fail.
    const durable = this.#state === undefined ? old.synced : old.survivorsAt(this.#state.storage.origin);
    const kept = this.#state === undefined ? old.written : durable;
    if (acknowledged > kept && this.#failure?.state !== 'fenced') {
      const lost = `changes since the last checkpoint were lost (${messageOf(cause)}), and the partition is fenced`;
      this.#stop('fenced', coded('EIO', lost, cause));
    }
    let error = this.#failure?.state === 'fenced' ? this.#failure.error : this.#named(cause);
    if (this.#state === undefined && this.#failure?.state !== 'fenced') {
      error = coded('EIO', `${error.message}; the outcome of the call is unknown`, cause);
    }
    this.#waiters.settleAll(kept, durable, error);
  }

  #recover(): void {
    const { env, holds } = this;
    try {
      const { arena, identity, readOnly, salvage, served, owner } = env;
      const capacityBytes = env.capacityBytes ?? Number.POSITIVE_INFINITY;
      const setup = { device: this.device, arena, mode: env.journal, capacityBytes, counts: this.counts };
      const storage = recover(setup, {
        identity,
        readOnly,
        salvage,
        served,
        epoch: Math.floor(env.random() * 2 ** 53),
      });
      const queries = new Queries(storage.tree, identity.id, env.dateMs);
      const contents = new Contents(storage, queries);
      const locks = new Locks(storage.cache, holds.frozen);
      const quotas = new Quotas(storage, queries);
      const inodes = new Inodes(storage, queries, contents, holds, locks, quotas);
      const space = new Space(storage, contents, inodes, identity);
      const state: State = { storage, queries, contents, inodes, locks, space, quotas, holds, owner };
      const steps = new Steps(state, Math.floor(env.random() * 2 ** 52));
      const checks = new Checks(storage, this.device);
      space.onShortage = () => checks.abandon();
      const live = {
        ...state,
        steps,
        checks,
        receipts: new Receipts(state),
        putRuns: new PutRuns(state),
        intents: new Intents({ ...state, steps }),
      };
      this.intake.replay(live, Math.floor(env.random() * 2 ** 52), env);
      // Not sooner: the space that was set aside for the intake is among it.
      if (!storage.origin.clean) storage.allocator.discardUnused();
      this.#state = live;
      this.#waiters.acknowledged = 0;
      this.#failure = undefined;
      this.turnAwayIfRollingBack();
      storage.endTransaction();
    } catch (error) {
      this.#stop(this.device.fence ? 'fenced' : codeOf(error) === 'ECORRUPT' ? 'corrupt' : 'failed', error);
      this.#retryAtMs = env.clock.nowMs() + RETRY_MS;
    }
  }

  #stop(state: PartitionState, cause: unknown): void {
    this.env.arena.shutOutReaders();
    this.intake.halt();
    this.#state = undefined;
    this.#failure = { state, error: this.#named(cause) };
  }

  #named(cause: unknown): CodedError {
    return coded(codeOf(cause) ?? 'EINTERNAL', `partition '${this.env.identity.name}': ${messageOf(cause)}`, cause);
  }
}
