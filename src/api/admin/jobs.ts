/** Runs the jobs that move files, one at a time: those that are asked for, and migration while the store is idle. */

import { coded } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { queueMicrotask } from '../../base/timers.js';
import type { Job, MoveProgress } from '../../vfs/moving/job.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import type { Session } from '../../vfs/session.js';
import { checkSignal } from '../options/key-arguments.js';
import { checkKeys, mustBe } from '../options/shapes.js';
import { IdleMigration } from './idle.js';
import type { Owner } from './owner.js';

export interface MoveOptions {
  /** If it throws, the job ends with that error. */
  onProgress?: (progress: MoveProgress) => void;
  signal?: AbortSignal;
}

export function checkOpen(session: Session): void {
  if (!session.isOpen) throw coded('ECLOSED', 'the store is closed');
}

export function checkWritable(session: Session): void {
  checkOpen(session);
  if (session.readOnly) throw coded('EROFS', 'the store is open read-only');
}

export class Jobs {
  readonly idle: IdleMigration;
  readonly #session: Session;
  /** The settings say where to look first, so that the store does not depend on a partition that the root has left. */
  readonly #onRootMoved: (partition: number) => void;
  #last: Promise<unknown> = Promise.resolve();

  constructor(session: Session, owner: Owner) {
    this.#session = session;
    this.#onRootMoved = (rootPartition) => owner.reconfigure({ ...owner.control.config, rootPartition });
    this.idle = new IdleMigration(session, owner.control, this.#onRootMoved);
    session.onClose(() => this.#last);
  }

  /** `work` is given the function that runs an operation as the job, on queues of its own. */
  async run<T>(
    options: MoveOptions = {},
    work: (asJob: <R>(op: (job: Job) => Op<R>) => Promise<R>) => Promise<T>,
  ): Promise<T> {
    checkKeys(options, ['onProgress', 'signal'], 'options');
    const session = this.#session;
    const { onProgress } = options;
    const signal = checkSignal(options.signal);
    if (onProgress !== undefined && typeof onProgress !== 'function')
      throw mustBe('options.onProgress', 'a function', onProgress);
    checkWritable(session);

    let latest: MoveProgress | undefined;
    let thrown: { error: unknown } | undefined;
    const check = (): void => {
      checkOpen(session);
      checkNotAborted(signal);
      if (thrown !== undefined) throw thrown.error;
    };
    // The user's code must not run in the midst of an operation.
    const tell = (): void => {
      const progress = latest!;
      latest = undefined;
      try {
        if (thrown === undefined) onProgress!(progress);
      } catch (error) {
        thrown = { error };
      }
    };
    const note = (progress: MoveProgress): void => {
      if (latest === undefined) queueMicrotask(tell);
      latest = progress;
    };

    const asJob = async <R>(op: (job: Job) => Op<R>): Promise<R> => {
      const { Job } = await import('../../vfs/moving/job.js');
      const io = { class: 'best-effort', weight: 1 } as const;
      const branch = await session.run(session.branch({ io, name: 'migration', upkeep: true }));
      try {
        // biome-ignore lint/correctness/useYield: a job that was asked for never waits.
        const pace = function* (): Op {
          check();
        };
        return await branch.run(
          op(new Job(branch, { pace, onProgress: onProgress && note, onRootMoved: this.#onRootMoved })),
        );
      } finally {
        await branch.close();
      }
    };

    check();
    const earlier = this.#last;
    const running = untilAborted(earlier, signal).then(() =>
      this.idle.suspendedFor(async () => {
        check();
        return work(asJob);
      }),
    );
    this.#last = Promise.allSettled([earlier, running]).then(() => undefined);
    return running;
  }
}

/** A job that is given up while it waits for the jobs before it fails at once. */
function untilAborted(earlier: Promise<unknown>, signal: AbortSignal | undefined): Promise<void> {
  return new Promise<void>((resolve) => {
    const go = (): void => {
      signal?.removeEventListener('abort', go);
      resolve();
    };
    signal?.addEventListener('abort', go);
    earlier.then(go);
  }).then(() => checkNotAborted(signal));
}
