/** A worker's answers to the trace messages. One client records at a time, and the recording goes when it does. */
import { realClock } from '../../base/clock.js';
import { coded } from '../../base/errors.js';
import { PIECE_BYTES } from '../../base/limits.js';
import type { Call } from '../../protocol/frames.js';
import type { RequestQueue } from '../../scheduler/lane.js';
import type { Scheduler } from '../../scheduler/scheduler.js';
import { MAX_TRACE_RECORDS, TRACE_RECORD_BYTES, TraceBuffer } from '../../scheduler/trace.js';
import type { WorkerEnd } from './worker-end.js';

type TraceCall = Extract<Call, { type: 'startTrace' | 'stopTrace' | 'readTrace' }>;

export const isTraceCall = (call: Call): call is TraceCall =>
  call.type === 'startTrace' || call.type === 'stopTrace' || call.type === 'readTrace';

export class Tracer {
  readonly #scheduler: Scheduler<RequestQueue>;
  #recording: { end: WorkerEnd; buffer: TraceBuffer } | undefined;

  constructor(scheduler: Scheduler<RequestQueue>) {
    this.#scheduler = scheduler;
  }

  answer(end: WorkerEnd, call: TraceCall): void {
    const recording = this.#recording;
    if (call.type === 'startTrace') {
      if (recording !== undefined) end.fail(call, coded('EBUSY', 'another trace of this store is being recorded'));
      else {
        const buffer = new TraceBuffer(Math.max(1, Math.min(MAX_TRACE_RECORDS, call.request.records)));
        this.#recording = { end, buffer };
        this.#scheduler.trace = buffer;
        end.reply(call, realClock.nowMs());
      }
    } else if (recording?.end !== end) {
      end.fail(call, coded('EIO', "the trace is lost: a partition's worker was restarted meanwhile"));
    } else if (call.type === 'stopTrace') {
      const { dropped, length, streamNames } = recording.buffer;
      this.#scheduler.trace = undefined;
      end.reply(call, { endMs: realClock.nowMs(), dropped, length, streamNames: [...streamNames] });
    } else end.reply(call, recording.buffer.encode(call.request.skip, PIECE_BYTES / TRACE_RECORD_BYTES));
  }

  /** The client has left. */
  forget(end: WorkerEnd): void {
    if (this.#recording?.end === end) this.#recording = this.#scheduler.trace = undefined;
  }
}
