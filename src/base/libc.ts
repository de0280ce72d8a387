/**
 * The libc calls that Node lacks, bound through koffi on first use. A call that cannot be had turns its feature off,
 * and `missingFeatures` says so. The one exception is the lock, which throws.
 */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { constants, endianness } from 'node:os';
import { roundUp } from './bytes.js';
import { assert, coded, messageOf } from './errors.js';

type Koffi = typeof import('koffi');
type Call = (...values: unknown[]) => number;

const PROTOTYPES = {
  flock: 'int flock(int fd, int operation)',
  sched_setaffinity: 'int sched_setaffinity(int thread, size_t maskBytes, const uint8_t *mask)',
  sched_yield: 'int sched_yield()',
  fallocate: 'int fallocate(int fd, int mode, int64_t offset, int64_t length)',
  ioctl: 'int ioctl(int fd, unsigned long request, void *argument)',
  sync_file_range: 'int sync_file_range(int fd, int64_t offset, int64_t length, unsigned int flags)',
  madvise: 'int madvise(uintptr_t address, size_t length, int advice)',
  malloc_trim: 'int malloc_trim(size_t keptBytes)',
  preadv2: 'intptr_t preadv2(int fd, uintptr_t vector, int count, int64_t offset, int flags)',
  posix_fadvise: 'int posix_fadvise(int fd, int64_t offset, int64_t length, int advice)',
};
type CallName = keyof typeof PROTOTYPES;

const LOCK = { shared: 1, exclusive: 2 };
const LOCK_NONBLOCKING = 4;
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

let library: { koffi: Koffi; libc: ReturnType<Koffi['load']> } | Error | undefined;
const bound = new Map<CallName, Call | undefined>();

function load(): Exclude<typeof library, undefined> {
  if (library === undefined) {
    try {
      const koffi = createRequire(import.meta.url)('koffi') as Koffi;
      library = { koffi, libc: koffi.load(null) };
    } catch (error) {
      library = error instanceof Error ? error : new Error(String(error));
    }
  }
  return library;
}

function bind(name: CallName): Call | undefined {
  if (bound.has(name)) return bound.get(name);
  const loaded = load();
  let call: Call | undefined;
  // The constants and the 64-bit offsets above are those of 64-bit Linux; flock is the same everywhere.
  const fits = name === 'flock' || (process.platform === 'linux' && !['arm', 'ia32'].includes(process.arch));
  if (fits && !(loaded instanceof Error)) {
    try {
      call = loaded.libc.func(PROTOTYPES[name]) as Call;
    } catch {
      call = undefined;
    }
  }
  bound.set(name, call);
  return call;
}

/** Calls until no signal interrupts, and gives the name of the error, or undefined on success. */
function attempt(name: CallName, ...values: unknown[]): string | undefined {
  const call = bind(name);
  const loaded = load();
  if (call === undefined || loaded instanceof Error) return 'ENOSYS';
  while (call(...values) !== 0) {
    const errno = loaded.koffi.errno();
    if (errno === constants.errno.EINTR) continue;
    return Object.entries(constants.errno).find(([, value]) => value === errno)?.[0] ?? `errno ${errno}`;
  }
  return undefined;
}

/** Takes a kernel lock that lasts until `fd` is closed or the process dies. False if another holder is in the way. */
export function tryLock(fd: number, mode: 'shared' | 'exclusive'): boolean {
  const failure = attempt('flock', fd, LOCK[mode] | LOCK_NONBLOCKING);
  if (failure === undefined) return true;
  if (failure === 'EAGAIN' || failure === 'EWOULDBLOCK') return false;
  const loaded = load();
  if (loaded instanceof Error) {
    const hint = "if this program is bundled, mark 'bladefs' as external";
    throw coded('ENOLCK', `cannot lock the store: koffi did not load (${messageOf(loaded)}); ${hint}`, loaded);
  }
  throw coded('ENOLCK', `cannot lock the store: flock failed with ${failure}; use a local file system that has locks`);
}

/** Confines the calling thread to these CPUs. False if none of them may be used, or the host cannot pin. */
export function pinThread(cpus: readonly number[]): boolean {
  const mask = new Uint8Array(MAX_CPUS / 8);
  for (const cpu of cpus) if (cpu >= 0 && cpu < MAX_CPUS) mask[cpu >> 3] |= 1 << (cpu & 7);
  return attempt('sched_setaffinity', 0, mask.length, mask) === undefined;
}

/** Lets another thread that waits for this core run first. */
export function yieldCore(): void {
  bind('sched_yield')?.();
}

