/** One client of the store: it draws calls from a seed, makes several at a time, and records each. */
import { Random } from '../simulator/random.js';
import { setTenant, tenantOf } from './calls/accounts.js';
import { KINDS } from './calls/index.js';
import { BUCKETS, DIRECTORIES, isKey, leafOf, NAMES, placeOf } from './model.js';

const SIZES = {
  empty: [0, 0],
  inline: [4, 1400],
  blocks: [1404, 9000],
  long: [9000, 80_000],
  pieces: [256 * 1024 + 4, 300_000],
};

/** Makes the buckets and directories of a stage, which is a prefix of their names. */
export async function setStage(store, stage, shards) {
  for (const place of BUCKETS) await store.bucket(stage + place, place === 'spread' ? { spread: shards } : {});
  for (const place of DIRECTORIES) await store.fs.promises.mkdir(`/${stage}${place}`);
  await setTenant(store, stage, shards);
  await store.sync();
}

/** As `random.weighted`, for many draws. */
function drawing(random, weights) {
  let total = 0;
  const bounds = Object.values(weights).map((weight) => {
    total += weight;
    return total;
  });
  const choices = Object.keys(weights);
  return () => {
    const drawn = random.fraction() * total;
    return choices[bounds.findIndex((bound) => drawn < bound)];
  };
}

/** What a kind of call draws its arguments from. */
function diceOf(random, round, versions, firstSerial) {
  const keys = round.names.filter(isKey);
  const [form, sizeClass] = [drawing(random, round.forms), drawing(random, round.sizes)];
  let serial = firstSerial;
  return {
    random,
    versions,
    serial: () => serial++,
    key: () => random.pick(keys),
    name: () => random.pick(round.names),
    otherName: (name) => random.pick((round.names.length > 1 ? round.names : NAMES).filter((other) => other !== name)),
    form: () => form(),
    formOrHandle: () => (random.chance(round.handleRate) ? 'handle' : form()),
    expires: () => random.chance(round.expiryRate),
    isSynced: (share = 1) => random.chance(round.syncRate === 1 ? 1 : share * round.syncRate),
    abortMs: () => (random.chance(round.abortRate) ? random.pick([0, 0.02, 0.1, 0.5]) : undefined),
    size: () => random.between(...SIZES[sizeClass()].map((size) => size / 4)) * 4,
  };
}

export class Client {
  /** The version that it last saw of each key, for its conditions. */
  versions = new Map();
  #number;
  #view;
  #time;
  #stage;
  #places = new Map();
  #watcher;
  #tenant;

  /** `time` has `nowMs()` and `sleep(ms)`. */
  constructor(number, view, time) {
    this.#number = number;
    this.#view = view;
    this.#time = time;
    this.fs = view.fs;
  }

  static async join(number, connection, time, io) {
    return new Client(number, io === undefined ? connection : await connection.view({ io }), time);
  }

  /** A name's `path`, and its `bucket` and `key` if it is one. */
  at(name) {
    return this.#places.get(name);
  }

  transaction(work, options) {
    return this.#view.transaction(work, options);
  }

  snapshot() {
    return this.#view.snapshot();
  }

  /** A view of the stage's tenant. */
  async tenant() {
    this.#tenant ??= await this.#view.tenant(tenantOf(this.#stage));
    return this.#tenant;
  }

  sleep(ms) {
    return this.#time.sleep(ms);
  }

  signal({ abortMs }) {
    if (abortMs === undefined) return undefined;
    const controller = new AbortController();
    (abortMs === 0 ? Promise.resolve() : this.sleep(abortMs)).then(() => controller.abort());
    return controller.signal;
  }

  callFs(form, method, ...given) {
    if (form === 'sync') return this.fs[`${method}Sync`](...given);
    if (form === 'promise') return this.fs.promises[method](...given);
    return new Promise((resolve, reject) =>
      this.fs[method](...given, (error, value) => (error ? reject(error) : resolve(value))),
    );
  }

  /** Call it before each round. */
  async prepare({ stage, watcher }) {
    if (watcher !== this.#number) {
      this.#watcher?.close();
      this.#watcher = undefined;
    } else this.#watcher ??= this.fs.watch('/', { recursive: true }, () => undefined).on('error', () => undefined);
    if (stage === this.#stage) return;
    this.#stage = stage;
    this.#tenant = undefined;
    const buckets = new Map();
    for (const place of BUCKETS) buckets.set(place, await this.#view.bucket(stage + place, { create: false }));
    for (const name of NAMES) {
      const [bucket, key] = [buckets.get(placeOf(name)), leafOf(name)];
      this.#places.set(name, { bucket, key, path: bucket?.path(key) ?? `/${stage}${name}` });
    }
  }

  /** `log.began` gets each call before it is made, and `log.ended` once it has its outcome. It stops at `log.isClosed()`. */
  async play(round, log) {
    const random = new Random(round.seed + this.#number);
    // A call takes a serial for itself, and one for each value that it writes.
    const dice = diceOf(random, round, this.versions, round.firstSerial + 4 * round.calls * this.#number);
    const nextKind = drawing(random, round.kinds);
    let left = round.calls;
    const lane = async () => {
      while (left-- > 0 && !log.isClosed?.()) {
        const kind = nextKind();
        await this.make({ id: dice.serial(), kind, ...KINDS[kind].plan(dice) }, log);
        if (random.chance(round.pauseRate)) await this.sleep(random.pick([0, 0.05, 0.3, 2]));
      }
    };
    await Promise.all(Array.from({ length: round.lanes[this.#number] }, lane));
  }

  async make(call, log) {
    call.client = this.#number;
    call.startMs = this.#time.nowMs();
    log.began(call);
    try {
      call.result = await KINDS[call.kind].run(this, call);
    } catch (error) {
      call.code = error.code ?? error.name;
      call.message = error.code === undefined ? error.stack : error.message;
    }
    call.endMs = this.#time.nowMs();
    log.ended?.(call);
  }
}
