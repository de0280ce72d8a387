/** An inode as `Stats`, and the store's space as `StatFs`. */
import { Stats as NodeStats } from 'node:fs';
import { BLOCK_BYTES } from '../../base/limits.js';
import { constants } from '../../base/platform/constants.js';
import { Kind } from '../../protocol/nodes.js';
import type { Space } from '../../runtime/client/transport.js';
import type { Status } from '../../vfs/fs/attributes.js';

const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK, S_IFBLK, S_IFCHR, S_IFIFO, S_IFSOCK } = constants;

/** "blad": the `dev` of every file, since partitions are one file system, and the `type` that statfs gives. */
const MAGIC = 0x626c6164;
const SECTOR_BYTES = 512;
const STATS_FIELDS = 14;
const TYPE_BITS = { [Kind.none]: 0, [Kind.file]: S_IFREG, [Kind.directory]: S_IFDIR, [Kind.symlink]: S_IFLNK };

abstract class FileType {
  abstract mode: number | bigint;

  isFile(): boolean {
    return hasType(this, S_IFREG);
  }

  isDirectory(): boolean {
    return hasType(this, S_IFDIR);
  }

  isSymbolicLink(): boolean {
    return hasType(this, S_IFLNK);
  }

  isBlockDevice(): boolean {
    return hasType(this, S_IFBLK);
  }

  isCharacterDevice(): boolean {
    return hasType(this, S_IFCHR);
  }

  isFIFO(): boolean {
    return hasType(this, S_IFIFO);
  }

  isSocket(): boolean {
    return hasType(this, S_IFSOCK);
  }
}

// Libraries test `instanceof fs.Stats`, whose constructor is deprecated.
Object.setPrototypeOf(FileType.prototype, NodeStats.prototype);

function hasType(stats: FileType, type: number): boolean {
  return (Number(stats.mode) & S_IFMT) === type;
}

export class Stats extends FileType {
  dev = 0;
  mode = 0;
  nlink = 0;
  uid = 0;
  gid = 0;
  rdev = 0;
  blksize = 0;
  ino = 0;
  size = 0;
  blocks = 0;
  atimeMs = 0;
  mtimeMs = 0;
  ctimeMs = 0;
  birthtimeMs = 0;
  atime: Date;
  mtime: Date;
  ctime: Date;
  birthtime: Date;

  /** Without a status, all zeros: what `watchFile` reports for a missing file. */
  constructor(status?: Status) {
    super();
    if (status !== undefined) {
      const { inode } = status;
      const isDirectory = inode.kind === Kind.directory;
      this.dev = MAGIC;
      this.mode = TYPE_BITS[inode.kind] | inode.mode;
      this.nlink = isDirectory && inode.nlink > 0 ? 2 + inode.subdirectories : inode.nlink;
      this.uid = inode.uid;
      this.gid = inode.gid;
      this.blksize = BLOCK_BYTES;
      this.ino = status.ino;
      this.size = isDirectory ? BLOCK_BYTES : inode.size;
      this.blocks = inode.blocks * (BLOCK_BYTES / SECTOR_BYTES);
      this.atimeMs = inode.atimeMs;
      this.mtimeMs = inode.mtimeMs;
      this.ctimeMs = inode.ctimeMs;
      this.birthtimeMs = inode.birthtimeMs;
    }
    this.atime = new Date(Math.round(this.atimeMs));
    this.mtime = new Date(Math.round(this.mtimeMs));
    this.ctime = new Date(Math.round(this.ctimeMs));
    this.birthtime = new Date(Math.round(this.birthtimeMs));
  }
}

export class BigIntStats extends FileType {
  mode = 0n;

  constructor(stats: Stats) {
    super();
    const define = (name: string, value: unknown) =>
      Object.defineProperty(this, name, { value, enumerable: true, writable: true, configurable: true });
    for (const [name, value] of Object.entries(stats)) {
      if (typeof value !== 'number') define(name, value);
      else {
        const whole = Math.floor(value);
        define(name, BigInt(whole));
        // A double holds today's milliseconds to about a quarter of a microsecond: finer digits would be noise.
        if (name.endsWith('Ms')) {
          define(
            `${name.slice(0, -2)}Ns`,
            (BigInt(whole) * 1000n + BigInt(Math.round((value - whole) * 1000))) * 1000n,
          );
        }
      }
    }
  }
}

function wantsBigInt(options: unknown): boolean {
  return (options as { bigint?: unknown } | null | undefined)?.bigint === true;
}

/** Programs compare it with `new fs.Stats(0, …)`, so it has that very class. `fs.Stats` itself warns when called. */
function zeroedStats(): NodeStats {
  return Reflect.construct(NodeStats.prototype.constructor, Array(STATS_FIELDS).fill(0));
}

export function statsOf(status: Status | undefined, options: unknown): NodeStats | Stats | BigIntStats {
  if (status === undefined && !wantsBigInt(options)) return zeroedStats();
  const stats = new Stats(status);
  return wantsBigInt(options) ? new BigIntStats(stats) : stats;
}

/** Inodes are made on demand, so their counts are estimates: one a block. */
export function statFsOf(space: Space, options: unknown): object {
  const blocks = Math.floor(space.totalBytes / BLOCK_BYTES);
  const free = Math.floor(space.freeBytes / BLOCK_BYTES);
  const fields = {
    type: MAGIC,
    bsize: BLOCK_BYTES,
    frsize: BLOCK_BYTES,
    blocks,
    bfree: free,
    bavail: free,
    files: space.totalFiles ?? blocks,
    ffree: space.freeFiles ?? free,
  };
  if (!wantsBigInt(options)) return fields;
  return Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, BigInt(value)]));
}
