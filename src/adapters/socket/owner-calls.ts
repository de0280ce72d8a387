/** The calls that need the store's owner: whatever `Store` adds to `View`. Each is asynchronous, and takes and gives data. */
import { Store } from '../../api/store.js';

/** A store that another process serves. `close` ends only the connection. */
export type ServedStore = Omit<Store, 'owner'>;

/** By name, such as `backup` or `qos.set`. */
export type OwnerCalls = Map<string, (args: unknown[]) => unknown>;

/** Calls that must reach every partition. The owner makes them, since a client may not yet know of a new one. */
const ON_EVERY_PARTITION = ['stats', 'sync'];

/** A connection has its own of these. */
const ON_CLIENT = ['snapshots.open', 'close', 'on', 'once', 'off'];

function methodsOf(prototype: object): string[] {
  const members = Object.entries(Object.getOwnPropertyDescriptors(prototype));
  return members
    .filter(([name, { value }]) => typeof value === 'function' && name !== 'constructor')
    .map(([name]) => name);
}

export function ownerCalls(store: Store): OwnerCalls {
  const calls: OwnerCalls = new Map();
  const add = (prefix: string, target: object, names: string[]): void => {
    for (const name of names) calls.set(prefix + name, (args) => Reflect.get(target, name).apply(target, args));
  };
  add('', store, [...methodsOf(Store.prototype), ...ON_EVERY_PARTITION]);
  add('qos.', store.qos, methodsOf(Object.getPrototypeOf(store.qos)));
  add('snapshots.', store.snapshots, methodsOf(Object.getPrototypeOf(store.snapshots)));
  for (const name of ON_CLIENT) calls.delete(name);
  return calls;
}

/** Gives a client's view a member for each of the owner's calls. */
export function withOwnerCalls(
  view: object,
  methods: string[],
  invoke: (method: string, args: unknown[]) => Promise<unknown>,
): ServedStore {
  const members: Record<string, object> = {};
  for (const method of methods) {
    const [name, inner] = method.split('.');
    const call = (...args: unknown[]): Promise<unknown> => invoke(method, args);
    members[name] = inner === undefined ? call : { ...members[name], [inner]: call };
  }
  return Object.assign(view, members) as unknown as ServedStore;
}
