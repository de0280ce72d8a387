/**
 * Writes tree entries below a directory, on the host or in a store, many at once.
 *
 * Nothing leaves the target: no path has a `..`, every parent is checked to be a real directory, a directory is never
 * replaced, and a name that exists is replaced by a rename, never written through.
 */
import { randomBytes } from 'node:crypto';
import { type ByteString, fromByteString, toByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import { SET_GID, SET_UID } from '../../protocol/nodes.js';
import {
  asPathArgument,
  type Content,
  confinedPath,
  type FileEntry,
  type FileSystem,
  type Piece,
  pathBelow,
  type Tally,
  type TreeEntry,
  WHOLE_FILE_BYTES,
} from './entries.js';
import { InFlight } from './in-flight.js';

const ENTRIES_IN_FLIGHT = 64;
const WRITES_IN_FLIGHT = 8;
const SET_ID_BITS = SET_UID | SET_GID;
const ZEROS = Buffer.alloc(WHOLE_FILE_BYTES);

type Path = string | Buffer;

export interface WriteOptions {
  /** Keeps owners. Without it the set-user and set-group bits are dropped too, as they would name someone else. */
  owners?: boolean;
}

function parentOf(path: ByteString): ByteString {
  return path.slice(0, Math.max(0, path.lastIndexOf('/')));
}

/** `utimes` takes a negative number for "now", and a Date holds no fraction of a millisecond. */
function timeArgument(ms: number): number | Date {
  return ms < 0 || Number.isInteger(ms) ? new Date(ms) : ms / 1000;
}

export function temporaryBeside(path: Path): Path {
  const folder = Buffer.from(path)
    .toString('latin1')
    .replace(/[^/]*$/, '');
  return asPathArgument(`${folder}.bladefs-${randomBytes(8).toString('hex')}`);
}

function inPieces(content: Content): Buffer | AsyncIterable<Piece> {
  async function* placed(chunks: AsyncIterable<Buffer>): AsyncGenerator<Piece> {
    let position = 0;
    for await (const bytes of chunks) {
      yield { position, bytes };
      position += bytes.length;
    }
  }
  return Buffer.isBuffer(content) ? content : placed(content);
}

class FolderWriter {
  readonly #fs: FileSystem;
  readonly #root: ByteString;
  readonly #tally: Tally;
  readonly #owners: boolean;
  readonly #tasks = new InFlight(ENTRIES_IN_FLIGHT);
  /** Paths known to be real directories, or about to be. */
  readonly #directories = new Map<ByteString, Promise<void>>();
  /** Modes and times of directories wait for the end: filling one changes its time, and its mode may forbid it. */
  readonly #unfinished = new Map<ByteString, TreeEntry>();

  constructor(fs: FileSystem, root: string, tally: Tally, options: WriteOptions) {
    this.#fs = fs;
    this.#root = toByteString(root);
    this.#tally = tally;
    this.#owners = options.owners ?? false;
  }

  async write(entries: AsyncIterable<TreeEntry>): Promise<void> {
    try {
      for await (const entry of entries) {
        try {
          this.#start(entry, confinedPath(entry.path));
        } catch (error) {
          this.#tally.fail(entry.path, error);
        }
        await (entry.kind === 'file' && entry.size > WHOLE_FILE_BYTES ? this.#tasks.drain() : this.#tasks.room());
      }
    } finally {
      await this.#tasks.drain();
    }
    // Children first: a parent's mode may shut the way to them.
    for (const [path, entry] of [...this.#unfinished].sort(([a], [b]) => b.length - a.length)) {
      if (!(entry.mode & 0o100)) await this.#tasks.drain();
      this.#run(entry, [], () => this.#setAttributes(this.#at(path), entry));
      await this.#tasks.room();
    }
    await this.#tasks.drain();
  }

  #at(path: ByteString): Path {
    return pathBelow(this.#root, path);
  }

  #run(entry: TreeEntry, paths: ByteString[], task: () => Promise<void>): void {
    this.#tasks.start(paths, () => task().catch((error) => this.#tally.fail(entry.path, error)));
  }

  /** Synchronous, so that what an entry waits for is exactly what came before it. */
  #start(entry: TreeEntry, path: ByteString): void {
    if (entry.kind === 'directory') {
      const made = this.#directory(path, entry.mode);
      this.#run(entry, [path], async () => {
        await made;
        this.#unfinished.set(path, entry);
        this.#tally.add('directories');
      });
      return;
    }
    const linked = entry.kind === 'link' ? confinedPath(entry.target) : path;
    const ready = Promise.all([path, linked].map((each) => each !== '' && this.#directory(parentOf(each))));
    const asDirectory = this.#directories.get(path);
    ready.catch(() => {});
    this.#run(entry, [path, linked], async () => {
      await ready;
      await asDirectory?.catch(() => {});
      if (entry.kind === 'file') return this.#writeFile(path, entry);
      if (entry.kind === 'link') await this.#link(path, linked);
      else await this.#place(path, entry, (at) => this.#fs.symlink(asPathArgument(entry.target), at));
      this.#tally.add('links');
    });
  }

  #directory(path: ByteString, mode = 0o777): Promise<void> {
    const known = this.#directories.get(path);
    if (known) return known;
    const made = Promise.all([path !== '' && this.#directory(parentOf(path)), this.#tasks.settled(path)]).then(() =>
      this.#makeDirectory(path, mode),
    );
    made.catch(() => {});
    this.#directories.set(path, made);
    return made;
  }

  async #makeDirectory(path: ByteString, mode: number): Promise<void> {
    try {
      await this.#fs.mkdir(this.#at(path), (mode & 0o777) | 0o700);
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
      const found = await this.#fs.lstat(this.#at(path));
      if (found.isDirectory()) return;
      const kind = found.isSymbolicLink() ? 'a symbolic link, which is not followed' : 'not a directory';
      throw coded('ENOTDIR', `"${fromByteString(path || this.#root)}" is ${kind}`);
    }
  }

  async #writeFile(path: ByteString, entry: FileEntry): Promise<void> {
    const content = entry.pieces?.() ?? inPieces(await entry.read());
    await this.#place(path, entry, (at) => this.#createFile(at, content, entry));
    this.#tally.add('files');
  }

  async #createFile(at: Path, content: Buffer | AsyncIterable<Piece>, entry: FileEntry): Promise<void> {
    const mode = entry.mode & 0o777;
    if (Buffer.isBuffer(content)) {
      await this.#fs.writeFile(at, content, { flag: 'wx', mode });
      return this.#tally.add('bytes', content.length);
    }
    const file = await this.#fs.open(at, 'wx', mode);
    const writes = new InFlight(WRITES_IN_FLIGHT);
    let size = 0;
    try {
      for await (const { position, bytes: chunk } of content) {
        if (position > size) this.#tally.add('bytes', position - size);
        size = position + chunk.length;
        writes.start([], async () => {
          let done = chunk.equals(ZEROS.subarray(0, chunk.length)) ? chunk.length : 0;
          while (done < chunk.length) {
            done += (await file.write(chunk, done, chunk.length - done, position + done)).bytesWritten;
          }
          this.#tally.add('bytes', chunk.length);
        });
        await writes.room();
      }
      await writes.drain();
      // Runs of zeros were left as holes, and the last may be one.
      const end = entry.pieces === undefined ? size : entry.size;
      await file.truncate(end);
      this.#tally.add('bytes', end - size);
    } finally {
      await writes.drain().finally(() => file.close());
    }
  }

  async #link(path: ByteString, linked: ByteString): Promise<void> {
    const identity = (each: ByteString) => this.#fs.lstat(this.#at(each), { bigint: true });
    const [target, present] = await Promise.all([identity(linked), identity(path).catch(() => undefined)]);
    // A rename between two names of one file does nothing, and would leave the temporary name behind.
    if (present?.ino !== target.ino) await this.#place(path, undefined, (at) => this.#fs.link(this.#at(linked), at));
  }

  /** Creates a name, or replaces it whole. A failure leaves neither half a file nor less than was there. */
  async #place(path: ByteString, entry: TreeEntry | undefined, create: (at: Path) => Promise<void>): Promise<void> {
    const final = this.#at(path);
    const present = await this.#fs.lstat(final).catch((error) => {
      if (codeOf(error) !== 'ENOENT') throw error;
    });
    if (present?.isDirectory()) throw coded('EISDIR', 'a directory has that name');
    if (present && !present.isFile() && !present.isSymbolicLink()) {
      throw coded('EEXIST', 'a device, pipe or socket has that name');
    }
    const at = present ? temporaryBeside(final) : final;
    try {
      await create(at);
      if (entry) await this.#setAttributes(at, entry);
      if (present) await this.#fs.rename(at, final);
    } catch (error) {
      // After EEXIST the name is somebody else's, made since the look above.
      if (codeOf(error) !== 'EEXIST') await this.#fs.unlink(at).catch(() => {});
      throw error;
    }
  }

  async #setAttributes(at: Path, { kind, mode, uid, gid, mtimeMs }: TreeEntry): Promise<void> {
    // A change of owner clears the set-user bit, so it goes first.
    if (this.#owners) await this.#fs.lchown(at, uid, gid);
    await Promise.all([
      kind !== 'symlink' && this.#fs.chmod(at, this.#owners ? mode : mode & ~SET_ID_BITS),
      this.#fs.lutimes(at, new Date(), timeArgument(mtimeMs)),
    ]);
  }
}

/** The entry whose path is `''` becomes `root` itself. The parent of `root` must exist. */
export function writeFolder(
  fs: FileSystem,
  root: string,
  entries: AsyncIterable<TreeEntry>,
  tally: Tally,
  options: WriteOptions = {},
): Promise<void> {
  return new FolderWriter(fs, root, tally, options).write(entries);
}
