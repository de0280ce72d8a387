/**
 * Posts small writes to a partition's intake, on a caller's thread. A posted write is in the intake's file, so it has
 * survived the process and is acknowledged at once. It must then be applied, so only what cannot be refused is posted:
 * the name is free or the file is there, all that the write builds on is cached, its space is set aside, and its
 * accounts have room for it and for all that was posted before it.
 */
import type { ByteString } from '../../base/bytes.js';
import { BLOCK_BYTES, MAX_EXTENT_BLOCKS, MAX_FILE_BYTES, MAX_NAME_BYTES, PIECE_BYTES } from '../../base/limits.js';
import type { SideWriter } from '../../device/side-file.js';
import {
  bucketOfInode,
  INLINE_BYTES,
  isAccounted,
  isNamed,
  numberFrom,
  sizeOfInode,
  tenantOfInode,
  WINDOW_SLOT_BYTES,
} from '../../format/records.js';
import {
  Action,
  blocksForEntry,
  entryBytes,
  FILE_HEADER_BYTES,
  type IntakeEntry,
  isWorthWaking,
  sealIntakeEntry,
  writeIntakeEntry,
} from '../../journal/intake-entry.js';
import { BUSY, Count, type IntakeMemory, SHUT, Word } from '../../journal/intake-memory.js';
import { type CacheReader, MISS } from '../../lookup/cache-reader.js';
import { Kind } from '../../protocol/nodes.js';

/** In place of an inode number. `LATER`: it may be taken once the partition has caught up. */
export const REFUSED = 0;
export const LATER = -1;

/** What an intake writer needs of its client. */
export interface IntakeWriterHost {
  readonly thread: number;
  /** Whether the client has asked for changes that a post would overtake. */
  readonly awaitsChanges: boolean;
  file(memory: IntakeMemory): SideWriter | undefined;
  /** Throws if the worker has gone, since its successor may or may not have read the file by now. */
  checkWorker(): void;
  /** Counts a write that has been posted, for the scheduler. */
  notePost(bytes: number): void;
  wake(): void;
  dateMs(): number;
}

/** Another thread's post takes microseconds, unless it has lost its core. */
const SPINS = 2000;
const MIN_ENTRY_BYTES = 32;
const NO_CHECKSUM = new Uint8Array(8);

export class IntakeWriter {
  readonly #memory: IntakeMemory;
  readonly #cache: CacheReader;
  readonly #host: IntakeWriterHost;
  /** The generation of the last create. Later ones in it go into the same page, or into new ones. */
  #createdIn = 0;
  /** A file that may be written from `size` on for as long as the generation lasts. */
  #known = { generation: 0, ino: 0, size: 0 };

  constructor(memory: IntakeMemory, cache: CacheReader, host: IntakeWriterHost) {
    this.#memory = memory;
    this.#cache = cache;
    this.#host = host;
  }

  get isOffered(): boolean {
    return this.#memory.words[Word.offered] !== 0;
  }

  /** Gives the new file's inode number. */
  create(dir: number, name: ByteString, mode: number, data: Uint8Array): number {
    if (name === '' || name.length > MAX_NAME_BYTES) return REFUSED;
    return this.#post({ action: Action.create, timeMs: this.#host.dateMs(), ino: 0, place: dir, name, mode, data });
  }

  /** Without a position it appends. Gives `ino`. */
  write(ino: number, position: number | undefined, data: Uint8Array, truncate: boolean): number {
    const place = position ?? 0;
    // Half the limit leaves room for any appends that are still in the ring.
    if (data.length === 0 || place > (truncate ? 0 : MAX_FILE_BYTES / 2)) return REFUSED;
    const action = truncate ? Action.replace : position === undefined ? Action.append : Action.write;
    return this.#post({ action, timeMs: this.#host.dateMs(), ino, place, name: '', mode: 0, data });
  }

  get token(): number {
    return this.#memory.token;
  }

  #post(entry: IntakeEntry): number {
    const memory = this.#memory;
    const { words } = memory;
    const sizeBytes = entryBytes(entry);
    if (sizeBytes > memory.maxEntryBytes || !this.isOffered) return REFUSED;
    if (this.#host.awaitsChanges) return LATER;
    let head = Atomics.load(words, Word.gate);
    for (let spins = SPINS; head & BUSY && spins > 0; spins--) head = Atomics.load(words, Word.gate);
    if (head & (BUSY | SHUT) || Atomics.compareExchange(words, Word.gate, head, head | BUSY) !== head) return LATER;
    words[Word.holder] = this.#host.thread;
    let outcome = REFUSED;
    try {
      outcome = this.#add(entry, head, sizeBytes);
    } finally {
      if (outcome <= 0) {
        words[Word.holder] = 0;
        Atomics.and(words, Word.gate, ~BUSY);
      }
    }
    return outcome;
  }

  /** Runs with `BUSY` set, and clears it if it succeeds. */
  #add(entry: IntakeEntry, head: number, sizeBytes: number): number {
    const memory = this.#memory;
    const { words, numbers } = memory;
    const end = (head + sizeBytes) | 0;
    const blocks = blocksForEntry(entry);
    const owedBlocks = (words[Word.charged] - Atomics.load(words, Word.repaid)) | 0;
    const usedBytes = (head - Atomics.load(words, Word.released)) | 0;
    if (owedBlocks + blocks > memory.creditBlocks || usedBytes + sizeBytes > memory.ringBytes) return LATER;

