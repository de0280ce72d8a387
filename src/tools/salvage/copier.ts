/**
 * Copies inodes from a damaged store to a new one, with their links, holes, attributes, metadata, expiry and QoS.
 *
 * A file keeps its name only if every byte of it was verified. What is left of any other, and whatever has lost its
 * name, goes to `/lost+found`.
 */
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { codeOf, messageOf } from '../../base/errors.js';
import { BLOCK_BYTES, MAX_EXTENT_BLOCKS } from '../../base/limits.js';
import { type Future, type Op, spawn, wait, waitAll } from '../../base/op.js';
import { INLINE_BYTES } from '../../format/records.js';
import type { Detail, Listed } from '../../protocol/messages.js';
import { type Entry, type Inode, InodeFlag, Kind, type NodeRef, ROOT_INO } from '../../protocol/nodes.js';
import { decodePolicy, encodePolicy } from '../../qos/policy.js';
import { escapeName } from '../../vfs/fs/escape.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import { call, transact } from '../../vfs/router.js';
import type { Session } from '../../vfs/session.js';

export interface Loss {
  /** In the original. Absent for damage to a partition as a whole, and for a file whose name is lost. */
  path?: string;
  message: string;
  /** Where the new store has what was left of it. Bytes that could not be read are zeros there. */
  savedAs?: string;
}

export interface SalvageReport {
  /** Files and symbolic links that were copied whole. */
  files: number;
  directories: number;
  bytes: number;
  losses: Loss[];
}

/** A copy that is made and not yet named. `damage` says why it is incomplete. */
interface Copy {
  node: NodeRef;
  kind: Kind;
  damage: string | undefined;
  savedAs?: string;
}

const FILES_AT_ONCE = 32;
const UNREADABLE = ['ECORRUPT', 'EIO', 'ESTALE', 'EMOVED', 'ENODEV', 'ENOENT', 'EINVAL'];

/** The outcome of a read of the original: its result, or why there is none. */
function* tolerating<T>(read: Op<T>): Op<T | string> {
  try {
    return yield* read;
  } catch (error) {
    if (!UNREADABLE.includes(codeOf(error) ?? '')) throw error;
    return codeOf(error) === 'ESTALE' ? 'its inode is lost' : messageOf(error);
  }
}

function isJson(text: ByteString): boolean {
  try {
    return JSON.parse(fromByteString(text)) !== undefined;
  } catch {
    return false;
  }
}

export class Copier {
  readonly report: SalvageReport = { files: 0, directories: 0, bytes: 0, losses: [] };
  readonly #from: Session;
  readonly #to: Session;
  readonly #signal: AbortSignal | undefined;
  /** The new store's partition for each of the original's. */
  readonly #partitions: Map<number, number>;
  readonly #seen = new Set<number>([ROOT_INO]);
  readonly #linked = new Map<number, Future<Copy>>();
  #lostAndFound: Future<{ node: NodeRef; path: string }> | undefined;

  constructor(from: Session, to: Session, signal: AbortSignal | undefined) {
    this.#from = from;
    this.#to = to;
    this.#signal = signal;
    const ids = to.transport.partitionIds();
    this.#partitions = new Map(from.transport.config.partitions.map(({ id }, index) => [id, ids[index]]));
  }

