/** Serves an open store to other processes until it closes. */
import { type MessagePort, Worker } from 'node:worker_threads';
import type { Store } from '../../api/store.js';
import { coded, messageOf } from '../../base/errors.js';
import { GATEWAY_THREAD_FILE } from '../../base/package-files.js';
import type { GatewaySetup } from './gateway.js';
import { ownerCalls } from './owner-calls.js';
import { type FromGateway, runTasks, type ToGateway } from './tasks.js';
import { unpackError } from './values.js';

/** The gateway's thread is ended only after the partitions, so that what clients hold is still there for the next owner. */
function onOwnThread(store: Store, workerData: GatewaySetup): Worker {
  const thread = new Worker(GATEWAY_THREAD_FILE, { workerData, execArgv: [] });
  store.owner.afterClose = () => thread.terminate();
  return thread;
}

/** `start` starts the gateway, and gives the way to it. */
export async function serve(
  store: Store,
  start: (store: Store, setup: GatewaySetup) => MessagePort | Worker = onOwnThread,
): Promise<void> {
  const { session, owner } = store;
  // Readers share the lock, so none of them could tell whether a socket that it finds is dead.
  if (session.readOnly) throw coded('EINVAL', 'a read-only store cannot serve; any number of processes may open it so');
  const calls = ownerCalls(store);
  const gateway = start(store, { dir: owner.dir, control: owner.control.buffer, methods: [...calls.keys()] });
  const post = (message: ToGateway): void => gateway.postMessage(message);
  const hasDied = new Promise<Error>((resolve) =>
    gateway.on('error', (error) => resolve(coded('EIO', `cannot serve ${owner.dir}: ${messageOf(error)}`, error))),
  );
  const heard = (type: 'listening' | 'drained'): Promise<Error | undefined> =>
    new Promise((resolve) => {
      hasDied.then(resolve);
      gateway.on('message', (message: FromGateway) => {
        if (message.type === type) resolve('failure' in message ? unpackError(message.failure!) : undefined);
      });
    });
  runTasks(gateway, calls);
  const failure = await heard('listening');
  if (failure !== undefined) throw failure;
  hasDied.then((error) => process.emitWarning(error));
  owner.onReconfigure = () => post({ type: 'reconfigured' });
  session.onClose(() => {
    post({ type: 'drain' });
    return heard('drained');
  });
}
