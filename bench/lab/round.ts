/** Runs one round of a trial: makes its store and its tenants, and runs each alone and then all together. */

import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { open, type Store, type View } from 'bladefs';
import type { Owner } from '#dist/api/admin/owner.js';
import { checkIo } from '#dist/api/options/options.js';
import { realClock } from '#dist/base/clock.js';
import { coded } from '#dist/base/errors.js';
import { Status } from '#dist/runtime/ipc/control.js';
import { flushHost, letThreadsFinish } from '../harness/host.js';
import type { PlannedTenant, Trial } from './plan.js';
import type { Recording } from './recorder.js';
import type { CheckedEvent } from './shape.js';
import { TenantThread } from './tenant.js';
import { spansOf } from './timeline.js';

/** For each tenant in order, a recording of each of its copies. */
export interface RoundOutcome {
  alone?: Recording[][];
  together: Recording[][];
}

export interface RoundOptions {
  round: number;
  /** Empty, and the caller's to remove. */
  directory: string;
  signal: AbortSignal;
  onRun(label: string): void;
}

/** Time for every thread to have its task before the run begins. */
const START_MS = 20;
/** How long calls may go on after the end of a run. */
const PATIENCE_MS = 120_000;
/** How long tenants get to close, once the round has failed or been stopped. */
const WIND_DOWN_MS = 1000;
const MOST_REFILL_MS = 10_000;
const INTERVAL_SECONDS = 0.1;
const MOST_INTERVALS = 100;

/** A lone tenant with no timeline would do the same alone as together. */
export const runsAlone = ({ alone, tenants, timeline }: Trial): boolean =>
  alone && (tenants.length > 1 || timeline.length > 0);

export const runsInRound = (trial: Trial): number => 1 + (runsAlone(trial) ? trial.tenants.length : 0);

const ownerOf = (store: Store): Owner => (store as Store & { owner: Owner }).owner;

function deadlineOf({ io }: PlannedTenant): number | undefined {
  const checked = checkIo(io);
  return checked.class === 'reserved' ? checked.deadlineMs : undefined;
}

/** From the deepest debt, which is half the burst, to a full bucket of tokens. */
function refillMsOf({ io }: PlannedTenant): number {
  const checked = checkIo(io);
  return checked.class === 'reserved'
    ? Math.min(MOST_REFILL_MS, (1500 * checked.burstBytes) / checked.bytesPerSecond)
    : 0;
}

/** Settles as `work` does, unless the signal comes first. */
function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

class Round {
  readonly #trial: Trial;
  readonly #options: RoundOptions;
  readonly #stop = new Int32Array(new SharedArrayBuffer(4));
  readonly #ended = new AbortController();
  readonly #threads: TenantThread[];
  readonly #views = new Map<TenantThread, View>();
  #opening: Promise<Store> | undefined;
  #store: Store | undefined;

