/** One change to a bucket's key, and where its value belongs. */

import type { ByteString } from '../../base/bytes.js';
import { PIECE_BYTES } from '../../base/limits.js';
import type { Op } from '../../base/op.js';
import type { NodeRef } from '../../protocol/nodes.js';
import type { Put } from '../../protocol/steps.js';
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
  ifVersion: number | undefined;
  ifAbsent: boolean;
}

export interface WriteSettings {
  synced: boolean;
  /** Throws if the caller has given up. */
  checkAborted?: () => void;
}

export const deletion = (shard: Shard, name: ByteString, ifVersion?: number): KeyWrite => ({
  shard,
  name,
  value: undefined,
  metadata: '',
  ttlMs: 0,
  ifVersion,
  ifAbsent: false,
});

export function putOf({ transport }: Session, write: KeyWrite, staged?: NodeRef): Put {
  const { shard, name, value, metadata, ttlMs, ifVersion, ifAbsent } = write;
  return {
    dir: shard.node,
    name,
    value: staged === undefined ? (value as Uint8Array | undefined) : undefined,
    staged,
    metadata: staged === undefined ? metadata : '',
    expiresAtMs: ttlMs === 0 ? 0 : transport.dateMs() + ttlMs,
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
