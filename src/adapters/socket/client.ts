/** Connects to a store that another process serves, or that this one may come to. */
import { StoreEvents } from '../../api/events/store-events.js';
import { View } from '../../api/view.js';
import { drive, type Op, wait } from '../../base/op.js';
import { queueMicrotask } from '../../base/timers.js';
import type { SharedConnection, Transport } from '../../runtime/client/transport.js';
import { Session } from '../../vfs/session.js';
import { invoke } from './invoke.js';
import { type ServedStore, withOwnerCalls } from './owner-calls.js';
import { Remote, type RemoteSetup } from './remote.js';
import { SocketTransport } from './transport.js';
import type { Terms } from './versions.js';

const run = <T>(op: Op<T>): Promise<T> => new Promise((resolve, reject) => drive(op, resolve, reject));

async function reachOwner(setup: RemoteSetup): Promise<{ remote: Remote; transport: SocketTransport; terms: Terms }> {
  const remote = new Remote(setup);
  const transport = new SocketTransport(remote);
  remote.open(transport);
  return { remote, transport, terms: await run(wait(remote.ready)) };
}

/** For a thread that was given what a connection's `share()` returned. */
export async function connectLike({ dir, waitMs, options }: SharedConnection): Promise<Transport> {
  const { transport } = await reachOwner({ dir, waitMs });
  try {
    return Object.assign(await run(transport.branch(options)), { closesParent: true });
  } catch (error) {
    transport.close();
    throw error;
  }
}

/** `afterClose` is awaited once the connection has ended, for whatever reason. */
export async function connectTo(setup: RemoteSetup, afterClose?: () => Promise<void>): Promise<ServedStore> {
  const { remote, transport, terms } = await reachOwner(setup);
  const session = new Session(transport);
  const events = new StoreEvents(session);
  let closing: Promise<void> | undefined;
  const close = (cause?: Error): Promise<void> => {
    closing ??= session
      .close(cause)
      .then(() => new Promise<void>((resolve) => remote.ended.onSettled(resolve)))
      .then(afterClose);
    return closing;
  };
  remote.ended.onSettled(() => queueMicrotask(() => close(remote.ended.result()).catch(() => undefined)));
  remote.onOwner = (pid) => events.tell('owner', { pid, isOwner: remote.local !== undefined });

  const store = withOwnerCalls(new View(session), terms.methods, (method, args) =>
    invoke(session, remote, method, args),
  );
  for (const name of ['on', 'once', 'off'] as const) {
    store[name] = (event, listener) => {
      events[name](event, listener);
      return store as never;
    };
  }
  store.snapshots.open = async (name) => (await import('../../api/snapshots/named.js')).openNamed(session, name);
  store.close = () => close();
  return Object.defineProperty(store, 'isOwner', { get: () => remote.local !== undefined && session.isOpen });
}
