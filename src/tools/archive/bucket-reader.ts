/** Gives a bucket's keys as the files of an archive, each key as its path. */
import type { Bucket } from '../../api/bucket.js';
import { toByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { type Tally, WHOLE_FILE_BYTES } from './entries.js';
import type { ArchiveEntry } from './tar-writer.js';

const READS_AHEAD = 32;
/** A key that tar would unpack under another name, or outside its target. */
const NO_PATH = /(^|\/)\.{0,2}(\/|$)|\0/;

export async function* readBucket(bucket: Bucket, tally: Tally, prefix?: string): AsyncGenerator<ArchiveEntry> {
  const ahead: ArchiveEntry[] = [];
  const gone = () => coded('ENOENT', 'the key was removed or replaced');
  for await (const { key, size, version, mtimeMs } of bucket.list({ prefix })) {
    if (NO_PATH.test(key)) {
      const advice = 'the key is not a plain relative path: export the bucket as a directory to get it, escaped';
      tally.fail(toByteString(key), coded('EINVAL', advice));
      continue;
    }
    const value = size <= WHOLE_FILE_BYTES ? bucket.get(key) : undefined;
    value?.catch(() => {});
    ahead.push({
      ...{ path: key, pathBytes: Buffer.from(key), type: 'file', target: undefined },
      ...{ size, mtimeMs, mode: 0o644, uid: 0, gid: 0, ino: 0, nlink: 1 },
      read: async () => (await value) ?? Promise.reject(gone()),
      async *chunks() {
        let checked = false;
        for await (const chunk of bucket.createReadStream(key)) {
          // The stream now holds a version, which must be the one whose size was listed.
          checked ||= (await bucket.head(key))?.version === version;
          if (!checked) throw gone();
          yield chunk;
        }
      },
    });
    if (ahead.length > READS_AHEAD) yield ahead.shift()!;
  }
  yield* ahead;
}
