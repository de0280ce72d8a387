/** What all systems of the Unix family do alike. One that has no file of its own here gets just this. */
import { closeSync, constants, fdatasyncSync, fsyncSync, openSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { codeOf } from '../errors.js';
import { attempt, IS_CONFINED, inBackground, library, nativeError } from './native.js';
import { type Essentials, featuresBeyond, NO_EXTRAS, type System } from './system.js';

const libc = library(null, {
  flock: 'int flock(int fd, int operation)',
  fsync: 'int fsync(int fd)',
  sched_yield: 'int sched_yield()',
});

const LOCK = { shared: 1, exclusive: 2 };
const LOCK_NONBLOCKING = 4;

type Syncs = Pick<Essentials, 'syncFile' | 'syncDirectory' | 'syncFileAsync' | 'syncDirectoryAsync'>;
type Handle = Awaited<ReturnType<typeof open>>;

/** Some file systems have nothing to sync in a directory, and say so. */
function unlessNeedless(error: unknown): void {
  if (codeOf(error) !== 'EINVAL' && codeOf(error) !== 'ENOTSUP') throw error;
}

function directorySyncs(
  sync: (fd: number) => void,
  syncAsync: (folder: Handle) => Promise<void>,
): Pick<Syncs, 'syncDirectory' | 'syncDirectoryAsync'> {
  return {
    syncDirectory(path) {
      const fd = openSync(path, constants.O_RDONLY);
      try {
        sync(fd);
      } catch (error) {
        unlessNeedless(error);
      } finally {
        closeSync(fd);
      }
    },
    async syncDirectoryAsync(path) {
      const folder = await open(path, 'r');
      await syncAsync(folder)
        .catch(unlessNeedless)
        .finally(() => folder.close());
    },
  };
}

export function fsyncNatively(fd: number): void {
  const failure = attempt(libc('fsync'), fd);
  if (failure !== undefined) throw nativeError(failure, 'cannot sync', `fsync failed with ${failure}`);
}

async function fsyncNativelyAsync({ fd }: { fd: number }): Promise<void> {
  const fsync = libc('fsync');
  if (fsync === undefined || (await inBackground(fsync, fd)) !== 0)
    throw nativeError('EIO', 'cannot sync', 'fsync failed');
}

/** The syncs of a system that treats files and directories alike. */
export function syncsBy(syncFile: Syncs['syncFile'], syncFileAsync: Syncs['syncFileAsync']): Syncs {
  return { syncFile, syncFileAsync, ...directorySyncs(syncFile, syncFileAsync) };
}

/** The permission model turns Node's own syncs off, whatever it allows, so there they are libc's. */
const syncs: Syncs = IS_CONFINED
  ? syncsBy(fsyncNatively, fsyncNativelyAsync)
  : {
      syncFile: (fd) => fdatasyncSync(fd),
      syncFileAsync: (file) => file.datasync(),
      ...directorySyncs(
        (fd) => fsyncSync(fd),
        (folder) => folder.sync(),
      ),
    };

export const hasLocks = (): boolean => libc('flock') !== undefined;

export const unix: System = {
  ...NO_EXTRAS,
  ...syncs,
  tryLock(fd, mode) {
    const failure = attempt(libc('flock'), fd, LOCK[mode] | LOCK_NONBLOCKING);
    if (failure === undefined) return true;
    if (failure === 'EAGAIN' || failure === 'EWOULDBLOCK') return false;
    const why = `flock failed with ${failure}; use a local file system that has locks`;
    throw nativeError('ENOLCK', 'cannot lock the store', why);
  },
  // The dot makes anything but a folder an error.
  lockPathOf: (dir) => `${dir}/.`,
  yieldCore: () => void libc('sched_yield')?.(),
  missingFeatures: () => featuresBeyond({ locking: hasLocks() }),
};
