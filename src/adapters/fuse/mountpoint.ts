/** The host's side of a mount: checking the folder, finding it in the mount table, and detaching it. */
import { execFile } from 'node:child_process';
import { readdir, readFile, realpath } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { coded, codeOf, messageOf } from '../../base/errors.js';

export const SUBTYPE = 'bladefs';
/** The binding copies the path into a buffer of this size. */
const MAX_MOUNTPOINT_BYTES = 1023;

/** The type of the topmost file system mounted exactly there. Unlike `stat`, this never waits for that file system. */
async function mountedType(mountpoint: string): Promise<string | undefined> {
  const unescaped = (text: string) =>
    text.replace(/\\([0-7]{3})/g, (_, n) => String.fromCharCode(Number.parseInt(n, 8)));
  const rows = (await readFile('/proc/self/mounts', 'utf8')).split('\n').map((row) => row.split(' '));
  return rows.findLast(([, where]) => where !== undefined && unescaped(where) === mountpoint)?.[2];
}

export async function isMounted(mountpoint: string): Promise<boolean> {
  return (await mountedType(mountpoint)) === `fuse.${SUBTYPE}`;
}

/** Detaches at once, even while programs have files open. The binding's own way passes the path through a shell. */
export async function detach(mountpoint: string): Promise<void> {
  try {
    await promisify(execFile)('fusermount', ['-u', '-z', '--', mountpoint]);
  } catch (error) {
    if (await isMounted(mountpoint)) throw coded('EBUSY', `cannot unmount ${mountpoint}: ${messageOf(error).trim()}`);
  }
}

/** Gives the real path of a folder that can be mounted on, after clearing what a killed mount left there. */
export async function prepareMountpoint(folder: string): Promise<string> {
  const path = resolve(folder);
  let names: string[];
  try {
    names = await readdir(path).catch(async (error) => {
      const abandoned = join(await realpath(dirname(path)), basename(path));
      if (codeOf(error) !== 'ENOTCONN' || !(await isMounted(abandoned))) throw error;
      await detach(abandoned);
      return readdir(path);
    });
  } catch (error) {
    const code = codeOf(error) ?? 'EIO';
    const why = { ENOENT: 'there is no such folder', ENOTDIR: 'it is not a folder' }[code] ?? messageOf(error);
    throw coded(code, `cannot mount on ${folder}: ${why}`, error);
  }
  const mountpoint = await realpath(path);
  if (await mountedType(mountpoint)) throw coded('EBUSY', `cannot mount on ${folder}: something is mounted there`);
  if (names.length > 0) throw coded('ENOTEMPTY', `cannot mount on ${folder}: it is not empty`);
  if (Buffer.byteLength(mountpoint) > MAX_MOUNTPOINT_BYTES) {
    throw coded('ENAMETOOLONG', `cannot mount on a path of more than ${MAX_MOUNTPOINT_BYTES} bytes`);
  }
  return mountpoint;
}
