/** Writes a tree of a store as a POSIX tar, reading its files in the order of the disk. */
import { isUtf8 } from 'node:buffer';
import { posix } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { type Header, pack } from 'tar-stream';
import type { WalkEntry } from '../../api/walk.js';
import { toByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import { endedAt, type Tally, WHOLE_FILE_BYTES } from './entries.js';

/** The largest owner that tar-stream puts in a plain header. */
const MAX_PLAIN_OWNER = 0o777777;
/** A bit outside the permissions, without which tar-stream takes mode 0 for "none given". */
const MODE_GIVEN = 0o100000;
const OUTPUT_BYTES = 256 * 1024;

export type ArchiveEntry = Omit<WalkEntry, 'allocatedBytes' | 'atimeMs'>;

type NewHeader = Partial<Header> & { name: string };

function headerOf(entry: ArchiveEntry, name: string): NewHeader {
  const { uid, gid, mtimeMs } = entry;
  const pax: Record<string, string | number> = {};
  if (mtimeMs % 1000 !== 0) pax.mtime = (mtimeMs / 1000).toFixed(6);
  if (uid > MAX_PLAIN_OWNER) pax.uid = uid;
  if (gid > MAX_PLAIN_OWNER) pax.gid = gid;
  return {
    name: entry.type === 'directory' ? `${name}/` : name,
    type: entry.type,
    linkname: entry.target,
    mode: entry.mode | MODE_GIVEN,
    uid,
    gid,
    mtime: new Date(mtimeMs),
    pax: Object.keys(pax).length > 0 ? pax : undefined,
  };
}

class TarWriter {
  readonly archive = pack({ highWaterMark: OUTPUT_BYTES });
  readonly #tally: Tally;
  readonly #firstNames = new Map<number, string>();

  constructor(tally: Tally) {
    this.#tally = tally;
  }

  /**
   * Directories and symbolic links go last, in name order. Files come in the disk's order, and tar sets a directory's
   * time and mode as soon as it has left it, so a directory given earlier would lose its time, and its mode could shut
   * files out.
   */
  async write(entries: AsyncIterable<ArchiveEntry>, base?: string): Promise<void> {
    const last: Array<{ order: string; header: NewHeader }> = [];
    for await (const entry of entries) {
      base ??= entry.type === 'directory' ? entry.path : posix.dirname(entry.path);
      const name = entry.path.slice(base.length).replace(/^\//, '');
      if (!isUtf8(entry.pathBytes) || entry.target?.includes('\ufffd')) {
        const advice = 'a name in a POSIX tar must be UTF-8: take this one out with "bladefs cp -r"';
        this.#tally.fail(toByteString(name), coded('ENOTSUP', advice));
      } else if (entry.type === 'file') await this.#file(entry, name);
      else last.push({ order: name.replaceAll('/', '\0'), header: headerOf(entry, name || '.') });
    }
    for (const { header } of last.sort((a, b) => (a.order < b.order ? -1 : 1))) {
      await this.#add(header, Buffer.alloc(0));
      this.#tally.add(header.type === 'directory' ? 'directories' : 'links');
    }
    this.archive.finalize();
  }

  async #file(entry: ArchiveEntry, name: string): Promise<void> {
    const header = headerOf(entry, name);
    const linkname = this.#firstNames.get(entry.ino);
    if (linkname !== undefined) {
      await this.#add({ ...header, type: 'link', linkname }, Buffer.alloc(0));
      return this.#tally.add('links');
    }
    if (entry.size > WHOLE_FILE_BYTES) {
      const body = this.archive.entry({ ...header, size: entry.size });
      await pipeline(this.#exactChunks(entry, name), body as unknown as NodeJS.WritableStream);
    } else {
      const content = await entry.read().catch((error) => {
        if (codeOf(error) !== 'ENOENT') throw endedAt(toByteString(name), error);
      });
      if (!content) return this.#tally.skip(toByteString(name), 'it was removed during the export');
      await this.#add(header, content);
      this.#tally.add('bytes', content.length);
    }
    if (entry.nlink > 1) this.#firstNames.set(entry.ino, name);
    this.#tally.add('files');
  }

  #add(header: NewHeader, content: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      this.archive.entry(header, content, (error) => (error ? reject(error) : resolve())).on('error', () => {});
    });
  }

  /** The header has promised a size, so what a file loses meanwhile is made up with zeros, as GNU tar does. */
  async *#exactChunks(entry: ArchiveEntry, name: string): AsyncGenerator<Buffer> {
    let missing = entry.size;
    try {
      for await (const chunk of entry.chunks()) {
        missing -= chunk.length;
        this.#tally.add('bytes', chunk.length);
        yield chunk;
      }
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw endedAt(toByteString(name), error);
    }
    if (missing > 0) {
      const message = `it changed or went during the export: its last ${missing} bytes are zeros in the archive`;
      this.#tally.fail(toByteString(name), coded('ENOENT', message));
    }
    for (; missing > 0; missing -= WHOLE_FILE_BYTES) yield Buffer.alloc(Math.min(missing, WHOLE_FILE_BYTES));
  }
}

/** The bytes of an archive of `entries`, a walk. Names are relative to `base`: by default, the walk's first directory. */
export async function* writeTar(
  entries: AsyncIterable<ArchiveEntry>,
  tally: Tally,
  base?: string,
): AsyncGenerator<Buffer> {
  const writer = new TarWriter(tally);
  const written = writer.write(entries, base).catch((error) => writer.archive.destroy(error));
  let pieces: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const piece of writer.archive as AsyncIterable<Buffer>) {
      pieces.push(piece);
      bytes += piece.length;
      if (bytes < OUTPUT_BYTES) continue;
      yield Buffer.concat(pieces);
      pieces = [];
      bytes = 0;
    }
    yield Buffer.concat(pieces);
  } finally {
    await written;
  }
}