    const creates = entry.action === Action.create;
    const isSafe = this.#cache.consistently(creates ? this.#canCreate : this.#canWrite, entry);
    if (isSafe !== true) return isSafe === MISS && memory.backlogBytes > 0 ? LATER : REFUSED;
    // What was just seen may be the work of the change that shut the gate, and no part of this generation.
    if (Atomics.load(words, Word.gate) & SHUT) return LATER;
    if (this.#cache.meter?.takes(entry.data.length) === false) return REFUSED;
    if (creates) {
      entry.ino = numberFrom(numbers[Count.serial]++, this.#cache.queries.partition);
      this.#createdIn = numbers[Count.generation];
      memory.markName(entry.place, entry.name, end);
      memory.markInode(entry.place, end);
    }
    memory.markInode(entry.ino, end);
    writeIntakeEntry(memory, head, numbers[Count.generation], entry);

    const at = memory.offsetOf(head);
    const isLogged = words[Word.logged] !== 0;
    if (isLogged) sealIntakeEntry(memory, at);
    const isKept = !isLogged || this.#log(memory.bytes, at, sizeBytes, at);
    if (isKept) {
      words[Word.charged] += blocks;
      words[Word.holder] = 0;
      if (Atomics.compareExchange(words, Word.gate, head | BUSY, end) === (head | BUSY)) {
        this.#host.notePost(entry.data.length);
        const tips = isWorthWaking(memory, owedBlocks + blocks) && !isWorthWaking(memory, owedBlocks);
        if (tips || Atomics.load(words, Word.watching) === 0) this.#host.wake();
        return entry.ino;
      }
      words[Word.holder] = this.#host.thread;
      words[Word.charged] -= blocks;
    }
    // The write is about to be made in another way, and no replay may make it a second time.
    if (isLogged) this.#log(NO_CHECKSUM, 0, NO_CHECKSUM.length, at);
    return isKept ? LATER : REFUSED;
  }

  #log(source: Uint8Array, from: number, length: number, at: number): boolean {
    const isWritten = this.#host.file(this.#memory)?.write(source, from, length, FILE_HEADER_BYTES + at) === true;
    this.#host.checkWorker();
    return isWritten;
  }

  readonly #canCreate = ({ place: dir, name, data }: IntakeEntry): boolean => {
    const { queries } = this.#cache;
    if (this.#memory.changesName(dir, name)) throw MISS;
    // This misses unless the page that the new inode goes into is cached, and so known to be sound.
    if (this.#createdIn !== this.#memory.numbers[Count.generation])
      queries.findInode(numberFrom(this.#memory.numbers[Count.serial], queries.partition));
    const at = queries.findInode(dir);
    if (at < 0 || !isNamed(queries.tree.view, at, Kind.directory)) return false;
    if (isAccounted(queries.tree.view, at) && !this.#hasRoom(at, data.length)) return false;
    return queries.entry(dir, name) === undefined;
  };

  /** Entries still in the ring do not matter: they change neither the file's links nor what was verified when read. */
  readonly #canWrite = ({ action, ino, place, data }: IntakeEntry): boolean => {
    const { queries, arena } = this.#cache;
    const known = this.#known;
    const generation = this.#memory.numbers[Count.generation];
    const isKnown = known.ino === ino && known.generation === generation;
    if (isKnown && (action === Action.append || (action === Action.write && place >= known.size))) return true;
    const sequence = arena.sequence();
    const at = queries.findInode(ino);
    if (at < 0 || !isNamed(queries.tree.view, at, Kind.file)) return false;
    const size = sizeOfInode(queries.tree.view, at);
    const isCounted = isAccounted(queries.tree.view, at);
    // A write at a position may leave a hole of any size, whatever the file's size is now.
    if (isCounted && !this.#hasRoom(at, action === Action.write ? MAX_FILE_BYTES : data.length)) return false;
    if (action === Action.replace) return size <= PIECE_BYTES;
    const start = action === Action.append ? size : place;
    if (size > MAX_FILE_BYTES / 2) return false;
    if (size > INLINE_BYTES && !(this.#hasEdge(ino, Math.min(start, size)) && this.#hasEdge(ino, start + data.length)))
      return false;
    if (start >= size && !isCounted && (sequence & 1) === 0 && arena.holds(sequence))
      this.#known = { generation, ino, size };
    return true;
  };

  /** The backlog is read first: an entry that is applied meanwhile then counts twice, and never not at all. */
  #hasRoom(inodeAt: number, bytes: number): boolean {
    const { queries } = this.#cache;
    const { backlogBytes } = this.#memory;
    return [tenantOfInode(queries.tree.view, inodeAt), bucketOfInode(queries.tree.view, inodeAt)].every((id) => {
      if (id === 0) return true;
      const { used, allowed } = queries.account(id);
      return (
        used.bytes + backlogBytes + bytes <= allowed.bytes &&
        used.files + backlogBytes / MIN_ENTRY_BYTES < allowed.files
      );
    });
  }

  /** Whether a write that starts or ends here will need nothing from the device, where it could meet damage. */
  #hasEdge(ino: number, offset: number): boolean {
    const { queries, arena } = this.#cache;
    const fileBlock = Math.floor(offset / BLOCK_BYTES);
    const map = queries.findWindow(ino, Math.floor(fileBlock / MAX_EXTENT_BLOCKS));
    const slot = (fileBlock % MAX_EXTENT_BLOCKS) * WINDOW_SLOT_BYTES;
    if (offset % BLOCK_BYTES === 0 || slot >= queries.windowBytes) return true;
    const block = arena.view.getInt32(map + slot, true);
    return block === 0 || arena.slotOf(block) >= 0;
  }
}
