/**
 * One partition: a synchronous, deterministic state machine.
 *
 * Its host offers it requests with `handle`, calls `flush` when it has no more for the moment or `groupIsFull`, and
 * calls `tick` after that and whenever the time that `tick` gave has passed.
 */
import { NO_BYTES, ownedCopy } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { drive, type Op, wait } from '../base/op.js';
import { decode, encode } from '../protocol/codec.js';
import type { Call } from '../protocol/frames.js';
import { type Committed, messages, type Request } from '../protocol/messages.js';
import { type Step, steps as stepsCodec } from '../protocol/steps.js';
import { Engine, type Environment, type LiveState } from './engine.js';
import { beginBackup, readBackup } from './inspect/backup.js';
import { reportOn } from './inspect/report.js';
import { change, write } from './namespace/file-changes.js';
import type { Caller, Hold } from './namespace/holds.js';
import * as requests from './requests.js';
import { applySteps, Coordinator, lockedOut, PATIENCE_MS } from './txn/coordinator.js';
import { BLOCKED } from './txn/locks.js';
import { Upkeep } from './upkeep.js';

/** The handler has arranged for the reply itself. */
const LATER = Symbol('later');
/** `sync()` gives freed space back to the host once there is this much. */
const TIDY_BLOCKS = 1024;

export class Partition {
  readonly engine: Engine;
  readonly #coordinator: Coordinator;
  readonly #upkeep: Upkeep;

  /** Recovers from the device. If that fails the partition is out of service, and `engine.failure` says why. */
  constructor(env: Environment) {
    this.engine = new Engine(env);
    this.#coordinator = new Coordinator(this.engine);
    this.#upkeep = new Upkeep(this.engine, this.#coordinator);
  }

  get groupIsFull(): boolean {
    return this.engine.state?.storage.groupIsFull ?? false;
  }

  /** An estimate for placement; -1 while out of service. */
  get freeBytes(): number {
    const space = this.engine.state?.space;
    return space === undefined
      ? -1
      : (space.isFull ? Math.min(space.spareBlocks, space.freeBlocks) : space.freeBlocks) * BLOCK_BYTES;
  }

  /** False if the request must wait for a lock: offer it again later, before any other of its caller's. */
  handle(caller: Caller, call: Call): boolean {
    const { engine } = this;
    let reply: unknown;
    try {
      if (call.type === 'stats') {
        engine.catchUp();
        caller.reply(call, reportOn(engine));
        return true;
      }
      // Holds outlive a recovery, so they must end even while the partition is out of service.
      if (call.type === 'release') {
        caller.reply(call, this.#release(caller, call.request));
        return true;
      }
      if (call.type === 'freeze' && !call.request.frozen) {
        caller.reply(call, engine.holds.thaw(caller, call.request.ino));
        return true;
      }
      if (call.type === 'pause') {
        if (call.request.paused) this.#coordinator.pause(caller).onSettled(() => caller.reply(call, undefined));
        else caller.reply(call, void this.#coordinator.resume(caller));
        return true;
      }
      if (engine.env.readOnly && messages[call.type].writes) throw coded('EROFS', 'the store is open read-only');
      const state = this.#begin(call);
      reply = this.#serve(state, caller, call);
      state.storage.endTransaction();
    } catch (error) {
      engine.abandon(error);
      if (error === BLOCKED && call.type !== 'prepare') return false;
      caller.fail(call, error === BLOCKED ? lockedOut() : error);
      return true;
    }
    if (reply === LATER) return true;
    const sync = durabilityOf(call);
    if (sync === undefined) caller.reply(call, reply);
    else engine.replyWhenDurable(caller, call, reply, sync);
    return true;
  }

  /** `isBusy`: more requests are waiting. */
  flush(isBusy = false): void {
    this.engine.flush(isBusy);
  }

  /** Does a slice of background work, and gives the milliseconds until there is more. */
  tick(): number {
    const delayMs = this.#upkeep.run();
    const { holds, env } = this.engine;
    for (let relay = holds.endedRelays.pop(); relay !== undefined; relay = holds.endedRelays.pop())
      env.peers.send(relay.partition, 'release', { ino: relay.ino, version: 0 });
    return Math.min(delayMs, this.engine.flushDelayMs);
  }

  /** Frees what a caller held. */
  disconnect(caller: Caller): void {
    for (const hold of this.engine.holds.of(caller)) this.#release(caller, hold);
    this.engine.holds.forget(caller);
    this.engine.state?.checks.abandon(caller);
    while (this.#coordinator.resume(caller));
  }

  /** Checkpoints, and closes the device. */
  close(): void {
    this.engine.close();
  }

  /** Reads leave the intake open, and wait only for the posted writes that concern them. */
  #begin(call: Call): LiveState {
    const { engine } = this;
    const { intake } = engine;
    const isPostable = call.type === 'write' || (call.type === 'create' && call.request.dir !== 0);
    if (isPostable && !call.request.synced) intake.noteDemand(engine.env.clock.nowMs());
    if (!intake.isOpen) return engine.begin();
    switch (call.type) {
      case 'lookup':
        return engine.beginReading(intake.memory.changesName(call.request.dir, call.request.name));
      case 'get': {
        const { dir, name } = call.request;
        const { queries } = engine.beginReading(intake.memory.changesName(dir, name));
        return engine.beginReading(intake.memory.changesInode(queries.entry(dir, name)?.ino ?? 0));
      }
      case 'read':
      case 'locate':
      case 'stat':
      case 'describe':
      case 'layout':
      case 'hold':
        return engine.beginReading(intake.memory.changesInode(call.request.ino));
      case 'list':
      case 'catchUp':
        return engine.beginReading(true);
      case 'sync':
        return call.request.tidy ? engine.begin() : engine.beginReading(true);
      default:
        return engine.begin();
    }
  }

  #serve(state: LiveState, caller: Caller, call: Call): unknown {
    const { locks, queries, holds } = state;
    switch (call.type) {
      case 'put':
        return requests.put(state, call.request.put);
      case 'get':
        return requests.get(state, caller, call.request);
      case 'read':
        return requests.read(state, call.request);
      case 'locate':
        return this.engine.env.isUnscheduled() ? requests.locate(state, call.request) : NO_BYTES;
      case 'write':
        return write(state, call.request);
      case 'create':
        return requests.create(state, caller, call.request);
      case 'lookup':
        locks.readName(call.request.dir, call.request.name);
        return queries.lookup(call.request.dir, call.request.name);
      case 'stat':
        locks.readInode(call.request.ino);
        return queries.stat(call.request.ino);
      case 'describe':
        locks.readInode(call.request.ino);
        return queries.describe(call.request.ino);
      case 'list':
        return requests.list(state, call.request);
      case 'layout':
        locks.readInode(call.request.ino);
        return queries.layout(call.request);
      case 'inventory':
        return queries.inventory(call.request);
      case 'hold':
        return requests.hold(state, caller, call.request);
      case 'expect':
        return holds.add(caller, call.request.ino, 0);
      case 'freeze':
        return freeze(state, caller, call.request);
      case 'reserve':
        return requests.reserve(state, call.request);
      case 'seal':
        return requests.seal(state);
      case 'change':
        return change(state, call.request);
      case 'fill':
        return requests.fill(state, call.request);
      case 'forget':
        return requests.forget(state, call.request.ino, false);
      case 'transact':
        return this.#transact(state, caller, call, call.request);
      case 'prepare':
        return state.intents.prepare(call.request.id, call.request.steps, this.engine.env.clock.nowMs() + PATIENCE_MS);
      case 'finish':
        return state.intents.finish(call.request.id, call.request.version);
      case 'resolve':
        return this.#coordinator.outcomeOf(state, call.request.id);
      case 'sync': {
        if (call.request.ino !== undefined) queries.requireInode(call.request.ino);
        const owesMuch = state.storage.allocator.retiredBlocks >= TIDY_BLOCKS || state.inodes.doomed.size > 0;
        return call.request.tidy && owesMuch ? this.#tidy(state) : undefined;
      }
      case 'catchUp':
        return undefined;
      case 'checkpoint':
        return this.#tidy(state);
      case 'beginCheck':
        state.intents.requireSettled();
        return state.checks.begin(caller);
      case 'advanceCheck':
        return state.checks.advance(call.request);
      case 'endCheck':
        return state.checks.end(call.request.id);
      case 'beginBackup':
        return beginBackup(state, caller);
      case 'readBackup':
        return readBackup(this.engine, state, call.request.id);
    }
  }

  #tidy(state: LiveState): void {
    const { space, storage } = state;
    if (this.engine.env.readOnly) return;
    this.engine.intake.withdraw(state);
    space.reclaim();
    storage.allocator.trim(space.reserveBlocks + space.promisedBlocks);
  }

