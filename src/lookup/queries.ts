/** Reads of names and inodes, the same on the worker and on a caller's thread. */
import { type ByteString, readByteString } from '../base/bytes.js';
import { MAX_EXTENT_BLOCKS } from '../base/limits.js';
import { readAccount } from '../format/accounts.js';
import {
  bodyOfInode,
  INLINE_BYTES,
  inoOfKey,
  PREFIX_BYTES,
  RecordKey,
  RecordType,
  readEntry,
  readInode,
  typeOfKey,
  WINDOW_SLOT_BYTES,
} from '../format/records.js';
import type { Account } from '../protocol/accounts.js';
import { nodeError } from '../protocol/frames.js';
import type { Detail, Listed, Reply, Request } from '../protocol/messages.js';
import { type Entry, holdsKeys, type Inode, InodeFlag } from '../protocol/nodes.js';
import type { Records, Visitor } from '../tree/reader.js';

const PAGE_ENTRIES = 1024;
const PAGE_BYTES = 128 * 1024;
const PAGE_RUNS = 512;

export class Queries {
  /** The length of the map that `findWindow` last found. */
  windowBytes = 0;
  readonly #key = new RecordKey();
  readonly #prefix = new RecordKey();

  constructor(
    readonly tree: Records,
    readonly partition: number,
    readonly nowMs: () => number,
  ) {}

  /** Only keys expire. A store from release 1 may have times on other names too. */
  isExpired(dir: number, entry: Entry): boolean {
    return this.#isDue(entry) && holdsKeys(this.stat(dir));
  }

