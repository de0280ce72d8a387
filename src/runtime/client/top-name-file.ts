/**
 * Reads and writes `bladefs.names`. Any client may append to it. It holds only hints, so nothing here ever throws: a
 * name that it lacks is unavailable while the root's partition is down, and no worse.
 */
import { appendFileSync, readFileSync, renameSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import type { ByteString } from '../../base/bytes.js';
import { syncFileAsync } from '../../base/platform/index.js';
import type { StoreConfig } from '../../base/settings.js';
import { setTimeout } from '../../base/timers.js';
import { writeSyncedFile } from '../../device/synced-file.js';
import { decodeTopNames, encodeTopName, TOP_NAMES_FILE, type TopName } from '../../format/top-names.js';

/** Names that are made one after another share a sync, and none waits for it. */
const SYNC_AFTER_MS = 100;
/** As private as the devices. */
const MODE = 0o600;

const awaitingSync = new Set<string>();
/** The file is read only while a root's partition is down, when it does not change. */
let lastRead: { stamp: string; byName: Map<ByteString, TopName[]> } | undefined;

const pathOf = ({ folder }: StoreConfig): string => join(folder!, TOP_NAMES_FILE);

function syncSoon(path: string): void {
  if (awaitingSync.has(path)) return;
  awaitingSync.add(path);
  const sync = async (): Promise<void> => {
    awaitingSync.delete(path);
    const file = await open(path, 'r+');
    await syncFileAsync(file).finally(() => file.close());
  };
  setTimeout(() => sync().catch(() => undefined), SYNC_AFTER_MS).unref();
}

/** Undefined if there is no such file. */
export function topNamesBytes(config: StoreConfig): number | undefined {
  try {
    return statSync(pathOf(config)).size;
  } catch {
    return undefined;
  }
}

/** With `replace`, nobody else may be writing. */
export function writeTopNames(config: StoreConfig, names: TopName[], { replace = false } = {}): void {
  const path = pathOf(config);
  const text = names.map((name) => encodeTopName(config.storeId, name)).join('');
  try {
    if (replace) {
      writeSyncedFile(`${path}.tmp`, text, MODE);
      renameSync(`${path}.tmp`, path);
    } else {
      appendFileSync(path, text, { mode: MODE });
      syncSoon(path);
    }
  } catch {
    // The folder's disk is full or failing.
  }
}

/** Every directory that is known to have had the name, the latest first. */
export function readTopName(config: StoreConfig, name: ByteString): TopName[] {
  try {
    const { ino, size, mtimeMs } = statSync(pathOf(config));
    const stamp = `${config.storeId} ${ino} ${size} ${mtimeMs}`;
    if (lastRead?.stamp !== stamp) {
      const byName = new Map<ByteString, TopName[]>();
      for (const line of decodeTopNames(config.storeId, readFileSync(pathOf(config), 'utf8')).reverse()) {
        if (byName.get(line.name)?.push(line) === undefined) byName.set(line.name, [line]);
      }
      lastRead = { stamp, byName };
    }
    return lastRead.byName.get(name) ?? [];
  } catch {
    return [];
  }
}
