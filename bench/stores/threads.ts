/** Runs a workload's functions on worker threads, each with its own connection to a mount. */

import { Piscina } from 'piscina';
import type { Mount, Place } from './mount.js';
import type { Attachment, Call } from './thread-worker.js';

/** An export of a workload's module. */
type Step<Task, Outcome> = (place: Place, task: Task) => Outcome | Promise<Outcome>;

/** The threads outlast a trial, so that no round but the first runs uncompiled code, whatever the contender. */
export class Threads {
  readonly #module: string;
  readonly #pools: Piscina[];

  constructor(module: URL, count: number) {
    const filename = new URL('thread-worker.js', import.meta.url).href;
    this.#module = module.href;
    this.#pools = Array.from(
      { length: count },
      () => new Piscina({ filename, minThreads: 1, maxThreads: 1, atomics: 'disabled' }),
    );
  }

  /** Connects every thread to the mount. */
  async attach({ root, client }: Mount): Promise<void> {
    const attachment = (): Attachment => ({ module: this.#module, root, shared: client?.share() });
    await Promise.all(this.#pools.map((pool) => pool.run(attachment(), { name: 'attach' })));
  }

  async detach(): Promise<void> {
    await Promise.all(this.#pools.map((pool) => pool.run(undefined, { name: 'detach' })));
  }

  /** Keeps every thread attached for as long as `work` lasts. */
  async on<T>(mount: Mount, work: () => Promise<T>): Promise<T> {
    await this.attach(mount);
    const outcome = await work();
    await this.detach();
    return outcome;
  }

  /** Runs `step` on all threads at once. */
  each<Task, Outcome>(step: Step<Task, Outcome>, taskOf: (thread: number) => Task): Promise<Outcome[]> {
    const callOf = (thread: number): Call => ({ name: step.name, task: taskOf(thread) });
    return Promise.all(this.#pools.map((pool, thread) => pool.run(callOf(thread), { name: 'call' })));
  }

  async close(): Promise<void> {
    await Promise.all(this.#pools.map((pool) => pool.destroy()));
  }
}
