/** The items of a series of batches, one at a time. An async generator would cost more for each than listing it does. */

const GENERATOR = Object.getPrototypeOf(async function* () {}).prototype;

type Convert<T> = ((item: T) => unknown) | undefined;

class Unbatched<T> {
  readonly #convert: Convert<T>;
  readonly #batches: AsyncGenerator<T[], void, undefined>;
  #items: T[] = [];
  #at = 0;
  /** Calls that overlap are answered in order, as a generator's are. */
  #waiting = 0;
  #last: Promise<unknown> = Promise.resolve();

  constructor(batches: AsyncGenerator<T[], void, undefined>, convert: Convert<T>) {
    this.#batches = batches;
    this.#convert = convert;
  }

  next(): Promise<IteratorResult<unknown, void>> {
    if (this.#waiting === 0 && this.#at < this.#items.length) return this.#take();
    return this.#inTurn(async () => {
      while (this.#at === this.#items.length) {
        const batch = await this.#batches.next();
        if (batch.done) return batch;
        this.#items = batch.value;
        this.#at = 0;
      }
      return this.#take();
    });
  }

  return(): Promise<unknown> {
    return this.#end(() => this.#batches.return());
  }

  throw(error: unknown): Promise<unknown> {
    return this.#end(() => this.#batches.throw(error));
  }

  #take(): Promise<IteratorResult<unknown, void>> {
    const item = this.#items[this.#at++];
    try {
      return Promise.resolve({ value: this.#convert === undefined ? item : this.#convert(item), done: false });
    } catch (error) {
      this.#at = this.#items.length;
      return this.#batches.throw(error);
    }
  }

  #end(tell: () => Promise<unknown>): Promise<unknown> {
    return this.#inTurn(() => {
      this.#items = [];
      this.#at = 0;
      return tell();
    });
  }

  #inTurn<R>(step: () => Promise<R>): Promise<R> {
    this.#waiting++;
    const outcome = this.#last.then(step).finally(() => this.#waiting--);
    this.#last = outcome.catch(() => undefined);
    return outcome;
  }
}

// It inherits `Symbol.asyncIterator`, and whatever else this version of Node gives to async generators.
Object.setPrototypeOf(Unbatched.prototype, GENERATOR);

/** Each item is converted only when it is asked for, so that one that fails does so in its place. */
export const unbatched = <T>(
  batches: AsyncGenerator<T[], void, undefined>,
  convert: Convert<T>,
): AsyncGenerator<unknown, void, undefined> =>
  new Unbatched(batches, convert) as unknown as AsyncGenerator<unknown, void, undefined>;
