/** The entries of a tree on their way from a folder or a tar into a directory or a bucket. */
import type * as nodeFs from 'node:fs/promises';
import { type ByteString, fromByteString } from '../../base/bytes.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';

/** Files up to this size are read whole, many at once. Larger ones are streamed, one at a time. */
export const WHOLE_FILE_BYTES = 512 * 1024;

/** The host's `node:fs/promises` or a store's `fs.promises`: one code path copies in either direction. */
export type FileSystem = Pick<
  typeof nodeFs,
  | 'chmod'
  | 'lchown'
  | 'link'
  | 'lstat'
  | 'lutimes'
  | 'mkdir'
  | 'open'
  | 'readdir'
  | 'readFile'
  | 'readlink'
  | 'realpath'
  | 'rename'
  | 'stat'
  | 'symlink'
  | 'unlink'
  | 'writeFile'
>;

export type Content = Buffer | AsyncIterable<Buffer>;

interface Attributes {
  /** Relative to the tree's root, which is `''`. Bytes, since a name need not be UTF-8. */
  path: ByteString;
  mode: number;
  uid: number;
  gid: number;
  mtimeMs: number;
}

export interface Piece {
  position: number;
  bytes: Buffer;
}

/** A file above `WHOLE_FILE_BYTES` must be read before the next entry is asked for. */
export type FileEntry = Attributes & {
  kind: 'file';
  size: number;
  read(): Promise<Content>;
  /** In place of `read`, where the source knows its holes: the data alone, in order. */
  pieces?(): AsyncIterable<Piece>;
};

export type TreeEntry =
  | FileEntry
  | (Attributes & { kind: 'directory' })
  | (Attributes & { kind: 'symlink'; target: ByteString })
  /** Another name for the earlier entry whose path is `target`. */
  | (Attributes & { kind: 'link'; target: ByteString });

export interface Problem {
  path: string;
  message: string;
  /** False where leaving the entry out is the expected thing, as for a socket. */
  failed: boolean;
}

export interface TransferTotals {
  files: number;
  directories: number;
  links: number;
  bytes: number;
  skipped: number;
  failed: number;
}

export interface TransferListeners {
  onProgress?: (totals: TransferTotals) => void;
  onProblem?: (problem: Problem) => void;
}

/** Errors that concern one entry. Any other, such as a full disk, would fail the rest too, and ends the transfer. */
const ENTRY_ERRORS = new Set([
  'EACCES',
  'EEXIST',
  'EFBIG',
  'EINVAL',
  'EISDIR',
  'ELOOP',
  'EMLINK',
  'ENAMETOOLONG',
  'ENOENT',
  'ENOTDIR',
  'ENOTSUP',
  'EPERM',
]);

/** The error that ends a transfer, naming the damaged file where that is the cause. */
export function endedAt(path: ByteString, error: unknown): unknown {
  if (codeOf(error) !== 'ECORRUPT' || path === '') return error;
  return coded('ECORRUPT', `${fromByteString(path)}: ${messageOf(error)}`, error);
}

/** Counts what a transfer has done and left out. */
export class Tally {
  readonly totals: TransferTotals = { files: 0, directories: 0, links: 0, bytes: 0, skipped: 0, failed: 0 };
  readonly #listeners: TransferListeners;

  constructor(listeners: TransferListeners = {}) {
    this.#listeners = listeners;
  }

  add(counter: 'files' | 'directories' | 'links' | 'bytes', amount = 1): void {
    this.totals[counter] += amount;
    this.#listeners.onProgress?.(this.totals);
  }

  skip(path: ByteString, message: string): void {
    this.totals.skipped++;
    this.#listeners.onProblem?.({ path: fromByteString(path) || '.', message, failed: false });
  }

  /** Records an entry's failure, or throws the error on if it is not the entry's own. */
  fail(path: ByteString, error: unknown): void {
    if (!ENTRY_ERRORS.has(codeOf(error) ?? '')) throw endedAt(path, error);
    this.totals.failed++;
    this.#listeners.onProblem?.({ path: fromByteString(path) || '.', message: messageOf(error), failed: true });
  }
}

/** Drops leading slashes and `.` parts, as tar does. A path with `..` is refused: it could leave the target. */
export function confinedPath(path: ByteString): ByteString {
  const names = path.split('/').filter((name) => name !== '' && name !== '.');
  if (names.includes('..')) throw coded('EINVAL', `"${fromByteString(path)}" has a ".." part`);
  return names.join('/');
}

/** `root/path` as a file system takes it. */
export function pathBelow(root: ByteString, path: ByteString): string | Buffer {
  return asPathArgument(path === '' ? root : `${root.replace(/\/+$/, '')}/${path}`);
}

export function asPathArgument(path: ByteString): string | Buffer {
  return /[\x80-\xff]/.test(path) ? Buffer.from(path, 'latin1') : path;
}
