/** A snapshot sees all its names at one instant, across partitions, however long after that it is read. */
import { describeBytes } from '../content.js';
import { contentAt } from '../model.js';
import { observation } from './steps.js';

export const snapshot = {
  weight: 2,
  onlyReads: true,
  plan: ({ random, name }) => ({
    names: [...new Set([name(), name(), name(), name()])],
    usesBuckets: random.chance(0.5),
    waitMs: random.pick([0, 0.3, 3]),
  }),
  async run(client, call) {
    const taken = await client.snapshot();
    async function read(name) {
      const { bucket, key, path } = client.at(name);
      if (bucket && call.usesBuckets) return (await taken.bucket(bucket.name)).get(key);
      return taken.fs.promises
        .readFile(path)
        .catch((error) => (error.code === 'ENOENT' ? undefined : Promise.reject(error)));
    }
    try {
      await client.sleep(call.waitMs);
      const contents = [];
      for (const name of call.names)
        contents.push(await read(name).then((bytes) => (bytes ? describeBytes(bytes) : null)));
      return contents;
    } finally {
      await taken.close();
    }
  },
  // On a full partition it gives way to a delete.
  codes: ['EIDRM'],
  contents: ({ result }) => result.filter((content) => content !== null),
  steps: ({ names, code, result }) =>
    code === undefined
      ? [observation((state) => names.every((name, index) => (contentAt(state, name) ?? null) === result[index]))]
      : [],
};
