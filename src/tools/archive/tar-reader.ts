/** Reads a tar, plain or gzipped, as tree entries. */
import { type ByteString, roundUp } from '../../base/bytes.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { ByteReader } from './byte-reader.js';
import { type FileEntry, type Piece, type Tally, type TreeEntry, WHOLE_FILE_BYTES } from './entries.js';
import { gunzipped, isGzip } from './gunzip.js';
import {
  decodeHeader,
  decodePax,
  type PaxRecords,
  TAR_BLOCK_BYTES,
  type TarHeader,
  textAt,
  withPax,
} from './tar-header.js';
import { checkMap, oldGnuMap, paxMap, type SparseMap } from './tar-sparse.js';

const pipeThrough = (format: string, program = format) =>
  `is compressed with ${format}: pipe it through "${program} -dc" and give - as the source`;
const OTHER_FORMATS: Array<[magic: RegExp, advice: string]> = [
  [/^fd377a585a00/, pipeThrough('xz')],
  [/^28b52ffd/, pipeThrough('zstd')],
  [/^425a683.314159265359/, pipeThrough('bzip2')],
  [/^4c5a495001/, pipeThrough('lzip')],
  [/^04224d18/, pipeThrough('lz4')],
  [/^894c5a4f/, pipeThrough('lzop')],
  [/^5d0000/, pipeThrough('lzma', 'xz')],
  [/^1f9d/, pipeThrough('compress', 'gzip')],
  [/^504b0304/, 'is a zip file: unpack it and import the folder'],
];

/** Extended records and long names are held whole. */
const MAX_EXTENSION_BYTES = 64 * 1024 * 1024;
const MAX_OWNER = 2 ** 32 - 1;
const MAX_SECONDS = 8.64e12;
const SHOWN_NAME_BYTES = 128;
const ZERO_BLOCK = Buffer.alloc(TAR_BLOCK_BYTES);

/** Type flags. Any other is a file's, as POSIX says. */
const Type = { link: '1', symlink: '2', directory: '5', dumpedDirectory: 'D', continued: 'M', sparse: 'S' } as const;
const Extension = { pax: 'x', solarisPax: 'X', global: 'g', longPath: 'L', longTarget: 'K' } as const;
const EXTENSIONS: string[] = Object.values(Extension);
const DEVICES = ['3', '4', '6'];
/** A volume's label, an old list of renames and a Solaris ACL. */
const NOT_ENTRIES = ['V', 'N', 'A'];

async function* withZeros(pieces: AsyncIterable<Piece>, size: number): AsyncGenerator<Buffer> {
  let at = 0;
  function* zerosUpTo(end: number): Generator<Buffer> {
    for (; at < end; at = Math.min(end, at + WHOLE_FILE_BYTES))
      yield Buffer.alloc(Math.min(end - at, WHOLE_FILE_BYTES));
  }
  for await (const { position, bytes } of pieces) {
    yield* zerosUpTo(position);
    yield bytes;
    at += bytes.length;
  }
  yield* zerosUpTo(size);
}

class TarReader {
  readonly #input: ByteReader;
  readonly #name: string;
  readonly #tally: Tally;
  readonly #global = new Map<string, ByteString>();
  /** What the headers since the last entry say of the next. */
  #records: PaxRecords = [];
  /** Of the current entry's data. */
  #unread = 0;
  #started = false;

  constructor(input: ByteReader, name: string, tally: Tally) {
    this.#input = input;
    this.#name = name;
    this.#tally = tally;
  }

