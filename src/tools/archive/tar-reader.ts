/** Reads a tar, plain or gzipped, as tree entries. */
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { extract, type Header } from 'tar-stream';
import { roundUp, toByteString } from '../../base/bytes.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { type Tally, type TreeEntry, WHOLE_FILE_BYTES } from './entries.js';

const TAR_BLOCK_BYTES = 512;
const GZIP_MAGIC = '1f8b';
const OTHER_FORMATS: Array<[magic: RegExp, advice: string]> = [
  [/^fd377a585a00/, 'is compressed with xz: pipe it through "xz -dc" and give - as the source'],
  [/^28b52ffd/, 'is compressed with zstd: pipe it through "zstd -dc" and give - as the source'],
  [/^425a683.314159265359/, 'is compressed with bzip2: pipe it through "bzip2 -dc" and give - as the source'],
  [/^504b0304/, 'is a zip file: unpack it and import the folder'],
];

type Pax = Record<string, string | undefined>;

/** The archive's bytes, gunzipped where its first bytes ask for it. */
async function* unpacked(input: AsyncIterable<Buffer>, name: string): AsyncGenerator<Buffer> {
  const chunks = input[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < TAR_BLOCK_BYTES) {
    const next = await chunks.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* whole() {
    yield head;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  if (head.length === 0) throw coded('EBADMSG', `${name} is empty`);
  const magic = head.toString('hex', 0, 10);
  for (const [pattern, advice] of OTHER_FORMATS) if (pattern.test(magic)) throw coded('EBADMSG', `${name} ${advice}`);
  if (!magic.startsWith(GZIP_MAGIC)) return yield* whole();
  const gunzip = createGunzip({ chunkSize: WHOLE_FILE_BYTES });
  pipeline(whole(), gunzip).catch(() => {});
  yield* gunzip;
}

function attributesOf(header: Header) {
  const pax = (header.pax ?? {}) as Pax;
  const number = (text: string | undefined, otherwise: number) =>
    text && Number.isFinite(Number(text)) ? Number(text) : otherwise || 0;
  return {
    // Names in pax records arrive decoded from UTF-8; all others arrive as bytes.
    path: pax.path ? toByteString(pax.path) : header.name,
    target: pax.linkpath ? toByteString(pax.linkpath) : (header.linkname ?? ''),
    mode: header.mode & 0o7777,
    uid: number(pax.uid, header.uid),
    gid: number(pax.gid, header.gid),
    mtimeMs: Math.round(number(pax.mtime, header.mtime.getTime() / 1000) * 1e6) / 1000,
  };
}

/** Why an entry cannot be taken as it stands. Storing it anyway would give wrong bytes or a wrong name. */
function obstacle(header: Header): string | undefined {
  const pax = (header.pax ?? {}) as Pax;
  if (!header.type || Object.keys(pax).some((key) => key.startsWith('GNU.sparse.'))) {
    return 'sparse and incremental entries are not read: make the archive without --sparse or --incremental';
  }
  // tar-stream has put U+FFFD for the bytes that were not UTF-8, so two such names could become one.
  if (`${pax.path}${pax.linkpath}`.includes('\ufffd')) {
    return 'its name is not UTF-8: make the archive with --format=gnu';
  }
  return undefined;
}

/** `name` stands for the archive in messages. A damaged or truncated archive throws EBADMSG. */
export async function* readTar(input: AsyncIterable<Buffer>, name: string, tally: Tally): AsyncGenerator<TreeEntry> {
  const parser = extract({ filenameEncoding: 'latin1', allowUnknownFormat: true } as object);
  let bytesRead = 0;
  let entriesEnd = 0;

  function damage(error: unknown): unknown {
    const code = codeOf(error);
    if (code && !code.startsWith('Z_')) return error;
    if (entriesEnd === 0 && !code) return coded('EBADMSG', `${name} is not a tar archive`, error);
    const cause = /^unexpected end/i.test(messageOf(error)) ? 'is cut short' : `is damaged (${messageOf(error)})`;
    return coded('EBADMSG', `${name} ${cause.replace(/\. Maybe.*\?/, '')}`, error);
  }

  async function* counted() {
    for await (const chunk of unpacked(input, name)) {
      bytesRead += chunk.length;
      yield chunk;
    }
  }

  /** Leaving this early does not end the parser, as leaving the entry's own iterator would. */
  async function* remainder(chunks: AsyncIterator<Buffer>): AsyncGenerator<Buffer> {
    try {
      for (let next = await chunks.next(); !next.done; next = await chunks.next()) yield next.value;
    } catch (error) {
      throw damage(error);
    }
  }

  const source = Readable.from(counted(), { objectMode: false });
  source.on('error', (error) => parser.destroy(error)).pipe(parser as unknown as NodeJS.WritableStream);
  try {
    for await (const body of parser) {
      const { header } = body;
      const attributes = attributesOf(header);
      const chunks = (body as AsyncIterable<Buffer>)[Symbol.asyncIterator]();
      const isDirectory = header.type === 'directory' || (header.type === 'file' && attributes.path.endsWith('/'));
      const size = header.type === 'directory' ? 0 : header.size;
      entriesEnd = body.offset + TAR_BLOCK_BYTES + roundUp(size, TAR_BLOCK_BYTES);
      const refusal = obstacle(header);
      if (refusal) {
        tally.fail(attributes.path, coded('ENOTSUP', refusal));
      } else if (isDirectory) {
        yield { ...attributes, kind: 'directory' };
      } else if (header.type === 'symlink' || header.type === 'link') {
        yield { ...attributes, kind: header.type };
      } else if (header.type !== 'file' && header.type !== 'contiguous-file') {
        tally.skip(attributes.path, 'it is a device or pipe');
      } else if (size > WHOLE_FILE_BYTES) {
        yield { ...attributes, kind: 'file', size, read: async () => remainder(chunks) };
      } else {
        const pieces: Buffer[] = [];
        for await (const piece of remainder(chunks)) pieces.push(piece);
        const content = Buffer.concat(pieces);
        yield { ...attributes, kind: 'file', size, read: async () => content };
      }
      if (header.type !== 'directory') for await (const _unread of remainder(chunks));
    }
  } catch (error) {
    throw damage(error);
  } finally {
    source.destroy();
  }
  if (bytesRead <= entriesEnd) throw coded('EBADMSG', `${name} is cut short: its end mark is missing`);
}
