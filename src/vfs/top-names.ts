/**
 * Lets the directories directly under the root be found while the root's partition is down.
 *
 * Each is noted in a file of hints, with its version. A directory's version changes whenever it is renamed, in the same
 * transaction and on its own partition, and at no other time. So a hint is true exactly while the directory exists at
 * that version, and none has to be taken back. Without a true hint, a lookup fails as the root's partition does.
 */
import type { ByteString } from '../base/bytes.js';
import { codeOf } from '../base/errors.js';
import type { Op } from '../base/op.js';
import type { TopName } from '../format/top-names.js';
import { type Entry, Kind, type NodeRef } from '../protocol/nodes.js';
import { relocate } from '../protocol/relocate.js';
import { readTopName, writeTopNames } from '../runtime/client/top-name-file.js';
import type { Transport } from '../runtime/client/transport.js';
import { call } from './router.js';

export const keepsTopNames = ({ config, readOnly }: Transport): boolean =>
  config.folder !== undefined && config.partitions.length > 1 && !readOnly;

/** The hint for a directory under the root. Undefined if the name now points elsewhere, or will expire. */
export function* hintFor(
  transport: Transport,
  root: NodeRef,
  name: ByteString,
  directory: NodeRef,
): Op<TopName | undefined> {
  const node = { partition: directory.partition, ino: directory.ino };
  // The version is read before the name is checked, or a rename between the two would pair a new version with the old
  // name.
  const { version, birthtimeMs } = yield* call(transport, node, 'stat', { ino: node.ino });
  const entry = yield* call(transport, root, 'lookup', { dir: root.ino, name });
  return entry?.ino === node.ino && entry.expiresAtMs === 0 ? { name, ...node, version, birthtimeMs } : undefined;
}

/** Call it when a directory has got a name in the root. Never fails. */
export function* noteTopName(transport: Transport, root: NodeRef, name: ByteString, directory: NodeRef): Op {
  if (!keepsTopNames(transport)) return;
  try {
    const hint = yield* hintFor(transport, root, name, directory);
    if (hint !== undefined) writeTopNames(transport.config, [hint]);
  } catch {
    // The directory has gone again, or a partition has just failed. The name itself was made.
  }
}

export function* lookUpTopName(transport: Transport, root: NodeRef, name: ByteString): Op<Entry | undefined> {
  try {
    return yield* call(transport, root, 'lookup', { dir: root.ino, name });
  } catch (error) {
    if (transport.config.folder === undefined || codeOf(error) === 'ECLOSED') throw error;
    for (const hint of readTopName(transport.config, name)) {
      const entry = yield* confirmed(transport, hint);
      if (entry !== undefined) return entry;
    }
    throw error;
  }
}

function* confirmed(transport: Transport, { partition, ino, version, birthtimeMs }: TopName): Op<Entry | undefined> {
  const entry = { partition, ino, kind: Kind.directory, expiresAtMs: 0 };
  try {
    // It may have moved since, and a partition that is down cannot say where to.
    if (transport.freeBytes(partition) < 0) yield* relocate(transport, entry, undefined);
    const inode = yield* call(transport, entry, 'stat', { ino });
    // Devices that were put back from a copy give out the same numbers again, but at another time.
    const isSame = inode.kind === Kind.directory && inode.birthtimeMs === birthtimeMs;
    return isSame && inode.nlink > 0 && inode.version === version ? entry : undefined;
  } catch {
    return undefined;
  }
}
