/** Loads the WebAssembly core (src/core) over an arena. Offsets that it gives are signed: take them `>>> 0`. */
import { type CodedError, coded } from '../base/errors.js';
import * as At from './arena-layout.js';
import { CORE_BINARY } from './core-binary.js';

/** A flag, as WebAssembly gives it. */
type Bit = 0 | 1;

/** src/core says what each does. */
export interface Core {
  attach(scratchArea: number, writes: boolean): void;
  slotOf(block: number): number;
  touch(slot: number): void;
  touchRun(first: number, count: number): void;
  find(keyLength: number): number;
  descend(keyLength: number, before: boolean): number;
  indexInLeaf(leaf: number, keyLength: number): number;
  findValue(dir: number, nameLength: number, partition: number): number;

  emptyCache(): void;
  setCacheUser(user: number, nowMs: number): void;
  beginChange(): void;
  endChange(): void;
  pin(slot: number): void;
  unpinAll(): void;
  claim(): number;
  publish(slot: number, block: number, purpose: number): void;
  rewrite(slot: number): void;
  rename(slot: number, block: number): void;
  drop(slot: number): void;
  isDirty(slot: number): Bit;
  markDirty(slot: number): void;
  markClean(slot: number): void;

  openTree(rootBlock: number): void;
  freezeTree(checkpointed: number, frozen: number): void;
  place(keyLength: number, valueLength: number): number;
  remove(keyLength: number): Bit;
  seal(limit: number): number;

  setOwner(partition: number, uid: number, gid: number): void;
  makePuts(
    length: number,
    timeMs: number,
    firstVersion: number,
    firstIno: number,
    inoStep: number,
    spareBlocks: number,
    pagesPerPut: number,
    anyInUse: boolean,
  ): void;
}

/** What the tree asks of its owner. src/core/host.ts says what each does. */
export interface PageHost {
  loadPage(block: number, checksum: number): number;
  allocatePage(): number;
  releasePage(block: number, checkpointed: boolean): void;
}

/** What a run of puts asks of its owner. */
export interface PutHost {
  claimBlocks(count: number, valueBlocks: number): number;
  storedBlock(slot: number): number;
  freeBlocks(ino: number, block: number, count: number): void;
  isInUse(ino: number, isDirectory: boolean): boolean;
  chargePut(tenant: number, bucket: number, ino: number, bytes: number, files: number): boolean;
}

/** Each is set by the part that uses those calls of the core. */
export interface CoreHosts {
  pages?: Pick<PageHost, 'loadPage'> & Partial<PageHost>;
  puts?: PutHost;
  checksumOfSlot(slot: number): number;
}

const INVARIANTS: Record<number, string> = {
  [At.NO_SLOT_TO_EVICT]: 'the cache has a slot that is neither dirty nor pinned',
  [At.SPLIT_MADE_NO_ROOM]: 'a split makes room',
  [At.CLEAN_PAGE_CHANGED]: 'a page that changes is dirty, and no checkpoint reaches it',
  [At.BLOCK_CACHED_TWICE]: 'a block is in one slot at most',
  [At.SLOT_NOT_INDEXED]: "a slot in use is in its block's chain",
};

function errorFor(invariant: number): CodedError {
  if (invariant === At.INDEX_HAS_CYCLE) return coded('ECORRUPT', 'the index has a cycle');
  return coded('EINTERNAL', `internal error: ${INVARIANTS[invariant]}`);
}

let compiled: WebAssembly.Module | undefined;

export function loadCore(memory: object, hosts: CoreHosts): Core {
  compiled ??= new WebAssembly.Module(Buffer.from(CORE_BINARY, 'base64'));
  const host = {
    loadPage: (block: number, sum: number) => hosts.pages!.loadPage(block, sum),
    allocatePage: () => hosts.pages!.allocatePage!(),
    releasePage: (block: number, checkpointed: Bit) => hosts.pages!.releasePage!(block, checkpointed === 1),
    checksumOfSlot: hosts.checksumOfSlot,
    claimBlocks: (count: number, valueBlocks: number) => hosts.puts!.claimBlocks(count, valueBlocks),
    storedBlock: (slot: number) => hosts.puts!.storedBlock(slot),
    freeBlocks: (ino: number, block: number, count: number) => hosts.puts!.freeBlocks(ino, block, count),
    isInUse: (ino: number, isDirectory: Bit) => hosts.puts!.isInUse(ino, isDirectory === 1),
    chargePut: (tenant: number, bucket: number, ino: number, bytes: number, files: number) =>
      hosts.puts!.chargePut(tenant, bucket, ino, bytes, files),
    broken(invariant: number): never {
      throw errorFor(invariant);
    },
  };
  // A copy, since the exports themselves are a frozen object whose properties are slow to read.
  return { ...new WebAssembly.Instance(compiled, { env: { memory }, host }).exports } as unknown as Core;
}
