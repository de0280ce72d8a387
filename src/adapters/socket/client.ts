/** Connects to a store that another process serves, or that this one may come to. */
import { StoreEvents } from '../../api/events/store-events.js';
import { View } from '../../api/view.js';
import { drive, wait } from '../../base/op.js';
import { queueMicrotask } from '../../base/timers.js';
import { Session } from '../../vfs/session.js';
import { invoke } from './invoke.js';
import { type ServedStore, withOwnerCalls } from './owner-calls.js';
import { Remote, type RemoteSetup } from './remote.js';
import { SocketTransport } from './transport.js';
import type { Terms } from './versions.js';

/** `afterClose` is awaited once the connection has ended, for whatever reason. */
export async function connectTo(setup: RemoteSetup, afterClose?: () => Promise<void>): Promise<ServedStore> {
  const remote = new Remote(setup);
  const transport = new SocketTransport(remote);
  remote.open(transport);
  const { methods } = await new Promise<Terms>((resolve, reject) => drive(wait(remote.ready), resolve, reject));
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

  const store = withOwnerCalls(new View(session), methods, (method, args) => invoke(session, remote, method, args));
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
