/**
 * Draws a store and its rounds from a seed. Each round leaves out some kinds of call, sizes and names altogether: a
 * mix of everything would seldom let one race come up twice, or the same way of writing go on for long.
 */
import { KINDS } from './calls/index.js';
import { isKey, KEYS, NAMES } from './model.js';

const KIB = 1024;
/** The search's cost grows steeply with the calls under way, and most races need only two or three. */
const AT_ONCE = [3, 4, 4, 5, 5, 6];
const IO_CLASSES = [{ class: 'realtime' }, { class: 'best-effort', weight: 3 }, { class: 'idle' }, undefined];

/** With `isTight`, the partitions are tiny. */
export function planStore(random, isTight) {
  const journal = () => random.weighted({ metadata: 6, data: 2, none: 1 });
  const partitions = Array.from({ length: random.pick([1, 2, 2, 3]) }, (_, id) => ({
    name: `p${id}`,
    cache: random.pick([1024, 1024, 4096]) * KIB,
    journal: journal(),
    journalSize: (isTight ? 256 : random.pick([256, 1024])) * KIB,
    ...(isTight && { capacity: random.pick([2048, 2048, 3072]) * KIB }),
  }));
  const hasClasses = random.chance(0.3);
  const clients = Array.from({ length: random.between(2, 4) }, () => ({
    io: hasClasses ? random.pick(IO_CLASSES) : undefined,
  }));
  return { partitions, clients, shards: random.between(2, 3), isTight };
}

/** Some of the weights, and at least one. */
function someOf(random, weights, rate) {
  const all = Object.entries(weights).filter(([, weight]) => weight > 0);
  const kept = all.filter(() => random.chance(rate));
  return Object.fromEntries(kept.length > 0 ? kept : all);
}

/** Up to four kinds, among them a write and a read, all equally likely. */
function fewOf(random, weights) {
  const drawn = (onlyReads) =>
    random.weighted(
      Object.fromEntries(Object.entries(weights).filter(([kind]) => !KINDS[kind].onlyReads === !onlyReads)),
    );
  return Object.fromEntries([false, false, true, random.chance(0.5)].map((onlyReads) => [drawn(onlyReads), 1]));
}

/** `calls` names the kinds to draw from, if not all. */
export function planRound(random, store, stage, firstSerial, calls = Object.keys(KINDS)) {
  const isNarrow = random.chance(0.6);
  const unused = [...(random.chance(0.4) ? KEYS : NAMES)];
  const names = Array.from(
    { length: random.pick(isNarrow ? [1, 1, 2, 2] : [2, 3, 4, 5]) },
    () => unused.splice(random.below(unused.length), 1)[0],
  );
  const possible = Object.entries(KINDS).filter(
    ([name, { needs }]) => calls.includes(name) && (needs !== 'keys' || names.some(isKey)),
  );
  const weights = Object.fromEntries(possible.map(([name, { weight }]) => [name, weight]));
  const lanes = store.clients.map(() => 1);
  for (let more = random.pick(AT_ONCE) - lanes.length; more > 0; more--) lanes[random.below(lanes.length)]++;
  return {
    seed: random.uint32(),
    stage,
    firstSerial,
    names,
    lanes,
    calls: Math.ceil(random.pick([60, 120, 200]) / lanes.length),
    kinds: isNarrow ? fewOf(random, weights) : someOf(random, weights, random.pick([0.5, 1])),
    handleRate: random.pick([0, 0.5, 1]),
    forms: someOf(random, { promise: 5, sync: 2, callback: 1 }, 0.7),
    sizes: { inline: 30, ...someOf(random, { empty: 1, blocks: 10, long: 1, pieces: 0.3 }, 0.5) },
    syncRate: random.pick([0, 0.3, 0.9]),
    expiryRate: random.pick([0.1, 0.6, 0.6]),
    abortRate: random.pick([0, 0, 0.15]),
    pauseRate: random.pick([0, 0.05, 0.4]),
    watcher: random.chance(0.12) ? random.below(lanes.length) : undefined,
  };
}
