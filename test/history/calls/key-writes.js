/** The calls that change a bucket's keys. */
import { Readable } from 'node:stream';
import { bytesOf, textOf, valueNumber } from '../content.js';
import { bind, create, fileAt, hasVersion, KEYS, lacksVersion, placeOf } from '../model.js';
import { change, consequence, observation } from './steps.js';

/** A long life is a number of these that tells which put gave it. A short one ends within the round. */
export const LONG_LIFE_MS = 3_600_000;
export const SHORT_LIFE_MS = 8;
/** The date has whole milliseconds, and is not the clock that calls are timed by. */
const DATE_SLACK_MS = 2;

const isShort = ({ ttlMs }) => ttlMs <= SHORT_LIFE_MS;
const expiryOf = (write) => write.ttlMs && (isShort(write) ? `soon ${write.value}` : write.ttlMs / LONG_LIFE_MS);

function planDelete({ random, versions }, name) {
  return { name, ifVersion: random.chance(0.2) ? versions.get(name) : undefined };
}

function planPut(dice, name) {
  const { random } = dice;
  const value = valueNumber(dice.serial());
  const write = { ...planDelete(dice, name), value, size: dice.size() };
  if (write.ifVersion === undefined && random.chance(0.1)) write.ifAbsent = true;
  if (random.chance(0.5)) write.metadata = value;
  if (dice.expires()) write.ttlMs = random.chance(0.7) ? value * LONG_LIFE_MS : random.between(1, SHORT_LIFE_MS);
  if (random.chance(0.1)) write.chunks = random.between(1, 3);
  return write;
}

function planCall(dice, writes) {
  const names = writes.map(({ name }) => name);
  return { names, writes, isSynced: dice.isSynced(), abortMs: dice.abortMs() };
}

function sourceOf(client, { value, size, chunks }) {
  const bytes = bytesOf(value, size);
  if (chunks === undefined) return bytes;
  async function* pieces() {
    for (let chunk = 0; chunk < chunks; chunk++) {
      yield bytes.subarray(Math.floor((chunk * size) / chunks), Math.floor(((chunk + 1) * size) / chunks));
      await client.sleep(0.1);
    }
  }
  return chunks === 2 ? Readable.from(pieces()) : pieces();
}

const settingsOf = (client, call) => ({
  durability: call.isSynced ? 'synced' : 'written',
  signal: client.signal(call),
});
const detailsOf = ({ metadata, ttlMs, ifVersion, ifAbsent }) => ({ metadata, ttlMs, ifVersion, ifAbsent });

function noteVersion(client, { writes }, { version }) {
  for (const { name, value } of writes) if (value !== undefined) client.versions.set(name, version);
  return version;
}

const mayHold = (state, { name, ifAbsent, ifVersion }) =>
  ifAbsent ? fileAt(state, name) === undefined : ifVersion === undefined || hasVersion(state, name, ifVersion);

const mayFail = (state, { name, ifAbsent, ifVersion }) =>
  ifAbsent ? fileAt(state, name) !== undefined : ifVersion !== undefined && lacksVersion(state, name, ifVersion);

/** The expiry follows its key through renames, and counts from some instant of the call. */
function expiring(call, write, commit) {
  const expire = (state) => {
    for (const name of state.keysWith('expiry', expiryOf(write))) bind(state, name, undefined);
    return true;
  };
  const fromMs = call.startMs + write.ttlMs - DATE_SLACK_MS;
  return consequence(expire, [commit], { fromMs, untilMs: call.endMs + write.ttlMs + DATE_SLACK_MS });
}

/** All of a call's writes at one instant, if all its conditions hold then. */
function stepsOfWrites(call, fits = () => true) {
  const { writes } = call;
  if (call.code === 'ECONFLICT') return [observation((state) => writes.some((write) => mayFail(state, write)))];
  const commit = change((state) => {
    if (!writes.every((write) => mayHold(state, write)) || !(call.isUnknown || fits(state))) return false;
    for (const write of writes) {
      const { name, value } = write;
      if (value === undefined) bind(state, name, undefined);
      else create(state, name, `${call.id}.${value}`, textOf(value, write.size), write.metadata, expiryOf(write));
      if (value !== undefined && !call.isUnknown && !hasVersion(state, name, call.result)) return false;
    }
    return true;
  });
  return [commit, ...writes.filter(isShort).map((write) => expiring(call, write, commit))];
}

const keyWrite = {
  needs: 'keys',
  codes: ['ECONFLICT'],
  isOrdered: true,
  steps: (call) => stepsOfWrites(call),
  onlyFrees: ({ writes }) => writes.every(({ value }) => value === undefined),
  replaces: ({ writes }) => writes.every(({ ifAbsent, ifVersion }) => !ifAbsent && ifVersion === undefined),
};

export const put = {
  ...keyWrite,
  weight: 12,
  plan: (dice) => planCall(dice, [planPut(dice, dice.key())]),
  async run(client, call) {
    const [write] = call.writes;
    const { bucket, key } = client.at(write.name);
    const options = { ...detailsOf(write), ...settingsOf(client, call) };
    return noteVersion(client, call, await bucket.put(key, sourceOf(client, write), options));
  },
};

export const deleteKey = {
  ...keyWrite,
  weight: 3,
  plan: (dice) => planCall(dice, [planDelete(dice, dice.key())]),
  run(client, call) {
    const [{ name, ifVersion }] = call.writes;
    const { bucket, key } = client.at(name);
    return bucket.delete(key, { ifVersion, ...settingsOf(client, call) });
  },
  steps: (call) => stepsOfWrites(call, (state) => call.result === (fileAt(state, call.names[0]) !== undefined)),
};

const keysBeside = (name) => KEYS.filter((other) => placeOf(other) === placeOf(name));

export const batch = {
  ...keyWrite,
  weight: 3,
  plan(dice) {
    const { random } = dice;
    const first = dice.key();
    const names = keysBeside(first).filter((name) => name === first || random.chance(0.7));
    const putRate = random.pick([0, 0.7, 1]);
    return planCall(
      dice,
      names.map((name) => (random.chance(putRate) ? planPut(dice, name) : planDelete(dice, name))),
    );
  },
  async run(client, call) {
    const operations = call.writes.map((write) => {
      const { key } = client.at(write.name);
      if (write.value === undefined) return { type: 'delete', key, ifVersion: write.ifVersion };
      return { type: 'put', key, value: sourceOf(client, write), ...detailsOf(write) };
    });
    return noteVersion(client, call, await client.at(call.names[0]).bucket.batch(operations, settingsOf(client, call)));
  },
};

/** It is not atomic: each key goes at an instant of its own. */
export const clear = {
  weight: 0.5,
  needs: 'keys',
  onlyFrees: () => true,
  plan: (dice) => ({ names: keysBeside(dice.key()), isSynced: true }),
  run: (client, { names }) => client.at(names[0]).bucket.clear(),
  steps(call) {
    const counted = (state) => state.get('cleared', call.id) ?? 0;
    const removals = call.names.map((name) =>
      change((state) => {
        if (fileAt(state, name) === undefined) return true;
        bind(state, name, undefined);
        if (call.isUnknown) return true;
        state.set('cleared', call.id, counted(state) + 1);
        return counted(state) <= call.result;
      }),
    );
    const total = change((state) => {
      const count = counted(state);
      state.set('cleared', call.id, undefined);
      return call.isUnknown || count === call.result;
    }, removals);
    return [...removals, total];
  },
};
