/** What bladefs asks of an operating system beyond `node:fs`, and what it does on one that has none of it. */

export type LockMode = 'shared' | 'exclusive';
export type Advice = 'normal' | 'random' | 'sequential' | 'willneed' | 'dontneed';
/** The name of an error, or undefined on success. */
export type Failure = string | undefined;
/** Reads into a buffer at `at`. False unless the host's page cache had every byte: it never waits for the disk. */
export type ResidentRead = (fd: number, at: number, lengthBytes: number, positionBytes: number) => boolean;

export interface Limits {
  memoryBytes: number;
  cores: number;
}

/** A store cannot be safe without these, so they throw when they fail. */
export interface Essentials {
  /** Takes a kernel lock that lasts until `fd` is closed or the process dies. False if another holder is in the way. */
  tryLock(fd: number, mode: LockMode): boolean;
  /** What is opened and locked to lock a folder. */
  lockPathOf(dir: string): string;
  /** Makes a file's contents and size survive a power cut. */
  syncFile(fd: number): void;
  /** Makes the names in a directory survive a power cut. */
  syncDirectory(path: string): void;
  /** As `syncFile`, without blocking the thread. */
  syncFileAsync(file: { fd: number; datasync(): Promise<void> }): Promise<void>;
  syncDirectoryAsync(path: string): Promise<void>;
}

/** A system that lacks one of these is slower, or less thrifty with space. */
export interface Extras {
  /** Lets a file have holes from now on. */
  makeSparse(fd: number): void;
  /** Gives a range of a file its blocks, growing the file if need be. */
  fallocate(fd: number, positionBytes: number, lengthBytes: number): Failure;
  /** Frees the blocks of a range, which then reads as zeros. */
  punchHole(fd: number, positionBytes: number, lengthBytes: number): Failure;
  /** Copies the blocks of a range that the file shares with another. */
  unshare(fd: number, positionBytes: number, lengthBytes: number): Failure;
  /** A request in Linux's numbering. The kernel may write to `argument`. */
  ioctl(fd: number, request: number, argument: Uint8Array | Uint32Array): Failure;
  /** Tells the host's page cache how a range will be used. A length of 0 reaches the end of the file. */
  fadvise(fd: number, positionBytes: number, lengthBytes: number, advice: Advice): boolean;
  /** Starts writing a range to the disk, and does not wait. A failure is left for the next sync to report. */
  startWriteback(fd: number, positionBytes: number, lengthBytes: number): void;
  residentReadInto(target: Uint8Array): ResidentRead;
  /** What tells a file from a copy of it, and from any later file. Undefined if nothing does. */
  identityOf(stats: { ino: bigint; birthtimeNs: bigint }): string | undefined;
  /** Names the disk that a device number is, or is a slice of. */
  wholeDisk(device: bigint): string;

  /** Asks for huge pages under some memory, which then takes far fewer faults and misses of the TLB. */
  adviseHugePages(view: Uint8Array): void;
  /**
   * Gives up the content of some memory. Shared memory is freed only once every thread has collected its garbage, and
   * its size makes none of them do so sooner.
   */
  discardMemory(view: Uint8Array): void;
  /** Gives freed memory back to the system. glibc would keep what each ended thread had used. */
  trimHeap(): void;
  /** What a container allows this process. Infinity where there is no limit. */
  containerLimits(): Limits;

  /** The kernel's id of the calling thread, or 0 if it cannot be had. */
  currentThread(): number;
  /** Whether a thread of this process has ended. False if that cannot be told. */
  hasEnded(thread: number): boolean;
  /** Confines the calling thread to these CPUs. False if none of them may be used, or the host cannot pin. */
  pinThread(cpus: readonly number[]): boolean;
  /** Empty if the host has no such node. */
  cpusOfNumaNode(node: number): number[];
  /** Lets another thread that waits for this core run first. */
  yieldCore(): void;
  /** Undefined if only `process.umask()` could tell: it clears the mask for an instant, under other threads' feet. */
  readUmask(): number | undefined;
}

export interface System extends Essentials, Extras {
  /** The features that this host cannot give. */
  missingFeatures(): string[];
}

/** What a server listens on. It is valid until it is released. */
export interface Address {
  path: string;
  release(): void;
}

/** A connection that a thread can use without its event loop. Whoever makes a `net.Socket` of `fd` closes it. */
export interface BlockingSocket {
  fd: number;
  /** Never waits. Gives how many bytes it took, or undefined if the other end has gone. */
  send(bytes: Uint8Array): number | undefined;
  /** Waits for bytes, or with `hasUnsent` also for room to send. Gives how many came, or undefined at the end. */
  receive(target: Uint8Array, timeoutMs: number, hasUnsent: boolean): number | undefined;
  /** Called once, after `fd` has been closed. */
  release(): void;
}

/** `folder` is for the address alone. */
export interface Sockets {
  /** Takes the place of any earlier server's address. `publish` is called once the server listens. */
  claimAddress(folder: string): Address & { publish(): void };
  findAddress(folder: string): Address;
  connectNow(path: string): BlockingSocket;
}

const lacking = (): Failure => 'ENOSYS';
const nothing = (): undefined => undefined;

export const NO_EXTRAS: Extras = {
  makeSparse: nothing,
  fallocate: lacking,
  punchHole: lacking,
  unshare: lacking,
  ioctl: lacking,
  fadvise: () => false,
  startWriteback: nothing,
  residentReadInto: () => () => false,
  // An inode number without a birth time is soon reused.
  identityOf: ({ ino, birthtimeNs }) => (birthtimeNs === 0n ? undefined : `${ino} ${birthtimeNs}`),
  wholeDisk: String,
  adviseHugePages: nothing,
  discardMemory: nothing,
  trimHeap: nothing,
  containerLimits: () => ({ memoryBytes: Number.POSITIVE_INFINITY, cores: Number.POSITIVE_INFINITY }),
  currentThread: () => 0,
  hasEnded: () => false,
  pinThread: () => false,
  cpusOfNumaNode: () => [],
  yieldCore: nothing,
  readUmask: nothing,
};

const FEATURES = [
  'locking',
  'cpu pinning',
  'reserving host space',
  'returning host space',
  'page cache advice',
] as const;

/** The names of the features that a system does not say it has. */
export function featuresBeyond(has: Partial<Record<(typeof FEATURES)[number], unknown>>): string[] {
  return FEATURES.filter((feature) => !has[feature]);
}
