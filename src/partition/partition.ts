/**
 * One partition: a synchronous, deterministic state machine.
 *
 * Its host offers it requests with `handle`, calls `flush` when it has no more for the moment or `groupIsFull`, and
 * calls `tick` after that and whenever the time that `tick` gave has passed.
 */

import type { ByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { Future } from '../base/op.js';
import type { ArenaMemory } from '../cache/arena.js';
import type { Redundancy } from '../device/device.js';
import type { Call, PutRun } from '../protocol/frames.js';
import { type MessageType, messages, type RequestKind } from '../protocol/messages.js';
import { runIsStamped, runIsSynced } from '../protocol/put-runs.js';
import { type Stamp, stampOf } from '../protocol/stamp.js';
import { Engine, type Environment, type LiveState, ROLLING_BACK } from './engine.js';
import { HANDLERS, type Handler, type Services } from './handlers.js';
import { Inheritance } from './inheritance.js';
import { reportOn } from './inspect/report.js';
import { BULK_DIRECT_BLOCKS } from './namespace/contents.js';
import type { Caller, Hold } from './namespace/holds.js';
import * as requests from './requests.js';
import { SnapshotService } from './snapshots/service.js';
import { Coordinator, lockedOut } from './txn/coordinator.js';
import { BLOCKED } from './txn/locks.js';
import { Upkeep } from './upkeep.js';

const MAX_RUN_VALUE_BYTES = 64 * 1024;

export class Partition {
  readonly #engine: Engine;
  readonly #coordinator: Coordinator;
  readonly #upkeep: Upkeep;
  readonly #services: Services;
  readonly #inheritance: Inheritance | undefined;
  readonly #snapshots: SnapshotService;

  /** Recovers from the device. If that fails the partition is out of service, and `engine.failure` says why. */
  constructor(env: Environment) {
    this.#engine = new Engine(env);
    this.#coordinator = new Coordinator(this.#engine);
    this.#services = { engine: this.#engine, coordinator: this.#coordinator };
    this.#snapshots = new SnapshotService(this.#services);
    this.#upkeep = new Upkeep(this.#engine, this.#coordinator);
    if (env.inherits) this.#inheritance = new Inheritance(this.#engine, (caller) => this.disconnect(caller));
  }

  /** @internal For the simulator and tests, which look inside. */
  get engine(): Engine {
    return this.#engine;
  }

  /** What callers need in order to read the cache and to post. */
  get sharedMemory(): { arena: ArenaMemory; intake: SharedArrayBuffer } {
    const { env, intake } = this.#engine;
    return { arena: env.arena.memory, intake: intake.memory.buffer };
  }

  /** `gathering`: posts are waiting for others to join them. */
  get intakeState(): 'shut' | 'open' | 'gathering' {
    const { intake } = this.#engine;
    return intake.hasBacklog ? 'gathering' : intake.isOpen ? 'open' : 'shut';
  }

  /** How many posted writes have been applied. */
  get postedWrites(): number {
    return this.#engine.intake.counts.writes;
  }

  get redundancy(): Redundancy | undefined {
    return this.#engine.device.redundancy;
  }

  /** Whether to `flush` before more requests are served. */
  wantsFlush(turnMs: number): boolean {
    return this.#engine.wantsFlush(turnMs);
  }

  /** Applies what has been posted, and takes no more until the next `flush`. */
  shutIntake(): void {
    this.#engine.shutIntake();
  }

  /** Says whose requests follow, for the cache to keep tenants apart. 0 is for all who are no tenant. */
  setCacheUser(user: number, nowMs: number): void {
    this.#engine.env.arena.core.setCacheUser(user, nowMs);
  }

  /** For a thread that has died, perhaps in the midst of a post. */
  forgetThread(thread: number): void {
    this.#engine.intake.forget(thread);
  }

  get groupIsFull(): boolean {
    return this.#engine.state?.storage.groupIsFull ?? false;
  }

  /** An estimate for placement; -1 while out of service. */
  get freeBytes(): number {
    const space = this.#engine.state?.space;
    return space === undefined
      ? -1
      : (space.isFull ? Math.min(space.spareBlocks, space.freeBlocks) : space.freeBlocks) * BLOCK_BYTES;
  }

  /** False if the request must wait for a lock: offer it again later, before any other of its caller's. */
  handle(caller: Caller, call: Call): boolean {
    const engine = this.#engine;
    const kind = messages[call.type];
    let reply: unknown;
    try {
      if (kind.posts === 'none') reply = this.#serveAnyTime(caller, call);
      else {
        if (kind.writes && engine.env.readOnly) throw coded('EROFS', 'the store is open read-only');
        const state = this.#begin(kind, call);
        const stamp = kind.writes ? stampOf(call.request) : undefined;
        reply = stamp === undefined ? this.#serve(state, caller, call) : this.#serveOnce(state, caller, call, stamp);
        state.storage.endTransaction();
      }
    } catch (error) {
      engine.abandon(error);
      if (error === BLOCKED && call.type !== 'prepare') return false;
      if (error === ROLLING_BACK && call.type !== 'beginBackup') return false;
      caller.fail(call, error === BLOCKED ? lockedOut() : error);
      return true;
    }
    if (reply instanceof Future) reply.onSettled(() => answerWith(reply, caller, call));
    else if (kind.answer === 'at once') caller.reply(call, reply);
    else {
      const tell = (error: unknown): void =>
        error === undefined ? caller.reply(call, reply) : caller.fail(call, error);
      engine.whenDurable(kind.answer === 'synced' || asksForSync(call), tell);
    }
    return true;
  }

  /** The largest value for `handlePuts`. A larger one is better written past the cache. */
  get maxRunValueBytes(): number {
    return this.#engine.state?.storage.groupIsBulky ? BULK_DIRECT_BLOCKS * BLOCK_BYTES - 1 : MAX_RUN_VALUE_BYTES;
  }

  /**
   * Makes as many as it can of some plain puts, as a ring has them, and gives the run. If it has made none, offer the
   * first to `handle`, which says why or makes it with more care.
   */
  handlePuts(caller: Caller, frames: Uint8Array): PutRun | undefined {
    const engine = this.#engine;
    if (engine.env.readOnly) return undefined;
    try {
      const state = engine.begin();
      const run = state.putRuns.make(frames);
      if (run !== undefined && runIsStamped(frames)) state.receipts.recordRun(frames, run);
      state.storage.endTransaction();
      if (run !== undefined)
        engine.whenDurable(runIsSynced(frames), (error) => caller.answerRun(run, error), run.count);
      return run;
    } catch (error) {
      engine.abandon(error);
      return undefined;
    }
  }

  /** `isBusy`: more requests are waiting. */
  flush(isBusy = false): void {
    this.#engine.flush(isBusy);
  }

  /** Does a slice of background work, and gives the milliseconds until there is more. */
  tick(): number {
    const rollback = this.#engine.state?.storage.catalog.pendingRollback;
    const upkeepMs = rollback === undefined ? this.#upkeep.run() : this.#snapshots.rollbacks.chase(rollback.id);
    const delayMs = Math.min(this.#inheritance?.advance() ?? Number.POSITIVE_INFINITY, upkeepMs);
    const { holds, env } = this.#engine;
    for (let relay = holds.endedRelays.pop(); relay !== undefined; relay = holds.endedRelays.pop())
      env.peers.send(relay.partition, 'release', { ino: relay.ino, version: 0 });
    return Math.min(delayMs, this.#engine.flushDelayMs);
  }

  /** Frees what a caller held. */
  disconnect(caller: Caller): void {
    for (const hold of this.#engine.holds.of(caller)) this.#release(caller, hold);
    this.#engine.holds.forget(caller);
    this.#engine.state?.checks.abandon(caller);
    this.#snapshots.disconnect(caller);
    while (this.#coordinator.resume(caller));
  }

  /** Checkpoints, and closes the device. */
  close(): void {
    this.#engine.close();
  }

  #serve(state: LiveState, caller: Caller, call: Call): unknown {
    return (HANDLERS[call.type] as Handler<MessageType>)(state, call.request, caller, this.#services);
  }

  /** Makes a stamped write together with its receipt, or answers from the receipt. */
  #serveOnce(state: LiveState, caller: Caller, call: Call, stamp: Stamp): unknown {
    const { receipts, holds, queries } = state;
    const earlier = stamp.again ? receipts.find(stamp, call.type) : undefined;
    if (earlier !== undefined) {
      const isHeld = call.type === 'create' && (call.request.dir === 0 || call.request.hold);
      if (isHeld && queries.findInode(earlier.reply as number) >= 0) holds.add(caller, earlier.reply as number, 0);
      return earlier.reply;
    }
    receipts.due = { stamp, type: call.type };
    try {
      const reply = this.#serve(state, caller, call);
      // A coordinator issues its receipt when it decides.
      if (!(reply instanceof Future)) receipts.issue(reply);
      return reply;
    } finally {
      receipts.due = undefined;
    }
  }

  #begin({ posts }: RequestKind, call: Call): LiveState {
    const engine = this.#engine;
    const { intake } = engine;
    const isPostable = call.type === 'write' || (call.type === 'create' && call.request.dir !== 0);
    if (isPostable && !call.request.synced) intake.noteDemand(engine.env.clock.nowMs());
    if (posts === 'shut' || !intake.isOpen) return engine.begin();
    if (posts === 'all') return engine.beginReading(true);
    const { dir = 0, name, ino } = call.request as { dir?: number; name?: ByteString; ino?: number };
    if (name === undefined) return engine.beginReading(intake.memory.changesInode(ino!));
    const { queries } = engine.beginReading(intake.memory.changesName(dir, name));
    return engine.beginReading(intake.memory.changesInode(queries.entry(dir, name)?.ino ?? 0));
  }

  /** Holds and pauses outlive a recovery, so they must end even while the partition is out of service. */
  #serveAnyTime(caller: Caller, call: Call): unknown {
    const engine = this.#engine;
    switch (call.type) {
      case 'stats':
        engine.catchUp();
        return reportOn(engine);
      case 'release':
        return this.#release(caller, call.request);
      case 'thaw':
        return engine.holds.thaw(caller, call.request.ino);
      case 'claim':
        return this.#coordinator.claims.set(call.request);
      case 'pause':
        return call.request.paused ? this.#coordinator.pause(caller) : void this.#coordinator.resume(caller);
      default:
        return this.#snapshots.serve(caller, call);
    }
  }

  #release(caller: Caller, hold: Hold): void {
    const engine = this.#engine;
    const { ino, version } = hold;
    // A write that is applied later would claim an allocation unit that nobody gives up.
    if (engine.intake.memory.changesInode(ino)) engine.catchUp();
    const { holds, state } = engine;
    if (!holds.remove(caller, hold)) return;
    if (version !== 0) state?.contents.snapshots.release(ino, version);
    state?.storage.endTransaction();
    if (holds.has(ino)) return;
    state?.contents.units.release(ino);
    state?.inodes.reconsider(ino);
    const relay = holds.relayed.get(ino);
    if (relay === undefined) return;
    holds.relayed.delete(ino);
    engine.env.peers.send(relay, 'release', { ino, version: 0 });
    try {
      engine.run((live) => requests.forget(live, ino, true));
    } catch {
      // A forwarding record that stays does no harm.
    }
  }
}

const asksForSync = ({ request }: Call): boolean => (request as { synced?: boolean } | undefined)?.synced === true;

function answerWith(outcome: Future<unknown>, caller: Caller, call: Call): void {
  let reply: unknown;
  try {
    reply = outcome.result();
  } catch (error) {
    caller.fail(call, error);
    return;
  }
  caller.reply(call, reply);
}
