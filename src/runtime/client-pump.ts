/**
 * Drives a client thread's channels: from its event loop, or by blocking for a sync call.
 *
 * A blocked thread still advances every operation that it has under way, timers included, since the sync call may be
 * queued behind one of them. The event loop is kept alive while replies are awaited, and only then.
 */
import { Future, type Op } from '../base/op.js';
import type { CallerEnd } from './caller-end.js';
import { Doorbell } from './doorbell.js';
import { PROBE_MS, Pump } from './pump.js';
import { Spinner } from './spinner.js';
import { TurnQueue } from './turn-queue.js';

/** Calls that are answered from the cache let the event loop turn after this long. */
const HOLD_MS = 1;
/** Long enough for a sync on flash, where sleeping would add a third to the wait. */
const SPIN_MS = 0.4;

interface Sleeper {
  dueMs: number;
  timer: NodeJS.Timeout;
  future: Future;
}

class ClientPump extends Pump {
  readonly #spinner = new Spinner(SPIN_MS);
  readonly #sleepers = new Set<Sleeper>();
  readonly #turns = new TurnQueue();
  #scheduled = false;
  #scheduledAtMs = 0;
  #listening = false;
  #waitingSinceMs = 0;
  #blocked = 0;
  #keepAlive: NodeJS.Timeout | undefined;

  override attend(end: CallerEnd): void {
    this.busy.add(end);
    if (!this.#scheduled) this.#schedule();
  }

  /** Something to wait for, if this thread has kept its event loop from turning for long enough. */
  turn(client: object): Future | undefined {
    if (!this.#scheduled) this.#schedule();
    if (this.#blocked > 0 || performance.now() - this.#scheduledAtMs < HOLD_MS) return undefined;
    return this.#turns.join(client);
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

  #block(future: Future<unknown>): void {
    const seen = this.doorbell.count;
    if (this.#advance()) return;
    let timeoutMs = PROBE_MS;
    for (const sleeper of this.#sleepers) {
      const leftMs = sleeper.dueMs - performance.now();
      if (leftMs <= 0) this.#wake(sleeper);
      timeoutMs = Math.min(timeoutMs, leftMs);
    }
    if (timeoutMs <= 0 || future.settled) return;
    if (this.#spinner.wait(this.doorbell, seen, timeoutMs, this.#maySpin())) return;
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

  #schedule(): void {
    this.#scheduled = true;
    this.#scheduledAtMs = performance.now();
    setImmediate(this.#onImmediate);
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