  constructor(trial: Trial, options: RoundOptions) {
    this.#trial = trial;
    this.#options = options;
    this.#threads = trial.tenants.flatMap((tenant) =>
      Array.from({ length: tenant.copies }, (_, copy) => new TenantThread(tenant, copy)),
    );
  }

  async measure(): Promise<RoundOutcome> {
    const trial = this.#trial;
    const { tenants, seconds, warmUpSeconds, timeline } = trial;
    const { round, onRun } = this.#options;
    onRun('preparing');
    await this.#prepare();
    if (warmUpSeconds > 0) await this.#run(tenants, { seconds: warmUpSeconds, flatOut: true });
    const alone: Recording[][] = [];
    for (let turn = 0; runsAlone(trial) && turn < tenants.length; turn++) {
      const index = (round + turn) % tenants.length;
      onRun(`${tenants[index].name} alone`);
      [alone[index]] = await this.#run([tenants[index]], { seconds });
    }
    onRun('together');
    const together = await this.#run(tenants, { seconds, timeline });
    return { together, alone: runsAlone(trial) ? alone : trial.alone ? together : undefined };
  }

  /** With `isWhole`, tenants get all the time that they need, and their failure to close is the round's. */
  async close(isWhole: boolean): Promise<void> {
    Atomics.store(this.#stop, 0, 1);
    this.#ended.abort();
    this.#pauseModels(true);
    const closing = Promise.all(this.#threads.map((thread) => thread.take('close')));
    const waiting = unlessAborted(closing, isWhole ? this.#options.signal : AbortSignal.timeout(WIND_DOWN_MS));
    const [closed] = await Promise.allSettled([waiting]);
    await Promise.all(this.#threads.map((thread) => thread.end()));
    const [stored] = await Promise.allSettled([this.#opening?.then((store) => store.close())]);
    const hasFailure = this.#trial.timeline.some(({ fail }) => fail !== undefined);
    if (!isWhole || hasFailure || this.#options.signal.aborted) return;
    for (const outcome of [closed, stored]) if (outcome.status === 'rejected') throw outcome.reason;
  }

  /** One tenant at a time, so that each one's data lies together. */
  async #prepare(): Promise<void> {
    const { store: options, peer, seed } = this.#trial;
    const { directory } = this.#options;
    this.#opening = options && open(directory, options);
    const store = await this.#opening;
    this.#store = store;
    this.#pauseModels(true);
    for (const [index, thread] of store ? this.#threads.entries() : []) {
      const { place, io, name } = thread.tenant;
      const root = `/tenant${index}`;
      await store!.fs.promises.mkdir(root, { partition: place?.[thread.copy % place.length] });
      const view = await store!.view({ root, io }).catch((error) => {
        throw coded(error.code, `tenant '${name}': ${error.message}`, error);
      });
      this.#views.set(thread, view);
    }
    for (const [index, thread] of this.#threads.entries()) {
      this.#ended.signal.throwIfAborted();
      const root = store ? '' : join(directory, `tenant${index}`);
      if (!store) mkdirSync(root);
      const shared = this.#views.get(thread)?.share();
      // Every setup gets the same seeds, and so the same calls.
      const own = (Math.imul(seed, 0x2c1b3c6d) + Math.imul(index, 0x297a2d39)) | 0;
      await thread.take('open', { tenant: thread.tenant, seed: own, stop: this.#stop, shared, peer, root });
    }
  }

  /** No run pays for the work that the one before put off. */
  async #rest(): Promise<void> {
    this.#ended.signal.throwIfAborted();
    await Promise.all(this.#threads.map((thread) => thread.take('rest')));
    await (this.#store ? this.#store.checkpoint() : letThreadsFinish());
    await flushHost(this.#options.directory);
  }

  async #run(
    tenants: PlannedTenant[],
    { seconds, timeline = [], flatOut }: { seconds: number; timeline?: CheckedEvent[]; flatOut?: boolean },
  ): Promise<Recording[][]> {
    await this.#rest();
    // A stream that uses all of its reservation would never pay off a debt from the run before.
    if (this.#store && !flatOut)
      await sleep(Math.max(...tenants.map(refillMsOf)), undefined, { signal: this.#ended.signal });
    this.#pauseModels(false);
    const startMs = realClock.nowMs() + START_MS;
    const fromMs = startMs + (flatOut ? 0 : 1000 * this.#trial.warmUpSeconds);
    const msAt = (time: number) => Math.max(startMs, fromMs + 1000 * time);
    const window = { fromMs, toMs: msAt(seconds) };
    const intervals = Math.max(1, Math.min(MOST_INTERVALS, Math.round(seconds / INTERVAL_SECONDS)));
    const running = tenants.map(async (tenant) => {
      const spans = spansOf(tenant.name, timeline, seconds).map(([from, to]) => ({
        fromMs: msAt(from),
        toMs: msAt(to),
      }));
      const task = { window, spans, intervals, deadlineMs: this.#store && deadlineOf(tenant), flatOut };
      const recordings = await Promise.all(this.#copiesOf(tenant.name).map((thread) => thread.take('run', task)));
      const broken = recordings.find(({ latency, firstError }) => latency.count === 0 && firstError)?.firstError;
      if (broken && !timeline.some(({ fail }) => fail !== undefined)) {
        throw coded(broken.code, `tenant '${tenant.name}': every call failed, the first with: ${broken.message}`);
      }
      return recordings;
    });
    const patience = AbortSignal.timeout(Math.ceil(window.toMs - startMs) + PATIENCE_MS);
    const all = Promise.all([Promise.all(running), this.#play(timeline, msAt)]);
    const [recordings] = await unlessAborted(all, patience).catch((error) => {
      const overdue = `a call was still under way ${PATIENCE_MS / 1000} s after the end of its run`;
      throw error === patience.reason ? coded('ETIMEDOUT', overdue) : error;
    });
    this.#pauseModels(true);
    return recordings;
  }

  /** Filling a modelled disk and tidying it up are not measured, and could take minutes at its pace. */
  #pauseModels(paused: boolean): void {
    if (this.#store) ownerOf(this.#store).control.areModelsPaused = paused;
  }

  #copiesOf(name: string): TenantThread[] {
    return this.#threads.filter(({ tenant }) => tenant.name === name);
  }

  /** Tenants start and stop by themselves. The rest is done here. */
  async #play(timeline: CheckedEvent[], msAt: (seconds: number) => number): Promise<void> {
    for (const { at, tenant, io, fail, recover } of timeline) {
      await sleep(Math.max(0, msAt(at) - realClock.nowMs()), undefined, { signal: this.#ended.signal });
      if (tenant !== undefined)
        await Promise.all(this.#copiesOf(tenant).map((thread) => this.#views.get(thread)!.setIo(io!)));
      if (fail === undefined && recover === undefined) continue;
      const { control, hosts } = ownerOf(this.#store!);
      const { id } = control.config.partitions.find(({ name }) => name === (fail ?? recover))!;
      if (fail !== undefined) await hosts.get(id)!.stop(Status.down);
      else {
        control.set(id, 'stopping', 0);
        await hosts.get(id)!.start();
      }
    }
  }
}

export async function runRound(trial: Trial, options: RoundOptions): Promise<RoundOutcome> {
  const round = new Round(trial, options);
  const outcome = await unlessAborted(round.measure(), options.signal).catch(async (error) => {
    await round.close(false);
    throw error;
  });
  await round.close(true);
  return outcome;
}
