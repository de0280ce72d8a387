/** The calls that read a bucket's keys. Each sees one version of a key, at one instant. */
import { describeBytes, sizeOf, slice } from '../content.js';
import { contentAt, fileAt, hasMetadata, hasVersion, KEYS, leafOf, placeOf } from '../model.js';
import { LONG_LIFE_MS } from './key-writes.js';
import { observation } from './steps.js';

const keyRead = { needs: 'keys', onlyReads: true };

export const get = {
  ...keyRead,
  weight: 8,
  plan({ random, key }) {
    const start = 4 * random.below(1500);
    const range = random.chance(0.15) ? { start, end: start + 4 * random.between(1, 1500) - 1 } : undefined;
    return { names: [key()], form: random.pick(['promise', 'promise', 'promise', 'sync', 'stream']), range };
  },
  async run(client, { names, form, range }) {
    const { bucket, key } = client.at(names[0]);
    if (form === 'stream') return describeBytes(Buffer.concat(await bucket.createReadStream(key, range).toArray()));
    const bytes = form === 'sync' ? bucket.getSync(key, range) : await bucket.get(key, range);
    return bytes && describeBytes(bytes);
  },
  codes: ['ENOENT'],
  shows: ({ range }) => range?.start ?? 0,
  steps: ({ names, form, range, code, result }) => [
    observation((state) => {
      const content = contentAt(state, names[0]);
      if (content === undefined) return result === undefined && (code !== undefined) === (form === 'stream');
      return result === (range ? slice(content, range.start, range.end + 1) : content);
    }),
  ],
};

export function noteInfo(client, name, { size, version, metadata = 0, expiresAtMs }) {
  client.versions.set(name, version);
  return {
    size,
    version,
    metadata,
    expiry: expiresAtMs && (Math.round((expiresAtMs - Date.now()) / LONG_LIFE_MS) || 'soon'),
  };
}

export function isDescribedBy(state, name, info) {
  if (info === undefined || fileAt(state, name) === undefined) return info === fileAt(state, name);
  const expiry = state.get('expiry', name);
  return (
    info.expiry === (typeof expiry === 'string' ? 'soon' : expiry) &&
    hasVersion(state, name, info.version) &&
    hasMetadata(state, name, info.metadata) &&
    info.size === sizeOf(contentAt(state, name))
  );
}

export const head = {
  ...keyRead,
  weight: 6,
  plan: ({ key }) => ({ names: [key()] }),
  async run(client, { names: [name] }) {
    const { bucket, key } = client.at(name);
    const info = await bucket.head(key);
    return info && noteInfo(client, name, info);
  },
  steps: ({ names, result }) => [observation((state) => isDescribedBy(state, names[0], result))],
};

/** A listing is no snapshot: it sees each key at an instant of its own. */
export const list = {
  ...keyRead,
  weight: 1.5,
  plan({ random, key }) {
    const place = placeOf(key());
    return { names: KEYS.filter((name) => placeOf(name) === place), reverse: random.chance(0.3) };
  },
  async run(client, { names, reverse }) {
    const listed = [];
    for await (const info of client.at(names[0]).bucket.list({ reverse }))
      listed.push([info.key, noteInfo(client, `${placeOf(names[0])}/${info.key}`, info)]);
    return listed;
  },
  steps({ names, reverse, result }) {
    const infos = new Map(result);
    const inOrder = (reverse ? names.toReversed() : names).map(leafOf).filter((key) => infos.has(key));
    const isInOrder = inOrder.join() === result.map(([key]) => key).join();
    return names.map((name) =>
      observation((state) => isInOrder && isDescribedBy(state, name, infos.get(leafOf(name)))),
    );
  },
};
