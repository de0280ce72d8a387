/** One change to a bucket's key, and where its value belongs. */

import type { ByteString } from '../../base/bytes.js';
import { PIECE_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import type { NodeRef } from '../../protocol/nodes.js';
import type { Put } from '../../protocol/steps.js';
import type { Abort } from '../abort.js';
import { partitionsFor, staysBeside } from '../placement/placing.js';
import type { Session } from '../session.js';
import type { Shard } from './shards.js';

/** Writes a value of unknown length to a staged inode. It can be run only once. */
export type Filler = (node: NodeRef) => Op;

export interface KeyWrite {
  shard: Shard;
  name: ByteString;
  /** Absent for a delete. */
  value: Uint8Array | Filler | undefined;
  metadata: ByteString;
  /** Counted from the commit; 0 for ever. */
  ttlMs: number;
  /** For a write without `ttlMs` that keeps the key's expiry. */
  expiresAtMs?: number;
  ifVersion: number | undefined;
  ifAbsent: boolean;
}

export interface WriteSettings {
  synced: boolean;
  /** Throws if the caller has given up. */
  checkAborted?: () => void;
  /** Present if the call has a signal. */
  abort?: Abort;
}

/** Every request that may commit a write goes through this, so that an aborted call is sure to have changed nothing. */
export const committing = <T>({ abort }: WriteSettings, op: Op<T>): Op<T> => abort?.commit(op) ?? op;

export const deletion = (shard: Shard, name: ByteString, ifVersion?: number): KeyWrite => ({
  shard,
  name,
  value: undefined,
  metadata: '',
  ttlMs: 0,
  ifVersion,
  ifAbsent: false,
});

export const expiryOf = (
  { transport }: Session,
  { ttlMs, expiresAtMs = 0 }: Pick<KeyWrite, 'ttlMs' | 'expiresAtMs'>,
): number => (ttlMs === 0 ? expiresAtMs : transport.dateMs() + ttlMs);

export function putOf(session: Session, write: KeyWrite, staged?: NodeRef): Put {
  const { shard, name, value, metadata, ifVersion, ifAbsent } = write;
  return {
    dir: shard.node,
    name,
    value: staged === undefined ? (value as Uint8Array | undefined) : undefined,
    staged,
    metadata: staged === undefined ? metadata : '',
    expiresAtMs: expiryOf(session, write),
    ifVersion,
    ifAbsent,
    remoteIno: 0,
    policy: shard.policy,
  };
}

export function placesFor({ transport }: Session, { shard, value }: KeyWrite): number[] {
  return partitionsFor(transport, shard.policy, shard.node.partition, typeof value === 'object' ? value.length : 0);
}

/** Whether the value, if any, can go in the request that names it. */
export function canBeCarried(session: Session, write: KeyWrite): boolean {
  const { value, shard } = write;
  if (value === undefined) return true;
  if (typeof value !== 'object' || value.length > PIECE_BYTES) return false;
  const { partition } = shard.node;
  return (
    staysBeside(session.transport, shard.policy, partition, value.length) || placesFor(session, write)[0] === partition
  );
}

/** Tells watchers of a write that has been made. `replacedIno` is the inode that the key had, or 0. */
export function announceKey(session: Session, { shard, name, value }: KeyWrite, replacedIno: number): void {
  if (replacedIno === 0 && value === undefined) return;
  const type = replacedIno === 0 || value === undefined ? 'rename' : 'change';
  session.announce({ type, directories: shard.directories, names: shard.names.concat(name), ino: replacedIno });
}
