/** The calls that take a key's value together with its head, or many keys at once, and `update`. */
import { once } from 'node:events';
import { bytesOf, describeBytes, textOf, valueNumber } from '../content.js';
import { bind, contentAt, create, fileAt, KEYS, leafOf, placeOf } from '../model.js';
import { isDescribedBy, noteInfo } from './key-reads.js';
import { clear } from './key-writes.js';
import { change, observation } from './steps.js';

const keyRead = { needs: 'keys', onlyReads: true };
const noteEntry = (client, name, entry) =>
  entry && { ...noteInfo(client, name, entry), text: describeBytes(entry.value) };
const isEntryOf = (state, name, entry) => isDescribedBy(state, name, entry) && entry?.text === contentAt(state, name);

/** The keys of one bucket that lie on one side of a key, with or without that key. */
function planRange({ random, key }) {
  const edge = key();
  const side = random.pick(['gte', 'lte', 'gt', 'lt']);
  const isInside = (name) => (name === edge ? side.endsWith('e') : name > edge === side.startsWith('g'));
  const names = KEYS.filter((name) => placeOf(name) === placeOf(edge) && isInside(name));
  return names.length > 0
    ? { names, bounds: { [side]: leafOf(edge) } }
    : { names: [edge], bounds: { prefix: leafOf(edge) } };
}

async function streamedEntry(bucket, key) {
  const stream = bucket.createReadStream(key);
  const [head] = await once(stream, 'head').catch((error) => (error.code === 'ENOENT' ? [] : Promise.reject(error)));
  return head && { ...head, value: Buffer.concat(await stream.toArray()) };
}

export const getEntry = {
  ...keyRead,
  weight: 4,
  plan: ({ random, key }) => ({ names: [key()], isStreamed: random.chance(0.3) }),
  async run(client, { names: [name], isStreamed }) {
    const { bucket, key } = client.at(name);
    return noteEntry(client, name, await (isStreamed ? streamedEntry(bucket, key) : bucket.getEntry(key)));
  },
  contents: ({ result }) => [result.text],
  steps: ({ names, result }) => [observation((state) => isEntryOf(state, names[0], result))],
};

/** Each key is seen at an instant of its own. */
export const getMany = {
  ...keyRead,
  weight: 1.5,
  plan: (dice) => ({ names: planRange(dice).names.toReversed() }),
  async run(client, { names }) {
    const values = await client.at(names[0]).bucket.getMany(names.map(leafOf));
    return values.map((value) => (value === undefined ? null : describeBytes(value)));
  },
  contents: ({ result }) => result.filter((text) => text !== null),
  steps: ({ names, result }) =>
    names.map((name, at) => observation((state) => result[at] === (contentAt(state, name) ?? null))),
};

export const listEntries = {
  ...keyRead,
  weight: 1.5,
  plan: (dice) => ({ ...planRange(dice), reverse: dice.random.chance(0.3) }),
  async run(client, { names, bounds, reverse }) {
    const listed = [];
    for await (const entry of client.at(names[0]).bucket.list({ ...bounds, reverse, values: true })) {
      const name = `${placeOf(names[0])}/${entry.key}`;
      listed.push([name, noteEntry(client, name, entry)]);
    }
    return listed;
  },
  contents: ({ result }) => result.map(([, { text }]) => text),
  steps({ names, reverse, result }) {
    const entries = new Map(result);
    const inOrder = (reverse ? names.toReversed() : names).filter((name) => entries.has(name));
    const isInOrder = inOrder.join() === result.map(([name]) => name).join();
    return names.map((name) => observation((state) => isInOrder && isEntryOf(state, name, entries.get(name))));
  },
};

export const clearRange = {
  ...clear,
  plan: (dice) => ({ ...planRange(dice), isSynced: true }),
  run: (client, { names, bounds }) => client.at(names[0]).bucket.clear(bounds),
};

/** Its result is the value that the last run of its function saw, which must be the one that it replaces. */
export const update = {
  needs: 'keys',
  weight: 5,
  plan(dice) {
    const { random } = dice;
    const write = random.chance(0.85) && { value: valueNumber(dice.serial()), size: dice.size() };
    return {
      names: [dice.key()],
      ...write,
      isAsync: random.chance(0.2),
      isSynced: dice.isSynced(),
      abortMs: dice.abortMs(),
    };
  },
  async run(client, call) {
    const { bucket, key } = client.at(call.names[0]);
    const next = call.value && bytesOf(call.value, call.size);
    let seen;
    const replace = (value) => {
      seen = value && describeBytes(value);
      return call.isAsync ? client.sleep(0.05).then(() => next) : next;
    };
    await bucket.update(key, replace, {
      durability: call.isSynced ? 'synced' : 'written',
      signal: client.signal(call),
    });
    return seen;
  },
  shows: () => 0,
  onlyFrees: ({ value }) => value === undefined,
  steps: ({ id, names: [name], value, size, result, isUnknown }) => [
    change((state) => {
      if (!isUnknown && result !== contentAt(state, name)) return false;
      const old = fileAt(state, name);
      const metadata = old === undefined ? 0 : state.get('metadata', old);
      if (value === undefined) bind(state, name, undefined);
      else {
        create(state, name, `${id}.${value}`, textOf(value, size), 0, state.get('expiry', name));
        state.set('metadata', fileAt(state, name), metadata);
      }
      return true;
    }),
  ],
};
