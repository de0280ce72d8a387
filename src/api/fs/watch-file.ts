/** `watchFile`, which polls a path's status as Node's does. */

import { EventEmitter } from 'node:events';
import { posix } from 'node:path';
import type { ByteString } from '../../base/bytes.js';
import { clearInterval, nextTick, setInterval } from '../../base/timers.js';
import { type Status, statusAt } from '../../vfs/fs/attributes.js';
import { functionArgument, integerArgument, MAX_INT32, MAX_UINT32, type Options, pathArgument } from './arguments.js';
import type { Context } from './context.js';
import { statsOf } from './stats.js';

const DEFAULT_INTERVAL_MS = 5007;

function fingerprint(status: Status | undefined): string {
  if (status === undefined) return '';
  const { version, size, mode, uid, gid, mtimeMs, ctimeMs } = status.inode;
  return [status.ino, version, size, mode, uid, gid, mtimeMs, ctimeMs].join();
}

class StatWatcher extends EventEmitter {
  readonly #timer: NodeJS.Timeout;
  readonly #forgetSession: () => void;
  #stopped = false;
  #polling = false;
  #seen: string | undefined;
  /** The last status of the file while it existed. */
  #previous: Status | undefined;

  constructor(context: Context, path: ByteString, options: Options) {
    super();
    const intervalMs = integerArgument(options.interval ?? DEFAULT_INTERVAL_MS, 'interval', 0, MAX_UINT32);
    const poll = () => void this.#poll(context, path, options);
    this.#timer = setInterval(poll, Math.min(intervalMs, MAX_INT32));
    this.#forgetSession = context.session.onClose(() => this.stop());
    if (options.persistent === false) this.unref();
    poll();
  }

  get stopped(): boolean {
    return this.#stopped;
  }

  stop(): void {
    if (this.#stopped) return;
    this.#stopped = true;
    clearInterval(this.#timer);
    this.#forgetSession();
    nextTick(() => this.emit('stop'));
  }

  ref(): this {
    this.#timer.ref();
    return this;
  }

  unref(): this {
    this.#timer.unref();
    return this;
  }

  async #poll({ session }: Context, path: ByteString, options: Options): Promise<void> {
    if (this.#polling) return;
    this.#polling = true;
    const status = await session.run(statusAt(session, path, 'follow')).catch(() => undefined);
    this.#polling = false;
    const now = fingerprint(status);
    // The first look reports only a missing file.
    if (this.#seen === undefined ? status === undefined : now !== this.#seen) {
      const event = [statsOf(status, options), statsOf(this.#previous, options)];
      nextTick(() => this.#stopped || this.emit('change', ...event));
    }
    this.#seen = now;
    this.#previous = status ?? this.#previous;
  }
}

export function fileWatching(context: Context) {
  const watchers = new Map<ByteString, StatWatcher>();
  return {
    watchFile(given: unknown, optionsGiven?: unknown, listenerGiven?: unknown): EventEmitter {
      const path = posix.resolve('/', pathArgument(given, 'filename'));
      const hasOptions = typeof optionsGiven === 'object' && optionsGiven !== null;
      const listener = functionArgument(hasOptions ? listenerGiven : (optionsGiven ?? listenerGiven), 'listener');
      let watcher = watchers.get(path);
      if (watcher === undefined || watcher.stopped) {
        watcher = new StatWatcher(context, path, hasOptions ? (optionsGiven as Options) : {});
        watchers.set(path, watcher);
      }
      return watcher.on('change', listener);
    },

    unwatchFile(given: unknown, listener?: unknown): void {
      const path = posix.resolve('/', pathArgument(given, 'filename'));
      const watcher = watchers.get(path);
      if (watcher === undefined) return;
      if (typeof listener === 'function') watcher.off('change', listener as () => void);
      else watcher.removeAllListeners('change');
      if (watcher.listenerCount('change') > 0) return;
      watcher.stop();
      watchers.delete(path);
    },
  };
}
