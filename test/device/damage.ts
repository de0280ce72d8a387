/** Damage to a store's real files. */
import { createHash } from 'node:crypto';
import { closeSync, openSync, readdirSync, readFileSync, statSync, writeSync } from 'node:fs';
import { join } from 'node:path';

export function overwrite(file, position, bytes) {
  const descriptor = openSync(file, 'r+');
  writeSync(descriptor, bytes, 0, bytes.length, position);
  closeSync(descriptor);
}

/** Flips a bit wherever the file holds `needle`, and gives how many places that was. */
export function flipWhere(file, needle) {
  const content = readFileSync(file);
  let count = 0;
  for (let at = content.indexOf(needle); at >= 0; at = content.indexOf(needle, at + 1), count++) {
    overwrite(file, at, Buffer.of(content[at] ^ 1));
  }
  if (count === 0) throw new Error(`${file} does not hold the bytes to damage`);
  return count;
}

/** Changes if anything in the folder is written, even with the same bytes. */
export function fingerprintOf(folder) {
  const times = (path) => statSync(path, { bigint: true }).mtimeNs;
  const files = readdirSync(folder).map((name) => join(folder, name));
  const hash = (path) => createHash('sha1').update(readFileSync(path)).digest('hex');
  return [times(folder), ...files.map((path) => `${path} ${times(path)} ${hash(path)}`)];
}
