/**
 * The text of `bladefs.names`: a line for each time that a directory got a name directly under the root. A line is a
 * checksum in hexadecimal, a space, and the JSON of `[name, partition, inode, version, birth time]`. The checksum is of
 * the store's id and that JSON. Each line has its newline in front, so a torn one does not spoil the next.
 */
import type { ByteString } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';

export const TOP_NAMES_FILE = 'bladefs.names';

export interface TopName {
  name: ByteString;
  partition: number;
  ino: number;
  /** The directory's own, while it had the name. */
  version: number;
  birthtimeMs: number;
}

const checksumOf = (storeId: string, json: string): string => checksum(Buffer.from(storeId + json)).toString(16);

export function encodeTopName(storeId: string, { name, partition, ino, version, birthtimeMs }: TopName): string {
  const json = JSON.stringify([name, partition, ino, version, birthtimeMs]);
  return `\n${checksumOf(storeId, json)} ${json}`;
}

/** The sound lines, in order. */
export function decodeTopNames(storeId: string, text: string): TopName[] {
  return text.split('\n').flatMap((line) => {
    const json = line.slice(line.indexOf(' ') + 1);
    if (!line.startsWith(`${checksumOf(storeId, json)} [`)) return [];
    const [name, partition, ino, version, birthtimeMs] = JSON.parse(json);
    return { name, partition, ino, version, birthtimeMs };
  });
}