  #transact(state: LiveState, caller: Caller, call: Call, { steps, others }: Request<'transact'>): unknown {
    if (others.length === 0) return applySteps(state, steps, 0);
    // Refusing now spares the participants their syncs.
    for (const step of steps) state.steps.check(step);
    const own = decode(stepsCodec, encode(stepsCodec, steps));
    const copies = others.map(({ partition, steps }) => ({ partition, steps: ownedCopy(steps) }));
    drive(
      this.#coordinate(own, copies),
      (reply) => caller.reply(call, reply),
      (error) => caller.fail(call, error),
    );
    return LATER;
  }

  /** An inode that leaves may be held here, so this partition holds it at the other end from before it arrives. */
  *#coordinate(own: Step[], others: Request<'transact'>['others']): Op<Committed> {
    const { holds, env } = this.engine;
    const departures = own.filter((step) => step.type === 'depart').filter(({ to }) => to !== env.identity.id);
    const expected: typeof departures = [];
    let committed = false;
    try {
      for (const departure of departures) {
        yield* wait(env.peers.send(departure.to, 'expect', { ino: departure.node.ino }));
        expected.push(departure);
      }
      const outcome = yield* this.#coordinator.transact(own, others);
      committed = true;
      return outcome;
    } finally {
      for (const { node, to } of expected) {
        // Holds that partitions keep for each other are counted with the rest, so an older relay can end here.
        const endAt = committed && holds.has(node.ino) ? holds.relayed.get(node.ino) : to;
        if (committed && holds.has(node.ino)) holds.relayed.set(node.ino, to);
        if (endAt !== undefined) env.peers.send(endAt, 'release', { ino: node.ino, version: 0 });
      }
    }
  }

  #release(caller: Caller, hold: Hold): void {
    const { engine } = this;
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

function freeze({ locks, holds, queries }: LiveState, caller: Caller, { ino }: Request<'freeze'>): void {
  locks.changeInode(ino);
  locks.readDirectory(ino);
  queries.requireInode(ino);
  holds.frozen.set(ino, caller);
}

/** Whether the reply waits for a sync or only for the journal; undefined if for neither. */
function durabilityOf(call: Call): boolean | undefined {
  switch (call.type) {
    case 'put':
    case 'write':
    case 'create':
    case 'change':
    case 'transact':
      return call.request.synced === true;
    case 'prepare':
    case 'finish':
    case 'sync':
      return true;
    case 'fill':
    case 'forget':
    case 'catchUp':
      return false;
    default:
      return undefined;
  }
}
