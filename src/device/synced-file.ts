/** Writes a small file of the host and syncs it. Node's `flush: true` is refused under the permission model. */
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { syncFile } from '../base/platform/index.js';

export function writeSyncedFile(path: string, text: string, mode = 0o666): void {
  const fd = openSync(path, 'w', mode);
  try {
    writeFileSync(fd, text);
    syncFile(fd);
  } finally {
    closeSync(fd);
  }
}
