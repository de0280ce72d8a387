/** A file beside a device that is never synced: what is written to it survives the process, and no more. */
import { closeSync, constants, openSync, readSync, rmSync, writeSync } from 'node:fs';
import { coded, codeOf, messageOf } from '../base/errors.js';

/** The partition's side. */
export interface SideFile {
  /** Fills `target` from an offset on, as far as the file goes. False if there is none. */
  read(target: Uint8Array, positionBytes: number): boolean;
  /** Makes it anew, with this at its start. False if the host does not allow it. */
  create(header: Uint8Array): boolean;
  /** Never throws. */
  remove(): void;
}

/** A caller's side. */
export interface SideWriter {
  /** False if not all of it was written. */
  write(source: Uint8Array, from: number, length: number, positionBytes: number): boolean;
  close(): void;
}

const { O_RDONLY, O_RDWR, O_NONBLOCK } = constants;

function readFrom(path: string, target: Uint8Array, positionBytes: number): void {
  // Without O_NONBLOCK, a FIFO of that name would hang the thread.
  const fd = openSync(path, O_RDONLY | O_NONBLOCK);
  try {
    for (let done = 0, count = 1; count > 0 && done < target.length; done += count)
      count = readSync(fd, target, done, target.length - done, positionBytes + done);
  } finally {
    closeSync(fd);
  }
}

/** A file that starts with neither `magic` nor zeros is somebody else's, and is left alone. */
export function sideFileAt(path: string, magic: string): SideFile {
  const isOurs = (): boolean => {
    const start = Buffer.alloc(magic.length);
    try {
      readFrom(path, start, 0);
    } catch (error) {
      if (['ENOENT', 'EISDIR', 'ESPIPE', 'ENAMETOOLONG'].includes(codeOf(error) ?? '')) return false;
      throw coded(codeOf(error) ?? 'EIO', `cannot read ${path}: ${messageOf(error)}`, error);
    }
    return start.toString('latin1') === magic || start.every((byte) => byte === 0);
  };
  return {
    read(target: Uint8Array, positionBytes: number): boolean {
      if (!isOurs()) return false;
      readFrom(path, target, positionBytes);
      return true;
    },
    create(header: Uint8Array): boolean {
      this.remove();
      let fd: number | undefined;
      try {
        fd = openSync(path, 'wx', 0o600);
        return writeSync(fd, header) === header.length;
      } catch {
        return false;
      } finally {
        if (fd !== undefined) closeSync(fd);
      }
    },
    remove(): void {
      try {
        if (isOurs()) rmSync(path);
      } catch {
        // What it holds is out of date, and is known to be.
      }
    },
  };
}

/** Undefined unless the file at the path starts with `header`: its folder may have been moved, or it made anew. */
export function openSideWriter(path: string, header: Buffer): SideWriter | undefined {
  const found = Buffer.alloc(header.length);
  let fd = -1;
  try {
    fd = openSync(path, O_RDWR | O_NONBLOCK);
    readSync(fd, found, 0, found.length, 0);
  } catch {
    // `found` then differs.
  }
  const writer: SideWriter = {
    write(source: Uint8Array, from: number, length: number, positionBytes: number): boolean {
      try {
        return writeSync(fd, source, from, length, positionBytes) === length;
      } catch {
        return false;
      }
    },
    close(): void {
      if (fd >= 0) closeSync(fd);
      fd = -1;
    },
  };
  if (found.equals(header)) return writer;
  writer.close();
  return undefined;
}
