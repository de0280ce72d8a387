/** A store mounted through FUSE, from attaching it to the end of its last call. */
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { coded, codeOf } from '../../base/errors.js';
import { Attributes, type Mounted } from './attributes.js';
import { attach, type Calls, type Reply } from './binding.js';
import { detach, isMounted, SUBTYPE } from './mountpoint.js';
import { type FileSystem, Operations } from './operations.js';

/** The binding does not tell when someone else unmounts, so the mount table is watched. */
const WATCH_MS = 250;
const ERRNO = constants.errno as Record<string, number | undefined>;

export interface MountOptions {
  /** Lets other users in. */
  allowOther?: boolean;
  readOnly?: boolean;
  /** Ends the mount. */
  signal: AbortSignal;
  onMounted(): void;
  /** Told the cause of each failure that a program sees only as EIO. */
  onError(error: unknown, path: string): void;
}

/** Turns the methods of some objects into calls for the binding, and counts those in progress. */
class Dispatcher {
  readonly calls: Calls = {};
  readonly #running = new Set<Promise<void>>();
  readonly #onError: MountOptions['onError'];
  #stopped = false;

  constructor(providers: object[], onError: MountOptions['onError']) {
    this.#onError = onError;
    for (const provider of providers) {
      for (const name of Object.getOwnPropertyNames(Object.getPrototypeOf(provider))) {
        if (name === 'constructor') continue;
        const method = Reflect.get(provider, name).bind(provider);
        this.calls[name] = (...args: unknown[]) => this.#start(name, method, args);
      }
    }
  }

  /** Refuses new calls and waits for the rest. */
  async stop(): Promise<void> {
    this.#stopped = true;
    await Promise.all(this.#running);
  }

  #start(name: string, method: (...args: unknown[]) => unknown, args: unknown[]): void {
    const reply = args.pop() as Reply;
    const run = async () => {
      if (this.#stopped) throw coded('ENOTCONN', 'the store is unmounted');
      return method(...args);
    };
    const running = run()
      .then(
        (value) => (name === 'read' || name === 'write' ? reply(value as number) : reply(0, value)),
        (error) => reply(-this.#errno(error, args[0] as string)),
      )
      .finally(() => this.#running.delete(running));
    this.#running.add(running);
  }

  #errno(error: unknown, path: string): number {
    const errno = ERRNO[codeOf(error) ?? ''] ?? constants.errno.EIO;
    if (errno === constants.errno.EIO) this.#onError(error, path);
    return errno;
  }
}

/**
 * Serves a store on a folder from `prepareMountpoint` until the signal fires or someone unmounts it. The binding cannot
 * be unloaded, so the caller closes the store and then exits.
 */
export async function runMount(
  store: Mounted | Pick<Mounted, 'fs'>,
  mountpoint: string,
  { allowOther = false, readOnly = false, signal, onMounted, onError }: MountOptions,
): Promise<void> {
  const operations = new Operations(store.fs.promises as FileSystem, allowOther);
  const dispatcher = new Dispatcher('qos' in store ? [operations, new Attributes(store)] : [operations], onError);
  const options = [
    'default_permissions',
    'use_ino',
    'big_writes',
    'noatime',
    `fsname=${SUBTYPE}`,
    `subtype=${SUBTYPE}`,
  ];
  if (allowOther) options.push('allow_other');
  if (readOnly) options.push('ro');
  try {
    await attach(mountpoint, dispatcher.calls, options);
  } catch (error) {
    const needs = `access to /dev/fuse${allowOther ? ', user_allow_other in /etc/fuse.conf' : ''} and the fuse3 package`;
    throw coded('EPERM', `the host refused to mount on ${mountpoint}; a mount needs ${needs}`, error);
  }
  try {
    onMounted();
    while (!signal.aborted && (await isMounted(mountpoint))) await sleep(WATCH_MS);
  } finally {
    if (await isMounted(mountpoint)) await detach(mountpoint);
    await dispatcher.stop();
  }
}
