/** `bladefs/vfs`: a store, a view, a connection or a snapshot as a provider for node:vfs. */
import type { Dirent, Mode, OpenMode } from 'node:fs';
import { posix } from 'node:path';
import type { FileSystem } from '../../api/fs/index.js';
import { mustBe } from '../../api/options/shapes.js';
import type { Snapshot } from '../../api/snapshots/snapshot.js';
import type { View } from '../../api/view.js';
import { coded } from '../../base/errors.js';
import { OpenFile } from './handle.js';

/** A provider has these as node:fs does, under their own names as promises and with `Sync`. */
const CALLS = [
  ...(['access', 'appendFile', 'chmod', 'chown', 'copyFile', 'lchown', 'link', 'lstat', 'lutimes', 'mkdir'] as const),
  ...(['readFile', 'readdir', 'readlink', 'realpath', 'rename', 'rmdir', 'stat', 'symlink', 'unlink'] as const),
  ...(['utimes', 'writeFile'] as const),
];
const PLAIN_CALLS = ['existsSync', 'watch', 'watchFile', 'unwatchFile'] as const;

type Call = (typeof CALLS)[number];
type Forwarded = Pick<FileSystem['promises'], Call> & Pick<FileSystem, `${Call}Sync` | (typeof PLAIN_CALLS)[number]>;

/** node:vfs takes only a subclass of its own for a provider. */
const vfs = process.getBuiltinModule('node:vfs') as { VirtualProvider: unknown } | undefined;
const VirtualProvider = (vfs?.VirtualProvider ?? Object) as new () => Forwarded;

export class BladeProvider extends VirtualProvider {
  readonly #fs: FileSystem;
  readonly #isReadOnly: boolean;

  /** `source` stays the caller's to close. */
  constructor(source: View | Snapshot) {
    if (vfs === undefined) {
      const needs = 'which Node has from 26.4 on, behind --experimental-vfs';
      throw coded(
        'ENOTSUP',
        `bladefs/vfs needs node:vfs, ${needs}; this process, on Node ${process.version}, lacks it`,
      );
    }
    if (source?.session === undefined) throw mustBe("the provider's source", 'a store, a view or a snapshot', source);
    super();
    const { fs } = source;
    this.#fs = fs;
    this.#isReadOnly = source.session.readOnly;
    for (const name of CALLS) Object.assign(this, { [name]: fs.promises[name], [`${name}Sync`]: fs[`${name}Sync`] });
    for (const name of PLAIN_CALLS) Object.assign(this, { [name]: fs[name] });
    this.readdirSync = ((path: string, options?: object) => listed(fs, path, options)) as FileSystem['readdirSync'];
  }

  get readonly(): boolean {
    return this.#isReadOnly;
  }

  get supportsSymlinks(): boolean {
    return true;
  }

  get supportsWatch(): boolean {
    return true;
  }

  open(path: string, flags?: OpenMode, mode?: Mode): Promise<OpenFile> {
    return new Promise((resolve, reject) => {
      this.#fs.open(path, flags, mode, (error, fd) =>
        error ? reject(error) : resolve(new OpenFile(this.#fs, fd, path)),
      );
    });
  }

  openSync(path: string, flags: OpenMode = 'r', mode?: Mode): OpenFile {
    return new OpenFile(this.#fs, this.#fs.openSync(path, flags, mode), path);
  }

  watchAsync(path: string, options?: object): AsyncIterable<unknown> {
    return this.#fs.promises.watch(path, options);
  }

  lchmodSync(): never {
    throw coded('ERR_METHOD_NOT_IMPLEMENTED', 'The lchmod() method is not implemented');
  }
}

/** node:vfs works out an entry's `parentPath` from its name, so that must be the whole path below the directory. */
function listed(fs: FileSystem, path: string, options?: { recursive?: boolean; withFileTypes?: boolean }): unknown[] {
  const entries = fs.readdirSync(path, options as { withFileTypes: true });
  if (!options?.recursive || !options.withFileTypes) return entries;
  return entries.map((entry: Dirent) =>
    Object.assign(entry, { name: posix.join(posix.relative(path, entry.parentPath), entry.name) }),
  );
}
