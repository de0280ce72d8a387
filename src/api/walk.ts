/** `walk`: every name below a path with its attributes and content, in name order or in the order of the disks. */
import { fromByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { Kind } from '../protocol/nodes.js';
import { diskOf } from '../runtime/ipc/disks.js';
import { find } from '../vfs/fs/paths.js';
import type { Session } from '../vfs/session.js';
import { rescan, type Scanned, TreeScan } from '../vfs/tree-scan.js';
import { checkKeys, mustBe } from './options/shapes.js';
import { CHUNK_BYTES, chunksOf, ReadAhead, readPresent } from './walk-reads.js';

export interface WalkOptions {
  /**
   * `name`, the default, is depth first, each directory's names in byte order. `disk` gives directories and symbolic
   * links as it meets them, and files in the order of their data. Either way a directory comes before what it holds.
   */
  order?: 'name' | 'disk';
}

/** Disk order sorts this many files at a time, or as many as have this much in their paths. */
const SWEEP_FILES = 65_536;
const SWEEP_PATH_BYTES = 16 * 1024 * 1024;
const TYPES = { [Kind.file]: 'file', [Kind.directory]: 'directory', [Kind.symlink]: 'symlink' } as const;

export class WalkEntry {
  /** From the view's root, with symbolic links in the walk's own path resolved. */
  readonly path: string;
  readonly type: 'file' | 'directory' | 'symlink';
  readonly size: number;
  /** In data blocks. Holes, and files small enough to live in the index, take none. */
  readonly allocatedBytes: number;
  /** Permission bits alone. */
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly ino: number;
  readonly nlink: number;
  readonly atimeMs: number;
  readonly mtimeMs: number;
  /** Of a symbolic link. */
  readonly target: string | undefined;
  readonly #session: Session;
  readonly #scanned: Scanned;
  readonly #ahead: ReadAhead;

  /** @internal */
  constructor(session: Session, scanned: Scanned, ahead: ReadAhead) {
    const { inode, node, target } = scanned;
    this.#session = session;
    this.#scanned = scanned;
    this.#ahead = ahead;
    this.path = fromByteString(scanned.path);
    this.type = TYPES[node.kind as keyof typeof TYPES];
    this.size = inode.size;
    this.allocatedBytes = inode.blocks * BLOCK_BYTES;
    this.mode = inode.mode;
    this.uid = inode.uid;
    this.gid = inode.gid;
    this.ino = node.ino;
    this.nlink = inode.nlink;
    this.atimeMs = inode.atimeMs;
    this.mtimeMs = inode.mtimeMs;
    this.target = target === undefined ? undefined : fromByteString(target);
  }

  /** The path exactly, for names that are not UTF-8. */
  get pathBytes(): Buffer {
    return Buffer.from(this.#scanned.path, 'latin1');
  }

  /** One whole version of the file. If it has been replaced, the new one; ENOENT if it has been removed. */
  async read(): Promise<Buffer> {
    return (await this.#readAhead()) ?? this.#session.run(readPresent(this.#session, this.#scanned));
  }

  /** One version of the file, in pieces, up to `size`. ENOENT if it has been removed or replaced. */
  async *chunks(): AsyncGenerator<Buffer> {
    const whole = await this.#readAhead();
    if (whole === undefined) yield* chunksOf(this.#session, this.#scanned);
    else if (whole.length > 0) yield whole;
  }

  #readAhead(): Promise<Buffer | undefined> | undefined {
    if (this.type === 'file') return this.#ahead.take(this.#scanned);
    throw coded(this.type === 'directory' ? 'EISDIR' : 'EINVAL', `'${this.path}' is a ${this.type}, not a file`);
  }
}

/**
 * Each partition's files by position, and the partitions side by side at equal rates. Partitions that share a disk
 * which seeks go one after the other instead. Files that live in the index come first, in its order.
 */
function inDiskOrder(session: Session, files: Scanned[]): Scanned[] {
  const laneOf = new Map<number, string>();
  for (const partition of session.transport.config.partitions) {
    const { id, profile } = diskOf(partition);
    laneOf.set(partition.id, profile?.seeks ? `disk ${id}` : `partition ${partition.id}`);
  }
  files.sort((a, b) => a.node.partition - b.node.partition || a.firstBlock - b.firstBlock || a.node.ino - b.node.ino);
  const bytesBefore = new Map<string | undefined, number>();
  const timed = files.map((file) => {
    const lane = laneOf.get(file.node.partition);
    const at = bytesBefore.get(lane) ?? 0;
    bytesBefore.set(lane, at + file.inode.size + BLOCK_BYTES);
    return { at, file };
  });
  return timed.sort((a, b) => a.at - b.at).map(({ file }) => file);
}

async function* batches(session: Session, scan: TreeScan, order: WalkOptions['order']): AsyncGenerator<Scanned[]> {
  let files: Scanned[] = [];
  let pathBytes = 0;
  for (let met = await session.run(scan.next()); met.length > 0; met = await session.run(scan.next())) {
    if (order !== 'disk') {
      yield met;
      continue;
    }
    yield met.filter(({ node }) => node.kind !== Kind.file);
    for (const file of met.filter(({ node }) => node.kind === Kind.file)) {
      files.push(file);
      pathBytes += file.path.length;
    }
    if (files.length < SWEEP_FILES && pathBytes < SWEEP_PATH_BYTES) continue;
    yield inDiskOrder(session, files);
    files = [];
    pathBytes = 0;
  }
  if (files.length > 0) yield inDiskOrder(session, files);
}

export async function* walk(session: Session, path: string, options: WalkOptions = {}): AsyncGenerator<WalkEntry> {
  checkKeys(options, ['order'], 'options');
  const { order = 'name' } = options;
  if (order !== 'name' && order !== 'disk') throw mustBe('options.order', "'name' or 'disk'", order);
  const scan = new TreeScan(session, await session.run(find(session, path)));
  const ahead = new ReadAhead(session);
  for await (const batch of batches(session, scan, order)) {
    ahead.begin(batch);
    for (const [index, scanned] of batch.entries()) {
      ahead.moveTo(index);
      // A file that is read in chunks is cut at the size in its entry, so that size is looked up again now.
      const isLarge = scanned.node.kind === Kind.file && scanned.inode.size > CHUNK_BYTES;
      const present = isLarge ? await session.run(rescan(session, scanned)) : scanned;
      if (present !== undefined) yield new WalkEntry(session, present, ahead);
    }
  }
}