  async *entries(): AsyncGenerator<TreeEntry> {
    for (let next = await this.#nextHeader(); next !== undefined; next = await this.#nextHeader()) {
      const [plain, block] = next;
      if (EXTENSIONS.includes(plain.type)) {
        await this.#extend(plain);
        continue;
      }
      const records = this.#records.splice(0);
      const pax = new Map([...this.#global, ...records]);
      const header = withPax(plain.type === Type.link ? { ...plain, size: 0 } : plain, pax);
      const map = header.type === Type.sparse ? await oldGnuMap(block, () => this.#take(TAR_BLOCK_BYTES)) : undefined;
      const size = header.type === Type.directory ? 0 : this.#checkedSize(header);
      this.#unread = size;
      const isContinued = header.type === Type.continued || this.#global.delete('GNU.volume.filename');
      const entry = await this.#entry(
        header,
        isContinued,
        async () => map ?? paxMap(pax, records, () => this.#takeData(TAR_BLOCK_BYTES)),
      ).catch((error) => {
        const { path } = header;
        this.#tally.fail(path.length < MAX_PATH_BYTES ? path : `${path.slice(0, SHOWN_NAME_BYTES)}...`, error);
      });
      if (entry) yield entry;
      while (this.#unread > 0) await this.#someData(this.#unread);
      await this.#take(roundUp(size, TAR_BLOCK_BYTES) - size);
    }
    await this.#input.drain();
  }

  #refusal(cause: string): Error {
    return coded('EBADMSG', `${this.#name} ${this.#started ? cause : 'is not a tar archive'}`);
  }

  #checkedSize({ size }: TarHeader): number {
    if (!Number.isSafeInteger(size) || size < 0) throw this.#refusal('is damaged (an entry has no valid size)');
    return size;
  }

  async #take(count: number): Promise<Buffer> {
    const bytes = await this.#input.take(count);
    if (bytes.length < count) throw this.#refusal('is cut short');
    return bytes;
  }

  #takeData(most: number): Promise<Buffer> {
    const count = Math.min(most, this.#unread);
    this.#unread -= count;
    return this.#take(count);
  }

  async #someData(most: number): Promise<Buffer> {
    const bytes = await this.#input.some(Math.min(most, WHOLE_FILE_BYTES));
    if (bytes.length === 0) throw this.#refusal('is cut short');
    this.#unread -= bytes.length;
    return bytes;
  }

