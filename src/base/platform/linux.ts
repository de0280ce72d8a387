/** Linux, which has every extra. The constants and the sizes of offsets are those of its 64-bit kinds. */
import { existsSync, readFileSync, readlinkSync } from 'node:fs';
import { endianness } from 'node:os';
import { roundUp } from '../bytes.js';
import { assert } from '../errors.js';
import { cgroupLimits, readOrEmpty } from './cgroups.js';
import { addressOf, attempt, library } from './native.js';
import { featuresBeyond, type ResidentRead, type System } from './system.js';
import { hasLocks, unix } from './unix.js';

const libc = ['arm', 'ia32'].includes(process.arch)
  ? () => undefined
  : library(null, {
      sched_setaffinity: 'int sched_setaffinity(int thread, size_t maskBytes, const uint8_t *mask)',
      fallocate: 'int fallocate(int fd, int mode, int64_t offset, int64_t length)',
      ioctl: 'int ioctl(int fd, unsigned long request, void *argument)',
      sync_file_range: 'int sync_file_range(int fd, int64_t offset, int64_t length, unsigned int flags)',
      madvise: 'int madvise(uintptr_t address, size_t length, int advice)',
      malloc_trim: 'int malloc_trim(size_t keptBytes)',
      preadv2: 'intptr_t preadv2(int fd, uintptr_t vector, int count, int64_t offset, int flags)',
      posix_fadvise: 'int posix_fadvise(int fd, int64_t offset, int64_t length, int advice)',
    });

const FALLOCATE_PUNCH_KEEPING_SIZE = 3;
const FALLOCATE_UNSHARE_KEEPING_SIZE = 0x41;
const ADVICE = { normal: 0, random: 1, sequential: 2, willneed: 3, dontneed: 4 };
const START_WRITEBACK = 2;
const READ_NOWAIT = 8;
const NOT_NEEDED = 4;
const LARGEST_PAGE_BYTES = 64 * 1024;
const HUGE_PAGES = 14;
const HUGE_PAGE_BYTES = 2 * 1024 * 1024;
const MAX_CPUS = 8192;

function pinThread(cpus: readonly number[]): boolean {
  const mask = new Uint8Array(MAX_CPUS / 8);
  for (const cpu of cpus) if (cpu >= 0 && cpu < MAX_CPUS) mask[cpu >> 3] |= 1 << (cpu & 7);
  return attempt(libc('sched_setaffinity'), 0, mask.length, mask) === undefined;
}

/** Expands the kernel's notation for a set of CPUs, such as `0-3,8`. */
export function parseCpuList(text: string): number[] {
  const cpus: number[] = [];
  for (const [, first, last] of text.matchAll(/(\d+)(?:-(\d+))?/g)) {
    for (let cpu = Number(first); cpu <= Number(last ?? first); cpu++) cpus.push(cpu);
  }
  return cpus;
}

function residentReadInto(target: Uint8Array): ResidentRead {
  const preadv2 = endianness() === 'LE' ? libc('preadv2') : undefined;
  if (preadv2 === undefined) return () => false;
  // A struct iovec. A view made over a buffer of its own never moves.
  const vector = new Uint32Array(new ArrayBuffer(16));
  const vectorAddress = addressOf(new Uint8Array(vector.buffer));
  const targetAddress = addressOf(target);
  return (fd, at, lengthBytes, positionBytes) => {
    assert(at + lengthBytes <= target.length, 'a read fits its buffer');
    vector[0] = (targetAddress + at) % 2 ** 32;
    vector[1] = (targetAddress + at) / 2 ** 32;
    vector[2] = lengthBytes;
    return preadv2(fd, vectorAddress, 1, positionBytes, READ_NOWAIT) === lengthBytes;
  };
}

/** Applies to the whole pages of this size that lie inside the view. */
function advise(view: Uint8Array, pageBytes: number, advice: number): void {
  const madvise = libc('madvise');
  if (madvise === undefined) return;
  const address = addressOf(view);
  const start = roundUp(address, pageBytes);
  const lengthBytes = Math.floor((address + view.length - start) / pageBytes) * pageBytes;
  if (lengthBytes > 0) madvise(start, lengthBytes, advice);
}

/** Under the permission model even `existsSync` throws, and then nothing is known. */
function orElse<T>(fallback: T, find: () => T): T {
  try {
    return find();
  } catch {
    return fallback;
  }
}

function wholeDisk(device: bigint): string {
  const major = ((device >> 8n) & 0xfffn) | ((device >> 32n) & 0xfffff000n);
  const minor = (device & 0xffn) | ((device >> 12n) & 0xffffff00n);
  const name = `${major}:${minor}`;
  const node = `/sys/dev/block/${name}`;
  return orElse(name, () => (existsSync(`${node}/partition`) ? readFileSync(`${node}/../dev`, 'utf8').trim() : name));
}

function readUmask(): number | undefined {
  const digits = /^Umask:\s*([0-7]+)$/m.exec(readOrEmpty('/proc/self/status'))?.[1];
  return digits === undefined ? undefined : Number.parseInt(digits, 8);
}

export const linux: System = {
  ...unix,
  fallocate: (fd, position, length) => attempt(libc('fallocate'), fd, 0, position, length),
  punchHole: (fd, position, length) => attempt(libc('fallocate'), fd, FALLOCATE_PUNCH_KEEPING_SIZE, position, length),
  unshare: (fd, position, length) => attempt(libc('fallocate'), fd, FALLOCATE_UNSHARE_KEEPING_SIZE, position, length),
  ioctl: (fd, request, argument) => attempt(libc('ioctl'), fd, request, argument),
  fadvise: (fd, position, length, advice) => libc('posix_fadvise')?.(fd, position, length, ADVICE[advice]) === 0,
  startWriteback: (fd, position, length) => void libc('sync_file_range')?.(fd, position, length, START_WRITEBACK),
  residentReadInto,
  wholeDisk,
  adviseHugePages: (view) => advise(view, HUGE_PAGE_BYTES, HUGE_PAGES),
  discardMemory: (view) => advise(view, LARGEST_PAGE_BYTES, NOT_NEEDED),
  trimHeap: () => void libc('malloc_trim')?.(0),
  containerLimits: cgroupLimits,
  currentThread: () => orElse(0, () => Number(readlinkSync('/proc/thread-self').split('/').at(-1))),
  hasEnded: (thread) => orElse(false, () => !existsSync(`/proc/self/task/${thread}`) && existsSync('/proc/self/task')),
  pinThread,
  cpusOfNumaNode: (node) => parseCpuList(readOrEmpty(`/sys/devices/system/node/node${node}/cpulist`)),
  readUmask,
  missingFeatures: () =>
    featuresBeyond({
      locking: hasLocks(),
      'cpu pinning': libc('sched_setaffinity'),
      'reserving host space': libc('fallocate'),
      'returning host space': libc('fallocate'),
      'page cache advice': libc('posix_fadvise'),
    }),
};
