/**
 * Drives a client thread's channels: from its event loop, or by blocking for a sync call.
 *
 * A blocked thread still advances every operation that it has under way, timers included, since the sync call may be
 * queued behind one of them. The event loop is kept alive while replies are awaited, and only then.
 */

import { eventLoop } from '../../base/exit.js';
import { Future, type Op } from '../../base/op.js';
import { clearInterval, clearTimeout, performance, setImmediate, setInterval, setTimeout } from '../../base/timers.js';
import type { CallerEnd } from '../ipc/caller-end.js';
import { Doorbell } from '../ipc/doorbell.js';
import { PROBE_MS, Pump } from '../ipc/pump.js';
import { Spinner } from '../ipc/spinner.js';
import { YieldQueue } from './yield-queue.js';

/** Calls that are answered from the cache let the event loop turn after this long. */
const HOLD_MS = 1;
/** The same in `beforeExit`, where a turn fires that event again. */
const LAST_HOLD_MS = 1000;
/** The clock costs a good part of a cached read, so while those are this quick it is read once for several. */
const QUICK_MS = 0.1;
const QUICK_CALLS = 7;
/** For a call that comes now and then: long enough for a reply that needs no disk. */
const SPIN_MS = 0.15;
/** A caller that blocks, or makes its next call at once, is held up by every wake-up, so it polls through a sync on flash too. */
const HURRIED_SPIN_MS = 2;
const HURRIED_GAP_MS = 0.3;

interface Sleeper {
  dueMs: number;
  timer: NodeJS.Timeout;
  future: Future;
}

class ClientPump extends Pump {
  readonly #calmSpinner = new Spinner(SPIN_MS);
  readonly #hurriedSpinner = new Spinner(HURRIED_SPIN_MS);
  #spinner = this.#calmSpinner;
  #repliedAtMs = 0;
  #uncheckedCalls = 0;
  #checkedAtMs = 0;
  readonly #sleepers = new Set<Sleeper>();
  readonly #turns = new YieldQueue();
  #scheduled = false;
  #immediate: NodeJS.Immediate | undefined;
  #scheduledAtMs = 0;
  #listening = false;
  #waitingSinceMs = 0;
  #blocked = 0;
  #keepAlive: NodeJS.Timeout | undefined;