  *run(): Op {
    const root = yield* tolerating(this.#from.files.stat(this.#from.root));
    if (typeof root === 'string') this.report.losses.push({ path: '/', message: root });
    yield* this.#copyEntries(this.#from.root, this.#to.root, '');
    yield* this.#rescueNameless();
    if (typeof root !== 'string') yield* this.#copyAttributes(root, this.#to.root);
  }

  /** Asks the partition itself, which still lists what is left of a directory whose inode is lost. */
  *#page({ partition, ino }: NodeRef, after: ByteString | undefined): Op<Listed[]> {
    const request = { dir: ino, prefix: '', after, limit: FILES_AT_ONCE, reverse: false, details: false };
    const page = yield* tolerating(wait(this.#from.transport.send(partition, 'list', request)));
    return typeof page === 'string' ? [] : page;
  }

  *#copyEntries(from: NodeRef, to: NodeRef, path: string): Op {
    for (let page = yield* this.#page(from, undefined); page.length > 0; ) {
      checkNotAborted(this.#signal);
      const copy = ({ name, entry }: Listed): Op =>
        this.#copy(entry, to, name, `${path}/${fromByteString(escapeName(name))}`);
      yield* waitAll(page.filter(({ entry }) => entry.kind !== Kind.directory).map((listed) => spawn(copy(listed))));
      for (const listed of page) if (listed.entry.kind === Kind.directory) yield* wait(spawn(copy(listed)));
      page = yield* this.#page(from, page.at(-1)!.name);
    }
  }

  *#copy(entry: Entry, dir: NodeRef, name: ByteString, path: string): Op {
    if (entry.kind === Kind.directory && this.#seen.has(entry.ino)) return;
    this.#seen.add(entry.ino);
    const detail = yield* tolerating(this.#from.files.describe(entry));
    if (typeof detail === 'string') this.report.losses.push({ path, message: detail });
    if (entry.kind === Kind.directory) {
      const inode = typeof detail === 'string' ? undefined : detail.inode;
      const node = yield* this.#stage(entry, inode, '');
      yield* this.#name(dir, name, { node, kind: entry.kind }, 0);
      yield* this.#to.files.release(node);
      this.report.directories++;
      yield* this.#copyEntries(entry, node, path);
      if (inode !== undefined) yield* this.#copyAttributes(inode, node);
    } else if (typeof detail !== 'string') {
      const earlier = this.#linked.get(entry.ino);
      const making = earlier ?? spawn(this.#copyFile(entry, detail));
      if (detail.inode.nlink > 1) this.#linked.set(entry.ino, making);
      const copy = yield* wait(making);
      if (copy.damage !== undefined) this.report.losses.push({ path, message: copy.damage, savedAs: copy.savedAs });
      else yield* this.#name(dir, name, copy, entry.expiresAtMs);
      if (earlier === undefined) yield* this.#to.files.release(copy.node);
    }
  }

  #stage({ partition, kind }: Entry, inode: Inode | undefined, metadata: ByteString): Op<NodeRef> {
    const { pin, qos } = decodePolicy(inode?.policy ?? '');
    const policy = encodePolicy({ pin: this.#partitions.get(pin ?? -1), qos });
    const { mode = 0o755, flags = 0, shards = 0 } = inode ?? {};
    const target = this.#partitions.get(partition) ?? this.#to.root.partition;
    return this.#to.files.stage(target, { kind, mode, flags, shards, policy, metadata });
  }

  *#name(dir: NodeRef, name: ByteString, { node, kind }: Pick<Copy, 'node' | 'kind'>, expiresAtMs: number): Op {
    const { transport } = this.#to;
    const bind = { type: 'bind', dir, name, expectIno: 0, entry: { ...node, kind, expiresAtMs } } as const;
    yield* this.#to.retrying(() => transact(transport, [bind, { type: 'link', node, delta: 1 }], false));
  }

  #copyAttributes({ mode, uid, gid, atimeMs, mtimeMs }: Inode, node: NodeRef): Op {
    return this.#to.files.change(node, { mode, uid, gid, atimeMs, mtimeMs });
  }

  *#copyFile(entry: Entry, { inode, metadata }: Detail): Op<Copy> {
    const isMetadataWhole = !(inode.flags & InodeFlag.metadata) || isJson(metadata);
    const node = yield* this.#stage(entry, inode, isMetadataWhole ? metadata : '');
    const lostBlocks = yield* this.#copyData(entry, inode, node);
    yield* this.#to.files.change(node, { size: inode.size });
    yield* this.#copyAttributes(inode, node);
    let damage = isMetadataWhole ? undefined : 'its metadata is lost';
    if (lostBlocks > 0) damage = `${lostBlocks} of its ${Math.max(1, inode.blocks)} blocks cannot be read`;
    const copy: Copy = { node, kind: inode.kind, damage };
    if (damage === undefined) this.report.files++;
    else {
      const folder = yield* this.#folderForLosses();
      yield* this.#name(folder.node, `${entry.ino}.partial`, copy, 0);
      copy.savedAs = `${folder.path}/${entry.ino}.partial`;
    }
    return copy;
  }

  /** Gives the number of blocks that were not copied. A lost part of the map looks like a hole, but shows in the count. */
  *#copyData(from: NodeRef, { size, blocks }: Inode, to: NodeRef): Op<number> {
    if (size <= INLINE_BYTES) return size === 0 ? 0 : 1 - (yield* this.#copyBlocks(from, to, 0, 1));
    let copied = 0;
    for (let fromBlock = 0; ; ) {
      const runs = yield* tolerating(call(this.#from.transport, from, 'layout', { ino: from.ino, fromBlock }));
      if (typeof runs === 'string' || runs.length === 0) return blocks - copied;
      for (const { fileBlock, count } of runs) {
        fromBlock = fileBlock + count;
        for (let at = fileBlock; at < fromBlock; at += MAX_EXTENT_BLOCKS) {
          copied += yield* this.#copyBlocks(from, to, at, Math.min(MAX_EXTENT_BLOCKS, fromBlock - at));
        }
      }
    }
  }

  /** Gives how many of them could be read. */
  *#copyBlocks(from: NodeRef, to: NodeRef, first: number, count: number): Op<number> {
    checkNotAborted(this.#signal);
    const position = first * BLOCK_BYTES;
    const request = { ino: from.ino, position, length: count * BLOCK_BYTES, version: 0, readahead: false };
    const piece = yield* tolerating(call(this.#from.transport, from, 'read', request));
    if (typeof piece !== 'string') {
      yield* this.#to.files.write(to, position, piece.data);
      this.report.bytes += piece.data.length;
      return count;
    }
    let copied = 0;
    for (let i = 0; count > 1 && i < count; i++) copied += yield* this.#copyBlocks(from, to, first + i, 1);
    return copied;
  }

  /** `/lost+found`, or a name like it that the original does not use. */
  #folderForLosses(): Op<{ node: NodeRef; path: string }> {
    const [from, to] = [this.#from, this.#to];
    this.#lostAndFound ??= spawn(
      (function* (): Op<{ node: NodeRef; path: string }> {
        for (let name = 'lost+found', count = 2; ; name = `lost+found.${count++}`) {
          if (typeof (yield* tolerating(from.names.lookup(from.root, name))) === 'object') continue;
          return {
            node: yield* to.names.create(to.root, name, { kind: Kind.directory, mode: 0o700 }),
            path: `/${name}`,
          };
        }
      })(),
    );
    return wait(this.#lostAndFound);
  }

  *#unseen(): Op<Entry[]> {
    const { transport } = this.#from;
    const unseen: Entry[] = [];
    for (const partition of transport.partitionIds()) {
      for (let afterIno = 0; ; ) {
        const page = yield* tolerating(wait(transport.send(partition, 'inventory', { afterIno, limit: 512 })));
        if (typeof page === 'string' || page.length === 0) break;
        afterIno = page.at(-1)!.ino;
        for (const { ino, inode } of page) {
          if (inode?.nlink && !this.#seen.has(ino)) unseen.push({ partition, ino, kind: inode.kind, expiresAtMs: 0 });
        }
      }
    }
    return unseen;
  }

  /** A tree that has lost its name is rescued as a whole, so the names inside it are kept. */
  *#rescueNameless(): Op {
    const unseen = yield* this.#unseen();
    const inner = new Set<number>();
    for (const entry of unseen.filter(({ kind }) => kind === Kind.directory)) {
      for (let page = yield* this.#page(entry, undefined); page.length > 0; ) {
        for (const listed of page) inner.add(listed.entry.ino);
        page = yield* this.#page(entry, page.at(-1)!.name);
      }
    }
    for (const entry of unseen.sort((a, b) => Number(inner.has(a.ino)) - Number(inner.has(b.ino)))) {
      if (this.#seen.has(entry.ino)) continue;
      const folder = yield* this.#folderForLosses();
      const savedAs = `${folder.path}/${entry.ino}`;
      const { losses } = this.report;
      const before = losses.length;
      yield* this.#copy(entry, folder.node, String(entry.ino), savedAs);
      if (losses[before]?.path !== savedAs) losses.push({ message: 'its name is lost', savedAs });
    }
  }
}
