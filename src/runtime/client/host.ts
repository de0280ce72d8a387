/** Keeps one partition's worker thread running, and starts another when it dies. */

import { fileURLToPath } from 'node:url';
import { Piscina } from 'piscina';
import { type CodedError, coded, codeOf, messageOf } from '../../base/errors.js';
import { requirePackageFiles, WORKER_FILE } from '../../base/package-files.js';
import type { PartitionConfig } from '../../base/settings.js';
import { clearTimeout, setTimeout } from '../../base/timers.js';
import { type Control, Status } from '../ipc/control.js';
import { threadId } from '../ipc/threads.js';
import type { StartTask, TaskFailure } from '../worker/worker.js';

const RETRY_MS = 1000;

export class Host {
  /** Why the partition is down, while it is. */
  failure: CodedError | undefined;
  readonly #control: Control;
  readonly #config: PartitionConfig;
  #pool: Piscina | undefined;
  #starts = 0;
  #starting: Promise<unknown> | undefined;
  #retry: NodeJS.Timeout | undefined;
  #stopped = false;
  #salvage = false;

  constructor(control: Control, config: PartitionConfig) {
    this.#control = control;
    this.#config = config;
    control.set(config.id, 'status', Status.starting);
  }

  /** Resolves when the partition has recovered, and takes requests. */
  start({ create = false, salvage = this.#salvage } = {}): Promise<void> {
    this.#salvage = salvage;
    const started = this.#launch(create);
    this.#starting = started.catch(() => undefined);
    return started;
  }

  /** Checkpoints the partition and ends its thread. Its clients are then told `status`. */
  async stop(status: number = Status.closed): Promise<void> {
    const { id } = this.#config;
    this.#stopped = true;
    clearTimeout(this.#retry);
    await this.#starting;
    try {
      this.#control.set(id, 'stopping', 1);
      this.#control.doorbell(id).ring();
      if (this.#pool !== undefined) await this.#run('stop', undefined);
    } catch (error) {
      // A worker that dies now leaves its journal for the next open, as it would have at any other time.
      if (codeOf(error) !== undefined) throw error;
    } finally {
      this.#control.set(id, 'status', status);
      await this.#discardPool();
    }
  }

  async #launch(create: boolean): Promise<void> {
    const control = this.#control;
    const { id, name } = this.#config;
    try {
      await this.#discardPool();
      requirePackageFiles();
      // The flags of the parent, such as --input-type or -e, would keep the thread from starting.
      const pool = new Piscina({
        filename: fileURLToPath(WORKER_FILE),
        minThreads: 1,
        maxThreads: 1,
        atomics: 'disabled',
        execArgv: [],
        recordTiming: false,
      });
      this.#pool = pool;
      // A thread's error is followed by its exit, which is what counts.
      pool.on('error', () => undefined);
      const [thread] = pool.threads;
      const config = control.config.partitions.find((partition) => partition.id === id) ?? this.#config;
      const status = ++this.#starts;
      const salvage = this.#salvage;
      await this.#run('start', { control: control.buffer, config, create, salvage, status, ownerThread: threadId });
      this.failure = undefined;
      if (thread.threadId < 0) this.#restart();
      else thread.once('exit', () => this.#pool === pool && this.#restart());
    } catch (error) {
      const cause = codeOf(error) === undefined ? `partition '${name}' did not start: ` : '';
      this.failure = coded(codeOf(error) ?? 'EIO', cause + messageOf(error), error);
      control.set(id, 'status', Status.down);
      await this.#discardPool();
      throw this.failure;
    }
  }

  #restart(): void {
    if (this.#stopped) return;
    if (this.failure === undefined) this.#control.set(this.#config.id, 'status', Status.starting);
    this.start().catch(() => {
      if (!this.#stopped) this.#retry = setTimeout(() => this.#restart(), RETRY_MS).unref();
    });
  }

  async #run(name: 'start' | 'stop', task: StartTask | undefined): Promise<void> {
    const failure: TaskFailure = await this.#pool!.run(task, { name });
    if (failure !== undefined) throw coded(failure.code, failure.message);
  }

  async #discardPool(): Promise<void> {
    const pool = this.#pool;
    this.#pool = undefined;
    await pool?.destroy();
  }
}