  #isDue(entry: Entry): boolean {
    return entry.expiresAtMs !== 0 && entry.expiresAtMs <= this.nowMs();
  }

  /** The entry as stored, even if it has expired. */
  entry(dir: number, name: ByteString): Entry | undefined {
    const { tree } = this;
    const at = tree.find(this.#key.start(dir, RecordType.entry).name(name));
    return at < 0 ? undefined : readEntry(tree.view, at, tree.valueLength);
  }

  lookup(dir: number, name: ByteString): Entry | undefined {
    const entry = this.entry(dir, name);
    if (entry === undefined) this.requireInode(dir);
    else if (!this.isExpired(dir, entry)) return entry;
    return undefined;
  }

  /** The offset of an inode's record, or -1. */
  findInode(ino: number): number {
    return this.tree.find(this.#key.start(ino, RecordType.inode));
  }

  requireInode(ino: number): number {
    const at = this.findInode(ino);
    if (at >= 0) return at;
    const forward = this.tree.find(this.#key.start(ino, RecordType.forward));
    if (forward < 0) throw nodeError('ESTALE', 'the file no longer exists', ino);
    throw nodeError('EMOVED', 'the file has moved to another partition', ino, this.tree.bytes[forward]);
  }

  stat(ino: number): Inode {
    return readInode(this.tree.bytes, this.tree.view, this.requireInode(ino));
  }

  /** The offset of a window's map, for a file that is not inline. A window of holes has no bytes. */
  findWindow(ino: number, index: number): number {
    const { tree } = this;
    if (index === 0) return this.firstWindow(this.requireInode(ino));
    const at = tree.find(this.#key.start(ino, RecordType.window).index(index));
    this.windowBytes = at < 0 ? 0 : tree.valueLength;
    return at;
  }

  /** The same for window 0, straight after its inode was found. */
  firstWindow(inodeAt: number): number {
    const body = bodyOfInode(this.tree.view, inodeAt);
    this.windowBytes = inodeAt + this.tree.valueLength - body;
    return body;
  }

  /** Visits the records whose keys start with `prefix`, from `from` on. */
  scan(prefix: RecordKey, visit: Visitor, from: RecordKey = prefix): void {
    const { tree } = this;
    tree.scan(from, (key, keyLength, value, valueLength) => {
      return prefix.isPrefixOf(tree.view, key, keyLength) && visit(key, keyLength, value, valueLength);
    });
  }

  /** The values of all records under `prefix`, joined. */
  chunks(prefix: RecordKey): ByteString {
    let joined = '';
    this.scan(prefix, (_key, _keyLength, value, length) => {
      joined += readByteString(this.tree.bytes, value, length);
      return true;
    });
    return joined;
  }

  account(id: number): Account {
    const at = this.tree.find(this.#key.start(0, RecordType.account).number(id));
    return readAccount(this.tree.view, at, id);
  }

  accounts({ from, limit }: Request<'accounts'>): Account[] {
    const { view } = this.tree;
    const page: Account[] = [];
    this.scan(
      this.#prefix.start(0, RecordType.account),
      (key, _keyLength, value) =>
        page.push(readAccount(view, value, view.getFloat64(key + PREFIX_BYTES))) < Math.min(limit, PAGE_ENTRIES),
      this.#key.start(0, RecordType.account).number(from),
    );
    return page;
  }

  hasEntries(dir: number): boolean {
    let found = false;
    this.scan(this.#prefix.start(dir, RecordType.entry), () => {
      found = true;
      return false;
    });
    return found;
  }

  describe(ino: number, at: number = this.requireInode(ino)): Detail {
    const { bytes, view } = this.tree;
    const inode = readInode(bytes, view, at);
    const map = this.firstWindow(at);
    const firstBlock = inode.size > INLINE_BYTES && this.windowBytes > 0 ? view.getInt32(map, true) : 0;
    const metadata = inode.flags & InodeFlag.metadata ? this.chunks(this.#prefix.start(ino, RecordType.metadata)) : '';
    return { inode, metadata, firstBlock };
  }

  list({ dir, prefix, after, limit, reverse, details, expired }: Request<'list'>): Listed[] {
    const { tree } = this;
    const page: Listed[] = [];
    const count = Math.min(limit, PAGE_ENTRIES);
    const hidesExpired = holdsKeys(this.stat(dir)) && !expired;
    const within = this.#prefix.start(dir, RecordType.entry).name(prefix);
    let pageBytes = 0;
    const visit: Visitor = (key, keyLength, value, valueLength) => {
      if (page.length >= count || pageBytes > PAGE_BYTES || !within.isPrefixOf(tree.view, key, keyLength)) return false;
      const entry = readEntry(tree.view, value, valueLength);
      if (hidesExpired && this.#isDue(entry)) return true;
      const name = readByteString(tree.bytes, key + PREFIX_BYTES, keyLength - PREFIX_BYTES);
      page.push({ name, entry, detail: undefined });
      pageBytes += keyLength;
      return true;
    };

    const from = this.#key.start(dir, RecordType.entry);
    if (!reverse) tree.scan(after !== undefined && after >= prefix ? from.name(after).name('\0') : within, visit);
    else if (after !== undefined && (after < prefix || after.startsWith(prefix)))
      tree.scanBack(from.name(after), visit);
    else tree.scanBack(from.name(prefix).successor(), visit);

    for (let i = 0; details && i < page.length; i++) {
      const { partition, ino } = page[i].entry;
      const at = partition === this.partition ? this.findInode(ino) : -1;
      if (at < 0) continue;
      const detail = this.describe(ino, at);
      page[i].detail = detail;
      pageBytes += detail.metadata.length + detail.inode.policy.length;
      if (pageBytes > 2 * PAGE_BYTES) page.length = i + 1;
    }
    return page;
  }

  layout({ ino, fromBlock }: Request<'layout'>): Reply<'layout'> {
    const { view } = this.tree;
    const runs: Reply<'layout'> = [];
    const addWindow = (index: number, at: number, length: number): boolean => {
      for (let slot = 0; slot * WINDOW_SLOT_BYTES < length; slot++) {
        const fileBlock = index * MAX_EXTENT_BLOCKS + slot;
        const block = view.getInt32(at + slot * WINDOW_SLOT_BYTES, true);
        if (block === 0 || fileBlock < fromBlock) continue;
        const last = runs.at(-1);
        if (last && last.fileBlock + last.count === fileBlock && last.block + last.count === block) last.count++;
        else runs.push({ fileBlock, block, count: 1 });
      }
      return runs.length < PAGE_RUNS;
    };
    if (this.stat(ino).size <= INLINE_BYTES) return runs;
    addWindow(0, this.findWindow(ino, 0), this.windowBytes);
    this.scan(
      this.#prefix.start(ino, RecordType.window),
      (key, _keyLength, value, length) => addWindow(view.getUint32(key + PREFIX_BYTES), value, length),
      this.#key.start(ino, RecordType.window).index(Math.floor(fromBlock / MAX_EXTENT_BLOCKS)),
    );
    return runs;
  }

  inventory({ afterIno, limit }: Request<'inventory'>): Reply<'inventory'> {
    const { bytes, view } = this.tree;
    const page: Reply<'inventory'> = [];
    // One seek for each inode, which steps over its windows and entries however many they are.
    for (let last = afterIno; page.length < Math.min(limit, PAGE_RUNS); ) {
      const before = last;
      this.tree.scan(this.#key.start(last + 1, RecordType.inode), (key, _keyLength, value) => {
        last = inoOfKey(view, key);
        const type = typeOfKey(view, key);
        if (type === RecordType.inode) page.push({ ino: last, inode: readInode(bytes, view, value) });
        else if (type === RecordType.forward) page.push({ ino: last, forwardedTo: bytes[value] });
        return false;
      });
      if (last === before) break;
    }
    return page;
  }
}
