/**
 * One seed: a store is made, lives through rounds of concurrent calls, and is checked after each.
 *
 * A world runs the store and its clients, simulated or real. It has `open(plan)`, `store`, `time`, `close()`, the
 * names of the `accidents` that it can cause, and `play(round, accident)`, which gives the round's `calls`. If the
 * whole store stopped, `play` also gives the `crashMs` and whether it `losesUnsynced` writes, and has opened it again.
 */
import { Random } from '../simulator/random.js';
import { tenantOf } from './calls/accounts.js';
import { SHORT_LIFE_MS } from './calls/key-writes.js';
import { Client, setStage } from './client.js';
import { Ballast } from './full.js';
import { cutAt, outcomeOf, survivorsOf } from './history.js';
import { BUCKETS, DIRECTORIES, isKey, NAMES } from './model.js';
import { planRound, planStore } from './plan.js';
import { describeCall, Violation, violationOf } from './report.js';
import { TooHard } from './search.js';

/** More than a round uses. */
const ROUND_SERIALS = 1000;
const ACCIDENT_RATE = 0.12;

class Life {
  #world;
  #calls;
  #random;
  #plan;
  #tally;
  #trace;
  #stages = 0;
  #serial = 0;
  /** The model's state between two rounds. */
  #entries = [];

  constructor(world, seed, { isTight, tally, trace, calls }) {
    this.#calls = calls;
    this.#world = world;
    this.#random = new Random(seed);
    this.#plan = planStore(this.#random, isTight);
    this.#tally = tally;
    this.#trace = trace;
  }

  async run(rounds) {
    const world = this.#world;
    this.#trace?.(JSON.stringify(this.#plan));
    await world.open(this.#plan);
    await this.#nextStage();
    const ballast = this.#plan.isTight ? new Ballast(world, this.#random.fork()) : undefined;
    await ballast?.fill();
    await ballast?.clearSome();
    for (let round = 0; round < rounds; round++) {
      if (round % 3 === 0) await ballast?.fill();
      await ballast?.loosen();
      try {
        await this.#round();
      } catch (error) {
        if (!(error instanceof TooHard)) throw error;
        this.#tally('rounds not checked, because the search gave up');
        // What the names hold is not known now, and a full store has no room for others.
        if (ballast !== undefined) break;
        await this.#nextStage();
      }
    }
    await ballast?.emptyAndRefill(() => this.#removeStage());
    if (ballast !== undefined) this.#tally('stores emptied and filled again');
    const { problems } = await world.store.check();
    if (problems.length > 0) throw new Violation(`check() finds ${JSON.stringify(problems)}`);
  }

  get #stage() {
    return `s${this.#stages}-`;
  }

  async #nextStage() {
    this.#stages++;
    this.#entries = [];
    await setStage(this.#world.store, this.#stage, this.#plan.shards);
  }

  async #removeStage() {
    await this.#world.store.tenants.delete(tenantOf(this.#stage));
    for (const place of [...BUCKETS, ...DIRECTORIES])
      await this.#world.store.fs.promises.rm(`/${this.#stage}${place}`, { recursive: true });
  }

  async #round() {
    const world = this.#world;
    const random = this.#random;
    const round = planRound(random, this.#plan, this.#stage, this.#serial, this.#calls);
    this.#serial += ROUND_SERIALS;
    const accident =
      world.accidents.length > 0 && random.chance(world.accidentRate ?? ACCIDENT_RATE)
        ? random.pick(world.accidents)
        : undefined;
    if (accident !== undefined) this.#tally(accident);
    this.#trace?.(`round ${JSON.stringify({ ...round, accident })}`);

    const { calls, crashMs, losesUnsynced } = await world.play(round, accident);
    await world.time.sleep(2 * SHORT_LIFE_MS);
    // Nobody can tell when the last request of a client that was killed has been served.
    const isOver = calls.every(({ endMs }) => endMs !== Number.POSITIVE_INFINITY);
    const audit = await this.#audit(isOver);
    for (const call of this.#trace ? [...calls, ...audit] : []) this.#trace(describeCall(call));

    if (crashMs === undefined) this.#entries = this.#judge([...calls, ...audit]);
    else {
      const before = cutAt(calls, crashMs, crashMs);
      const newest = this.#judge(before, `before the ${accident}`).filter(([table]) => table === 'newest');
      this.#entries = this.#judge([...survivorsOf(before, losesUnsynced), ...audit], `after the ${accident}`);
      this.#keepNewest(newest);
    }
    this.#count(crashMs === undefined ? calls : calls.filter(({ endMs }) => endMs <= crashMs), audit);
    if (!isOver) await this.#nextStage();
  }

  /** A version that was lost in a crash is not given out again either. */
  #keepNewest(earlier) {
    const now = new Map(
      this.#entries.filter(([table]) => table === 'newest').map(([, name, version]) => [name, version]),
    );
    this.#entries.push(...earlier.filter(([, name, version]) => version > (now.get(name) ?? 0)));
  }

  /** Reads everything back, which leaves the model one state to begin the next round in. */
  async #audit(isOver) {
    const { store, time } = this.#world;
    const auditor = new Client('audit', store, time);
    await auditor.prepare({ stage: this.#stage });
    const calls = [];
    const make = (kind, names) =>
      auditor.make(
        { id: `audit ${calls.length}`, kind, names, form: 'promise' },
        { began: (call) => calls.push(call) },
      );
    for (const name of NAMES) {
      await make('readFile', [name]);
      if (isKey(name)) await make('head', [name]);
    }
    if (isOver) await make('links', NAMES);
    return calls;
  }

  #judge(calls, circumstance) {
    const history = { entries: this.#entries, calls, isTight: this.#plan.isTight };
    const entries = outcomeOf(history);
    if (entries === undefined) throw violationOf(history, circumstance);
    return entries;
  }

  #count(calls, audit) {
    this.#tally('rounds');
    this.#tally('operations', calls.filter(({ isUnknown }) => !isUnknown).length);
    this.#tally('reads between rounds', audit.length);
    for (const { kind, code, isUnknown } of calls) {
      if (isUnknown) continue;
      this.#tally(`kind ${kind}`);
      if (code !== undefined) this.#tally(`code ${code}`);
    }
  }
}

export async function live(world, seed, settings) {
  try {
    await new Life(world, seed, settings).run(settings.rounds);
  } catch (error) {
    // A store that is stuck cannot be closed either, and the first failure is the one to report.
    await world.close().catch(() => undefined);
    throw error;
  }
  await world.close();
}