/** Expands the kernel's notation for a set of CPUs, such as `0-3,8`. */
export function parseCpuList(text: string): number[] {
  const cpus: number[] = [];
  for (const [, first, last] of text.matchAll(/(\d+)(?:-(\d+))?/g)) {
    for (let cpu = Number(first); cpu <= Number(last ?? first); cpu++) cpus.push(cpu);
  }
  return cpus;
}

/** Empty if the host has no such node. */
export function cpusOfNumaNode(node: number): number[] {
  try {
    return parseCpuList(readFileSync(`/sys/devices/system/node/node${node}/cpulist`, 'latin1'));
  } catch {
    return [];
  }
}

/** Gives a range of a file its blocks, growing the file if need be. Returns the error's name on failure. */
export function fallocate(fd: number, positionBytes: number, lengthBytes: number): string | undefined {
  return attempt('fallocate', fd, 0, positionBytes, lengthBytes);
}

/** Frees the blocks of a range, which then reads as zeros. Returns the error's name on failure. */
export function punchHole(fd: number, positionBytes: number, lengthBytes: number): string | undefined {
  return attempt('fallocate', fd, FALLOCATE_PUNCH_KEEPING_SIZE, positionBytes, lengthBytes);
}

/** Copies the blocks of a range that the file shares with another. Returns the error's name on failure. */
export function unshare(fd: number, positionBytes: number, lengthBytes: number): string | undefined {
  return attempt('fallocate', fd, FALLOCATE_UNSHARE_KEEPING_SIZE, positionBytes, lengthBytes);
}

/** The kernel may write to `argument`. Returns the error's name on failure. */
export function ioctl(fd: number, request: number, argument: Uint8Array | Uint32Array): string | undefined {
  return attempt('ioctl', fd, request, argument);
}

/** Tells the host's page cache how a range will be used. A length of 0 reaches the end of the file. */
export function fadvise(fd: number, positionBytes: number, lengthBytes: number, advice: keyof typeof ADVICE): boolean {
  return bind('posix_fadvise')?.(fd, positionBytes, lengthBytes, ADVICE[advice]) === 0;
}

/** Starts writing a range to the disk, and does not wait. A failure is left for the next sync to report. */
export function startWriteback(fd: number, positionBytes: number, lengthBytes: number): void {
  bind('sync_file_range')?.(fd, positionBytes, lengthBytes, START_WRITEBACK);
}

/** Reads into a buffer at `at`. False unless the host's page cache had every byte: it never waits for the disk. */
export type ResidentRead = (fd: number, at: number, lengthBytes: number, positionBytes: number) => boolean;

export function residentReadInto(target: Uint8Array): ResidentRead {
  const preadv2 = endianness() === 'LE' ? bind('preadv2') : undefined;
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
  const madvise = bind('madvise');
  if (madvise === undefined) return;
  const address = addressOf(view);
  const start = roundUp(address, pageBytes);
  const lengthBytes = Math.floor((address + view.length - start) / pageBytes) * pageBytes;
  if (lengthBytes > 0) madvise(start, lengthBytes, advice);
}

/** Asks for huge pages under some memory, which then takes far fewer faults and misses of the TLB. */
export function adviseHugePages(view: Uint8Array): void {
  advise(view, HUGE_PAGE_BYTES, HUGE_PAGES);
}

/**
 * Gives up the content of some memory. Shared memory is freed only once every thread has collected its garbage, and its
 * size makes none of them do so sooner.
 */
export function discardMemory(view: Uint8Array): void {
  advise(view, LARGEST_PAGE_BYTES, NOT_NEEDED);
}

/** Gives freed memory back to the system. glibc would keep what each ended thread had used. */
export function trimHeap(): void {
  bind('malloc_trim')?.(0);
}

/** Where a view's first byte lies in memory. */
export function addressOf(view: Uint8Array): number {
  const loaded = load();
  if (loaded instanceof Error) throw coded('ENOSYS', `koffi did not load: ${messageOf(loaded)}`, loaded);
  return Number(loaded.koffi.address(view));
}

/** The features that this host cannot give. */
export function missingFeatures(): string[] {
  const needs: Array<[string, CallName]> = [
    ['locking', 'flock'],
    ['cpu pinning', 'sched_setaffinity'],
    ['reserving and returning host space', 'fallocate'],
    ['page cache advice', 'posix_fadvise'],
  ];
  return needs.filter(([, call]) => bind(call) === undefined).map(([feature]) => feature);
}
