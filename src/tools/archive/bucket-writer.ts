/** Writes the files of a tree into a bucket, each under its path as the key, many at once. */
import { isUtf8 } from 'node:buffer';
import type { Bucket } from '../../api/bucket.js';
import type { ByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { type Content, confinedPath, type Tally, type TreeEntry, WHOLE_FILE_BYTES } from './entries.js';
import { InFlight } from './in-flight.js';

const PUTS_IN_FLIGHT = 64;

/** The puts are not synced one by one: sync the store afterwards. */
export async function writeBucket(
  bucket: Bucket,
  entries: AsyncIterable<TreeEntry>,
  tally: Tally,
  prefix = '',
): Promise<void> {
  const puts = new InFlight(PUTS_IN_FLIGHT);

  function keyOf(path: ByteString): string {
    const bytes = Buffer.from(confinedPath(path), 'latin1');
    if (!isUtf8(bytes)) throw coded('EINVAL', 'its name is not UTF-8, which a key must be');
    return prefix + bytes.toString();
  }

  async function* counted(chunks: AsyncIterable<Buffer>) {
    for await (const chunk of chunks) {
      yield chunk;
      tally.add('bytes', chunk.length);
    }
  }

  async function put(key: string, content: Content): Promise<void> {
    await bucket.put(key, Buffer.isBuffer(content) ? content : counted(content), {
      durability: 'written',
      stallTimeoutMs: Number.POSITIVE_INFINITY,
    });
    if (Buffer.isBuffer(content)) tally.add('bytes', content.length);
    tally.add('files');
  }

  /** Keys cannot share a value, so a hard link becomes a copy. */
  async function* valueAt(key: string) {
    yield* bucket.createReadStream(key);
  }

  function start(entry: TreeEntry): void {
    if (entry.kind === 'directory') return;
    if (entry.kind === 'symlink') {
      tally.skip(entry.path, 'a bucket holds no symbolic links');
      return;
    }
    const key = keyOf(entry.path);
    const from = entry.kind === 'link' ? keyOf(entry.target) : key;
    const task = async () => put(key, entry.kind === 'file' ? await entry.read() : valueAt(from));
    puts.start([key, from], () => task().catch((error) => tally.fail(entry.path, error)));
  }

  try {
    for await (const entry of entries) {
      try {
        start(entry);
      } catch (error) {
        tally.fail(entry.path, error);
      }
      await (entry.kind === 'file' && entry.size > WHOLE_FILE_BYTES ? puts.drain() : puts.room());
    }
  } finally {
    await puts.drain();
  }
}
