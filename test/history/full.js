/** Keeps a store of tiny partitions full, and requires that it can be emptied and filled again. */
import { Violation } from './report.js';

const NAME = 'ballast';
const AT_ONCE = 16;
const REFUSALS = 32;
/** What an emptied partition may keep: the pages of an index that has been deeper. */
const KEPT_BYTES = 32 * 1024;
/** Filling ends when one shard has no room for names. The other partitions may have much left by then. */
const MOST_LEFT = 0.2;

async function atOnce(items, width, act) {
  const left = [...items];
  const outcomes = await Promise.allSettled(
    Array.from({ length: width }, async () => {
      while (left.length > 0) await act(left.pop());
    }),
  );
  const failure = outcomes.find(({ status }) => status === 'rejected');
  if (failure !== undefined) throw failure.reason;
}

const WAYS_TO_EMPTY = {
  clear: (_store, bucket) => bucket.clear(),
  'concurrent deletes': (_store, bucket, keys) => atOnce(keys, 64, (key) => bucket.delete(key)),
  async 'batches of deletes'(_store, bucket, keys, random) {
    const left = keys.map((key) => ({ type: 'delete', key }));
    while (left.length > 0) await bucket.batch(left.splice(0, random.pick([5, 100, 1000])));
  },
  'rm -r': (store) => store.fs.promises.rm(`/${NAME}`, { recursive: true }),
};

export class Ballast {
  #world;
  #random;
  #spread;
  #sizes;
  #padding;
  #keys = [];
  #made = 0;
  #firstFreeBytes;

  constructor(world, random) {
    this.#world = world;
    this.#random = random;
    this.#spread = random.chance(0.6);
    this.#sizes = random.pick([
      [100, 30],
      [1000, 30],
      [5000, 30],
      [60_000, 5000, 300],
    ]);
    this.#padding = '.'.repeat(random.pick([0, 100, 100, 200]));
  }

  /** Puts keys, the large ones first, until no more fit. */
  async fill() {
    const bucket = await this.#bucket();
    this.#firstFreeBytes ??= await this.#freeBytes();
    for (const size of this.#sizes) {
      const value = Buffer.alloc(size, 1);
      let refusals = 0;
      await atOnce(Array(AT_ONCE), AT_ONCE, async () => {
        while (refusals < REFUSALS) {
          const key = `${this.#made++}${this.#padding}`;
          try {
            await bucket.put(key, value, { durability: 'written' });
            this.#keys.push(key);
          } catch (error) {
            if (error.code !== 'ENOSPC') throw error;
            refusals++;
          }
        }
      });
    }
    await this.#world.store.sync();
  }

  /** Deletes a few keys, so that some writes find room and others do not. */
  async loosen() {
    const keys = this.#keys;
    const bucket = await this.#bucket();
    const chosen = keys.splice(this.#random.below(keys.length), this.#random.pick([0, 3, 30, 100]));
    await this.#mustSucceed('a delete', () => atOnce(chosen, 4, (key) => bucket.delete(key)));
  }

  /** Clears the keys that start with some digit. */
  async clearSome() {
    const prefix = String(this.#random.between(1, 9));
    const bucket = await this.#bucket();
    await this.#mustSucceed('clear', () => bucket.clear({ prefix }));
    this.#keys = this.#keys.filter((key) => !key.startsWith(prefix));
  }

  /** `between` runs while the store is empty. */
  async emptyAndRefill(between) {
    const way = this.#random.pick(Object.keys(WAYS_TO_EMPTY));
    await this.fill();
    const bucket = await this.#bucket();
    await this.#mustSucceed(way, () => WAYS_TO_EMPTY[way](this.#world.store, bucket, this.#keys, this.#random));
    await this.#mustSucceed('removing what the rounds left', between);
    for await (const { key } of (await this.#bucket()).list()) throw new Violation(`${way} left the key ${key}`);
    await this.#expectSpaceBack(way);
    this.#keys = [];
    await this.fill();
    const free = await this.#freeBytes();
    if (free.every((bytes, at) => bytes > MOST_LEFT * this.#firstFreeBytes[at]))
      throw new Violation(`after ${way}, the store refuses puts with ${free} bytes free`);
  }

  async #freeBytes() {
    await this.#world.store.checkpoint();
    return (await this.#world.store.stats()).partitions.map(({ space }) => space.freeBytes);
  }

  /** Files that have lost their names are freed in the background. */
  async #expectSpaceBack(way) {
    for (let looks = 1; ; looks++) {
      const free = await this.#freeBytes();
      if (free.every((bytes, at) => bytes >= this.#firstFreeBytes[at] - KEPT_BYTES)) return;
      if (looks === 20)
        throw new Violation(`${this.#firstFreeBytes} bytes were free at first, and ${free} after ${way}`);
      await this.#world.time.sleep(100);
    }
  }

  #bucket() {
    return this.#world.store.bucket(NAME, { spread: this.#spread });
  }

  async #mustSucceed(what, free) {
    try {
      await free();
    } catch (error) {
      throw new Violation(`${what} only frees space, and was refused with ${error.code}: ${error.message}`);
    }
  }
}