  /** Two blocks of zeros end an archive. Another archive after them is read too, and anything else is ignored. */
  async #nextHeader(): Promise<[TarHeader, Buffer] | undefined> {
    let zeroBlocks = 0;
    let block = await this.#input.take(TAR_BLOCK_BYTES);
    for (; block.equals(ZERO_BLOCK); zeroBlocks++) block = await this.#input.take(TAR_BLOCK_BYTES);
    if (zeroBlocks > 1) this.#global.clear();
    const header = decodeHeader(block);
    if (header !== undefined) {
      this.#started = true;
      return [header, block];
    }
    const isLast = block.equals(ZERO_BLOCK.subarray(0, block.length));
    // Disk images start with zeros too, so an archive without entries must hold nothing else.
    if (isLast ? zeroBlocks > 0 || (this.#started && block.length > 0) : zeroBlocks > 1 && this.#started) {
      if (this.#records.length === 0) return undefined;
      throw this.#refusal('is damaged (its last entry is missing)');
    }
    if (block.length === 0) throw this.#refusal('is cut short: its end mark is missing');
    throw this.#refusal(block.length < TAR_BLOCK_BYTES ? 'is cut short' : 'is damaged (a header fails its checksum)');
  }

  async #extend(header: TarHeader): Promise<void> {
    const size = this.#checkedSize(header);
    if (size > MAX_EXTENSION_BYTES) throw this.#refusal('has an extended header of more than 64 MiB');
    const bytes = (await this.#take(roundUp(size, TAR_BLOCK_BYTES))).subarray(0, size);
    if (header.type === Extension.longPath) this.#records.unshift(['path', textAt(bytes)]);
    else if (header.type === Extension.longTarget) this.#records.unshift(['linkpath', textAt(bytes)]);
    else {
      const records = decodePax(bytes);
      if (records === undefined) throw this.#refusal('is damaged (an extended header cannot be read)');
      if (header.type === Extension.global) for (const [key, value] of records) this.#global.set(key, value);
      else this.#records = this.#records.concat(records);
    }
  }

  /** Gives nothing for what is not to be imported, and throws for what would be imported wrong. */
  async #entry(
    header: TarHeader,
    isContinued: boolean,
    readMap: () => Promise<SparseMap | undefined>,
  ): Promise<TreeEntry | undefined> {
    const { type, path, target, mode, uid, gid, mtime } = header;
    if (NOT_ENTRIES.includes(type)) return undefined;
    if (isContinued) throw coded('ENOTSUP', 'it is the rest of a file from another volume');
    if (Math.max(path.length, target.length) >= MAX_PATH_BYTES)
      throw coded('ENAMETOOLONG', 'its name or its target is too long');
    if ((path + target).includes('\0')) throw coded('EINVAL', 'its name or its target has a zero byte');
    if (
      ![uid, gid].every((id) => Number.isInteger(id) && id >= -1 && id <= MAX_OWNER) ||
      !(Math.abs(mtime) <= MAX_SECONDS)
    ) {
      throw coded('EINVAL', 'its owner or its time is out of range');
    }
    if (DEVICES.includes(type)) return void this.#tally.skip(path, 'it is a device or pipe');
    const attributes = { path, mode, uid, gid, mtimeMs: Math.round(mtime * 1e6) / 1000 };
    if (type === Type.link) return { ...attributes, kind: 'link', target };
    if (type === Type.symlink) return { ...attributes, kind: 'symlink', target };
    if (type === Type.directory || type === Type.dumpedDirectory || path.endsWith('/')) {
      return { ...attributes, kind: 'directory' };
    }
    return { ...attributes, kind: 'file', ...(await this.#content(await readMap())) };
  }

  async #content(map: SparseMap | undefined): Promise<Pick<FileEntry, 'size' | 'read' | 'pieces'>> {
    const stored = this.#unread;
    if (map !== undefined) checkMap(map, stored);
    const { size, runs } = map ?? { size: stored, runs: [0, stored] };
    if (size > WHOLE_FILE_BYTES) {
      const pieces = () => piecesOf(runs, (most) => this.#someData(most));
      return { size, pieces, read: async () => withZeros(pieces(), size) };
    }
    const content = await this.#takeData(stored);
    if (map === undefined) return { size, read: async () => content };
    let taken = 0;
    const take = async (count: number) => {
      taken += count;
      return content.subarray(taken - count, taken);
    };
    const pieces = () => piecesOf(runs, take);
    return { size, pieces, read: async () => withZeros(pieces(), size) };
  }
}

async function* piecesOf(runs: number[], read: (most: number) => Promise<Buffer>): AsyncGenerator<Piece> {
  for (let at = 0; at < runs.length; at += 2) {
    const end = runs[at] + runs[at + 1];
    for (let position = runs[at]; position < end; ) {
      const bytes = await read(end - position);
      yield { position, bytes };
      position += bytes.length;
    }
  }
}

async function* unpacked(input: ByteReader, name: string): AsyncGenerator<Buffer> {
  try {
    yield* gunzipped(input);
  } catch (error) {
    if (!codeOf(error)?.startsWith('Z_')) throw error;
    const cause = codeOf(error) === 'Z_BUF_ERROR' ? 'is cut short' : `is damaged (${messageOf(error)})`;
    throw coded('EBADMSG', `${name} ${cause}`, error);
  }
}

/** `name` stands for the archive in messages. A damaged or truncated archive throws EBADMSG. */
export async function* readTar(input: AsyncIterable<Buffer>, name: string, tally: Tally): AsyncGenerator<TreeEntry> {
  const raw = new ByteReader(input);
  let tar = raw;
  try {
    const head = await raw.peek(TAR_BLOCK_BYTES);
    if (head.length === 0) throw coded('EBADMSG', `${name} is empty`);
    if (decodeHeader(head) === undefined) {
      const magic = head.toString('hex', 0, 10);
      for (const [pattern, advice] of OTHER_FORMATS)
        if (pattern.test(magic)) throw coded('EBADMSG', `${name} ${advice}`);
      if (await isGzip(raw)) tar = new ByteReader(unpacked(raw, name));
    }
    yield* new TarReader(tar, name, tally).entries();
  } finally {
    // Not awaited: a pipe that has stalled would hold up the report of whatever ended the import.
    for (const reader of new Set([tar, raw])) reader.close().catch(() => undefined);
  }
}
