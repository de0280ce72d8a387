/** Runs the bulk writers on a thread of their own: each message is a number of seconds, answered with the bytes. */
import { parentPort, workerData } from 'node:worker_threads';
import type { Shared } from 'bladefs';
import { connect } from '../stores/build.js';
import { PEERS } from '../stores/peers.js';
import { type Writers, type WritersTask, writersOn } from './tenants.js';

async function openWriters(task: WritersTask): Promise<Writers> {
  if ('peer' in task) {
    const store = await PEERS[task.peer](task.directory, { cacheBytes: task.cacheBytes, valueBytes: task.load.value });
    return writersOn({ ...store, get: store.getSync }, task.load);
  }
  const client = await connect(task.shared as Shared);
  const bucket = await client.bucket(task.bucket);
  return writersOn(
    { put: (key, value) => bucket.put(key, value), get: (key) => bucket.get(key), close: () => client.close() },
    task.load,
  );
}

const port = parentPort!;
const writers = await openWriters(workerData);
port.on('message', async (message: number | 'close') => {
  if (message !== 'close') return port.postMessage(await writers.run(message));
  await writers.close();
  port.close();
});
port.postMessage('ready');
