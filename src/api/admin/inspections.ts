/** The backups and checks that are running. A partition that has been removed stays up for those that began before. */
export class Inspections {
  readonly #running = new Set<Promise<unknown>>();

  async run<T>(inspect: () => Promise<T>): Promise<T> {
    const running = inspect();
    this.#running.add(running);
    try {
      return await running;
    } finally {
      this.#running.delete(running);
    }
  }

  /** Waits for those that are running now, and not for later ones. */
  async ended(): Promise<void> {
    await Promise.allSettled(this.#running);
  }
}
