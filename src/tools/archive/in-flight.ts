/** Runs a bounded number of tasks at once, and in call order where they touch the same name. */

export class InFlight {
  readonly #limit: number;
  readonly #lastOnName = new Map<string, Promise<void>>();
  #running = 0;
  #failure?: { error: unknown };
  #wake?: () => void;

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** The end of everything started so far on a name. It never rejects. */
  settled(name: string): Promise<void> | undefined {
    return this.#lastOnName.get(name);
  }

  /** Starts `task` once earlier tasks on its names are done. Call `room` or `drain` before starting another. */
  start(names: string[], task: () => Promise<void>): void {
    this.#running++;
    const done = Promise.all(names.map((name) => this.settled(name)))
      .then(task)
      .catch((error) => {
        this.#failure ??= { error };
      })
      .then(() => {
        for (const name of names) if (this.#lastOnName.get(name) === done) this.#lastOnName.delete(name);
        this.#running--;
        this.#wake?.();
      });
    for (const name of names) this.#lastOnName.set(name, done);
  }

  /** Waits until another task may start. Once one has failed, waits for the rest and throws its error. */
  room(): Promise<void> {
    return this.#fewerThan(this.#limit);
  }

  drain(): Promise<void> {
    return this.#fewerThan(1);
  }

  async #fewerThan(count: number): Promise<void> {
    while (this.#running >= (this.#failure ? 1 : count)) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    if (this.#failure) throw this.#failure.error;
  }
}
