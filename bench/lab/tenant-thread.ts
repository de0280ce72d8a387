/** The tasks of a tenant's own thread: it opens its workload, and runs it when told. */

import { Console } from 'node:console';
import hostFs from 'node:fs';
import { connect, type Shared, type View } from 'bladefs';
import { codeOf, messageOf } from '#dist/base/errors.js';
import { seededRandom } from '../harness/workload.js';
import { closedLoad, gapsAt, openLoad } from './load.js';
import type { PlannedTenant, Trial } from './plan.js';
import { Recorder, type Recording, type Span } from './recorder.js';
import { PreciseTimer } from './timer.js';
import type { OpenedWorkload, WorkloadKind } from './workloads/kind.js';

export interface Assignment {
  tenant: PlannedTenant;
  seed: number;
  /** Turns non-zero when the experiment is to end early. */
  stop: Int32Array;
  /** A view of a store, or else a peer's directory. */
  shared?: Shared;
  peer?: Trial['peer'];
  root: string;
}

export interface RunTask {
  /** The part that is measured. */
  window: Span;
  /** When the tenant makes calls. */
  spans: Span[];
  intervals: number;
  deadlineMs?: number;
  /** Runs an open load as one caller without pauses, so that its code is soon compiled. */
  flatOut?: boolean;
}

/** An error's code would not survive the way back from a task. */
export type Answer<Value> = { value: Value } | { failure: { code?: string; message: string } };

// Standard output is the report's, and may be read as JSON.
globalThis.console = new Console(process.stderr);

let assignment: Assignment;
let view: View | undefined;
let timer: PreciseTimer;
let workload: OpenedWorkload | undefined;
let arrivalDice: () => number;

const steps = {
  async open(given: Assignment): Promise<void> {
    assignment = given;
    const { tenant, seed, stop, shared, peer, root } = given;
    const kind: WorkloadKind = (await import(`./workloads/${tenant.workload}.js`)).default;
    timer = new PreciseTimer(stop);
    arrivalDice = seededRandom(~seed);
    if (tenant.open) await timer.startAlarm();
    view = shared && (await connect(shared));
    const site = { fs: view?.fs ?? hostFs, root, view, peer, seed, random: seededRandom(seed) };
    workload = await kind.open(tenant.settings, { ...site, callers: tenant.callers });
  },

  async run({ window, spans, intervals, deadlineMs, flatOut }: RunTask): Promise<Recording> {
    const { callers, open } = assignment.tenant;
    const { call, gapsMs } = workload!;
    const recorder = new Recorder(window, intervals, deadlineMs);
    for (const span of spans) {
      const drive = { call, span, timer, recorder };
      recorder.begin(span);
      if (open === undefined || flatOut) {
        await timer.until(span.fromMs);
        await closedLoad(drive, open ? 1 : callers);
      } else {
        const { callsPerSecond, arrivals } = open;
        await openLoad(drive, callsPerSecond ? gapsAt(callsPerSecond, arrivals, arrivalDice) : gapsMs!(), callers);
      }
    }
    return recorder.finish();
  },

  async rest(): Promise<void> {
    await workload!.rest?.();
  },

  async close(): Promise<void> {
    try {
      await workload?.close?.();
    } finally {
      await view?.close();
      await timer?.close();
    }
  },
};

export type Steps = typeof steps;

export default async function take({ step, task }: { step: keyof Steps; task: never }): Promise<Answer<unknown>> {
  try {
    return { value: await steps[step](task) };
  } catch (error) {
    return { failure: { code: codeOf(error), message: messageOf(error) } };
  }
}
