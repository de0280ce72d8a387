/** A worker's loop: serve a turn of requests, commit them together, do a slice of upkeep, and sleep if all is quiet. */

import { realClock } from '../../base/clock.js';
import { SPAN_BYTES } from '../../base/limits.js';
import { MAX_RUN_PUTS, RUN_FRAMES_ROOM } from '../../cache/arena-layout.js';
import { tenantDeleted } from '../../format/accounts.js';
import { lockedOut } from '../../partition/txn/coordinator.js';
import type { Call } from '../../protocol/frames.js';
import type { MessageType } from '../../protocol/messages.js';
import { PROBE_MS, type Pump } from '../ipc/pump.js';
import { Spinner } from '../ipc/spinner.js';
import { Clients, type ClientsSetup } from './clients.js';
import { MirrorUpkeep } from './mirror-upkeep.js';
import { isStreamCall } from './stream-calls.js';
import { isTraceCall } from './tracer.js';
import type { WorkerEnd } from './worker-end.js';

/** A turn that requests keep coming to is ended after this long, so that those who wait for its commit get it. */
const TURN_MS = 4;
/** Waking a thread costs the waker up to 0.1 ms on a virtual machine, so this outlasts a caller's pause between calls. */
const SPIN_MS = 0.5;
/** A database posts its writes and then waits for a sync, again and again, with work of its own in between. */
const COMMIT_SPIN_MS = 2;
const COMMITTING_MS = 5;
/** For this long after serving one client and then another, a sync for one of them is likely to hold up the other. */
const SHARED_MS = 20;
/** A lock is released by a request, after which blocked ones are offered again anyway. This covers the rest. */
const BLOCKED_MS = 20;
const NEVER = Number.POSITIVE_INFINITY;

export class Loop {
  readonly #setup: ClientsSetup;
  readonly #peers: Pump;
  readonly #clients: Clients;
  readonly #mirror: MirrorUpkeep;
  readonly #spinner = new Spinner(SPIN_MS);
  readonly #commitSpinner = new Spinner(COMMIT_SPIN_MS);
  #committingUntilMs = 0;
  #lastServed: WorkerEnd | undefined;
  #sharedUntilMs = 0;
  #postedWrites = 0;
  #hasServedTenant = false;
  /** Whether the last turn ended before its requests did. */
  #isCutShort = false;
  /** Whether a request of the last turn met a lock. */
  #hasBlocked = false;
  /** A backup's request, which waits for the end of the turn. */
  #backupRequest: { end: WorkerEnd; call: Extract<Call, { type: 'beginBackup' }> } | undefined;

  constructor(setup: ClientsSetup, peers: Pump) {
    this.#setup = setup;
    this.#peers = peers;
    this.#clients = new Clients(setup);
    this.#mirror = new MirrorUpkeep(setup.partition.redundancy, setup.scheduler, setup.clock);
  }