  override attend(end: CallerEnd): void {
    if (this.isIdle) {
      this.#spinner = performance.now() - this.#repliedAtMs < HURRIED_GAP_MS ? this.#hurriedSpinner : this.#calmSpinner;
    }
    this.busy.add(end);
    if (!this.#scheduled) this.#schedule(this.#blocked > 0);
    else if (eventLoop.hasRunOut && this.#blocked === 0) this.#immediate!.ref();
  }

  override poll(): boolean {
    const moved = super.poll();
    if (moved && this.isIdle) this.#repliedAtMs = performance.now();
    return moved;
  }

  /** Something to wait for, if this thread has kept its event loop from turning for long enough. */
  eventLoopYield(client: object): Future | undefined {
    if (!this.#scheduled) this.#schedule(true);
    if (this.#blocked > 0 || this.#uncheckedCalls-- > 0) return undefined;
    const nowMs = performance.now();
    const isOverdue = nowMs - this.#scheduledAtMs >= (eventLoop.hasRunOut ? LAST_HOLD_MS : HOLD_MS);
    this.#uncheckedCalls = !isOverdue && nowMs - this.#checkedAtMs < QUICK_MS ? QUICK_CALLS : 0;
    this.#checkedAtMs = nowMs;
    if (!isOverdue) return undefined;
    this.#immediate!.ref();
    return this.#turns.join(client);
  }

  /** For the calls of a `beforeExit` listener that ran before the store knew of the event. */
  letLoopEnd(): void {
    if (this.isIdle && this.#turns.isEmpty) this.#immediate?.unref();
  }

  sleep(ms: number): Future {
    const sleeper: Sleeper = {
      dueMs: performance.now() + ms,
      timer: setTimeout(() => this.#wake(sleeper), ms),
      future: new Future(),
    };
    this.#sleepers.add(sleeper);
    return sleeper.future;
  }

  runSync<T>(op: Op<T>): T {
    this.#blocked++;
    try {
      for (let step = op.next(); ; step = op.next()) {
        if (step.done) return step.value;
        while (!step.value.settled) this.#block(step.value);
      }
    } finally {
      this.#blocked--;
    }
  }

  /** For a blocked thread: does what is due, and gives how long the thread may then wait. */
  catchUp(): number {
    if (this.#advance()) return 0;
    let timeoutMs = PROBE_MS;
    for (const sleeper of this.#sleepers) {
      const leftMs = sleeper.dueMs - performance.now();
      if (leftMs <= 0) this.#wake(sleeper);
      timeoutMs = Math.min(timeoutMs, leftMs);
    }
    return Math.max(0, timeoutMs);
  }

  #block(future: Future<unknown>): void {
    const seen = this.doorbell.count;
    const timeoutMs = this.catchUp();
    if (timeoutMs === 0 || future.settled) return;
    if (this.#hurriedSpinner.wait(this.doorbell, seen, timeoutMs, this.#maySpin())) return;
    for (const end of this.busy) end.giveUpIfStuck();
  }

  #wake(sleeper: Sleeper): void {
    clearTimeout(sleeper.timer);
    this.#sleepers.delete(sleeper);
    sleeper.future.resolve();
  }

  #advance(): boolean {
    const moved = this.poll() || !this.#turns.isEmpty;
    while (!this.#turns.isEmpty) this.#turns.releaseOne();
    return moved;
  }

  /** One for each microtask, so that the work which their callers go on to do counts against the time. */
  async #releaseTurns(): Promise<void> {
    const endMs = performance.now() + HOLD_MS;
    if (!this.#scheduled) this.#schedule();
    do await this.#turns.releaseOne();
    while (!this.#turns.isEmpty && performance.now() < endMs);
  }

  #maySpin(): boolean {
    for (const { control } of this.busy) return control.hasSpareCore;
    return false;
  }

  /** A turn that no call waits for `isOptional`, and does not bring back an event loop that has run out. */
  #schedule(isOptional = false): void {
    this.#scheduled = true;
    this.#scheduledAtMs = performance.now();
    this.#immediate = setImmediate(this.#onImmediate);
    if (isOptional && eventLoop.hasRunOut) this.#immediate.unref();
  }

  readonly #onImmediate = (): void => {
    this.#scheduled = false;
    this.#step();
    if (!this.#turns.isEmpty) this.#releaseTurns();
  };

  readonly #onRing = (): void => {
    this.#listening = false;
    this.#step();
  };

  readonly #onProbe = (): void => {
    if (!this.isIdle) this.#step();
    else {
      clearInterval(this.#keepAlive);
      this.#keepAlive = undefined;
    }
  };

  #step(): void {
    const seen = this.doorbell.count;
    const moved = this.poll();
    if (moved && this.#waitingSinceMs > 0) this.#spinner.learn(performance.now() - this.#waitingSinceMs);
    if (moved || this.isIdle) this.#waitingSinceMs = 0;
    if (this.isIdle) this.#keepAlive?.unref();
    else if (this.#scheduled) return;
    else if (moved || this.#keepsPolling() || !this.#listen(seen)) this.#schedule();
  }

  #keepsPolling(): boolean {
    this.#waitingSinceMs ||= performance.now();
    return this.#maySpin() && this.#spinner.goesOn(this.#waitingSinceMs);
  }

  /** False if the bell has rung since `seen`. A wait left from earlier will do: any ring since has ended it. */
  #listen(seen: number): boolean {
    if (!this.#listening) {
      const waiting = this.doorbell.waitAsync(seen);
      if (waiting === undefined) return false;
      this.#listening = true;
      waiting.then(this.#onRing);
    }
    this.#keepAlive ??= setInterval(this.#onProbe, PROBE_MS);
    this.#keepAlive.ref();
    return true;
  }
}

/** One for the thread, whatever stores it uses. */
export const clientPump = new ClientPump(new Doorbell());
process.on('beforeExit', () => clientPump.letLoopEnd());
