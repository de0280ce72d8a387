/** macOS, where `fsync` leaves data in the drive's cache, and there is no `/proc`. */
import { attempt, inBackground, library, nativeError } from './native.js';
import { type Failure, featuresBeyond, type System } from './system.js';
import { fsyncNatively, hasLocks, syncsBy, unix } from './unix.js';

const libc = library(null, {
  // On Apple's processors the third argument is passed in another way unless it is declared as variadic.
  fcntl: 'int fcntl(int fd, int command, ...)',
  // koffi cannot make a variadic call in the background.
  plainFcntl: 'int fcntl(int fd, int command)',
  pthread_self: 'uintptr_t pthread_self()',
  pthread_mach_thread_np: 'int pthread_mach_thread_np(uintptr_t thread)',
  pthread_from_mach_thread_np: 'uintptr_t pthread_from_mach_thread_np(int port)',
});

/** From sys/fcntl.h. */
const F_FULLFSYNC = 51;
const F_PUNCHHOLE = 99;
/** What network and foreign file systems say to F_FULLFSYNC. */
const UNSUPPORTED = ['ENOTSUP', 'EOPNOTSUPP', 'ENOTTY', 'EINVAL'];

/** Node asks for F_FULLFSYNC too, but follows any failure with a weaker sync, whose success would hide an I/O error. */
function fallBack(fd: number, failure: string): void {
  if (!UNSUPPORTED.includes(failure)) throw nativeError(failure, 'cannot sync', `F_FULLFSYNC failed with ${failure}`);
  fsyncNatively(fd);
}

function syncFully(fd: number): void {
  const failure = attempt(libc('plainFcntl'), fd, F_FULLFSYNC);
  if (failure !== undefined) fallBack(fd, failure);
}

async function syncFullyAsync({ fd }: { fd: number }): Promise<void> {
  const fcntl = libc('plainFcntl');
  if (fcntl !== undefined && (await inBackground(fcntl, fd, F_FULLFSYNC)) === 0) return;
  // errno stays on the pool's thread. If a second call succeeds, it is supported, and so the first really failed.
  fallBack(fd, attempt(fcntl, fd, F_FULLFSYNC) ?? 'EIO');
}

function punchHole(fd: number, positionBytes: number, lengthBytes: number): Failure {
  // A struct fpunchhole: two words of flags, then the offset and the length.
  const range = BigInt64Array.of(0n, BigInt(positionBytes), BigInt(lengthBytes));
  return attempt(libc('fcntl'), fd, F_PUNCHHOLE, 'void *', range);
}

export const macos: System = {
  ...unix,
  ...syncsBy(syncFully, syncFullyAsync),
  punchHole,
  currentThread: () => libc('pthread_mach_thread_np')?.(libc('pthread_self')!()) ?? 0,
  hasEnded: (thread) => Number(libc('pthread_from_mach_thread_np')?.(thread)) === 0,
  missingFeatures: () => featuresBeyond({ locking: hasLocks(), 'returning host space': libc('fcntl') }),
};