  /** Blocks the thread until the host asks it to stop. */
  run(): void {
    const { control, id, partition } = this.#setup;
    const doorbell = control.doorbell(id);
    for (;;) {
      const seen = doorbell.count;
      if (control.get(id, 'stopping') !== 0) return;
      const sleepMs = this.step();
      if (sleepMs <= 0) continue;
      const spinner = realClock.nowMs() < this.#committingUntilMs ? this.#commitSpinner : this.#spinner;
      // A wait for posts to gather is known to last.
      const maySpin =
        (spinner === this.#commitSpinner || partition.intakeState !== 'gathering') && control.hasSpareCore;
      spinner.wait(doorbell, seen, sleepMs, maySpin);
    }
  }

  /** Takes one turn, and gives the milliseconds until the next is due if the doorbell does not ring. */
  step(): number {
    const { control, id, partition, scheduler, clock } = this.#setup;
    const startMs = clock.nowMs();
    this.#clients.refresh(startMs);
    const heard = this.#peers.poll();
    const served = this.#serveTurn(startMs);
    partition.flush(this.#isCutShort || startMs < this.#sharedUntilMs);
    const upkeepMs = Math.min(partition.tick(), this.#mirror.tick(startMs));
    this.#notePosts();
    const usedDisk = scheduler.endTurn();
    if (this.#backupRequest !== undefined) this.#beginBackup();
    control.setFreeBytes(id, partition.freeBytes);
    // A lane that is solo has been served to its last request, and has no seat at the gate to give up.
    const mayHaveMore = served && (!scheduler.isSolo || this.#isCutShort || this.#hasBlocked);
    if (mayHaveMore || heard || usedDisk || upkeepMs <= 0) return 0;

    const dueMs = Math.min(scheduler.retryAtMs, this.#clients.rollCallAtMs);
    const blockedMs = this.#hasBlocked ? BLOCKED_MS : NEVER;
    return Math.min(
      upkeepMs,
      dueMs === NEVER ? NEVER : dueMs - clock.nowMs(),
      blockedMs,
      this.#peers.isIdle ? NEVER : PROBE_MS,
    );
  }

  close(): void {
    this.#clients.close();
  }

  #serveTurn(startMs: number): boolean {
    const { control, id, partition, scheduler, clock } = this.#setup;
    let served = false;
    let forUsers = false;
    this.#isCutShort = this.#hasBlocked = false;
    for (let end = scheduler.next(); end !== undefined; end = scheduler.next()) {
      if (end instanceof MirrorUpkeep) {
        end.serve();
        served = this.#isCutShort = true;
        break;
      }
      this.#hasServedTenant ||= end.isTenant;
      if (this.#hasServedTenant) partition.setCacheUser(end.cacheUser, startMs);
      const type = this.#servePuts(end) ? 'put' : this.#serve(end);
      if (type === undefined) continue;
      served = true;
      if (end !== this.#lastServed && end.role !== 'peer') {
        this.#sharedUntilMs = startMs + SHARED_MS;
        this.#lastServed = end;
      }
      if (type === 'sync' && partition.intakeState !== 'shut') this.#committingUntilMs = startMs + COMMITTING_MS;
      forUsers ||= end.role === 'user' && type !== 'stats';
      if (scheduler.isSolo && !end.hasRequest()) continue;
      const turnMs = clock.nowMs() - startMs;
      this.#isCutShort =
        partition.groupIsFull || turnMs > TURN_MS || (end.hasRequest() && partition.wantsFlush(turnMs));
      if (this.#isCutShort) break;
    }
    if (forUsers) control.raise(id, 'activity');
    return served;
  }

  /** Serves the plain puts that a client's requests start with. False if it has served none. */
  #servePuts(end: WorkerEnd): boolean {
    const { partition, scheduler } = this.#setup;
    if (this.#clients.isRevoked(end)) return false;
    const frames = end.plainPuts(
      Math.min(MAX_RUN_PUTS, scheduler.runRoom),
      RUN_FRAMES_ROOM,
      partition.maxRunValueBytes,
    );
    const run = frames && partition.handlePuts(end, frames);
    if (run === undefined) return false;
    end.finishPuts(run.bytes);
    scheduler.served(run.bytes, false, run.count);
    return true;
  }

  /** Gives the type of the request, unless it has to wait. */
  #serve(end: WorkerEnd): MessageType | undefined {
    const { partition, scheduler } = this.#setup;
    const call = end.head();
    if (call === undefined) return undefined;
    if (this.#clients.isRevoked(end)) end.fail(call, tenantDeleted());
    else if (isTraceCall(call)) this.#clients.tracer.answer(end, call);
    else if (call.type === 'beginBackup') this.#backupRequest = { end, call };
    else if (!(isStreamCall(call) ? this.#clients.streamCalls.answer(end, call) : partition.handle(end, call))) {
      // The message that ends the lock may be behind this one.
      if (end.role === 'peer') end.fail(call, lockedOut());
      else {
        end.blocked = this.#hasBlocked = true;
        return undefined;
      }
    }
    end.finish();
    scheduler.served(end.headBytes, end.headAnswered);
    // The reply to `locate` is a map, and the client reads the blocks in it by itself.
    if (call.type === 'locate' && scheduler.hasLease) scheduler.chargeAfterwards(end, 0, SPAN_BYTES);
    return call.type;
  }

  #notePosts(): void {
    const { control, id, partition } = this.#setup;
    const writes = partition.postedWrites;
    if (writes === this.#postedWrites) return;
    this.#postedWrites = writes;
    control.raise(id, 'activity');
    this.#clients.chargePosts();
  }

  /** Nothing may change between the barrier and the checkpoint that the backup keeps. */
  #beginBackup(): void {
    const { control, partition, scheduler } = this.#setup;
    const { end, call } = this.#backupRequest!;
    this.#backupRequest = undefined;
    partition.shutIntake();
    if (control.barrier.attend(call.request.patienceMs)) partition.handle(end, call);
    else end.reply(call, undefined);
    scheduler.endTurn();
  }
}
