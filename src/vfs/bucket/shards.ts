/**
 * A bucket's directories. A plain bucket has one. A spread bucket has the subdirectories `0`, `1`, … and a key lives in
 * the one that its hash picks, so that hash is part of the format.
 */
import type { ByteString } from '../../base/bytes.js';
import { coded, codeOf } from '../../base/errors.js';
import type { Op } from '../../base/op.js';
import { type Entry, type Inode, InodeFlag, Kind, type NodeRef } from '../../protocol/nodes.js';
import { decodePolicy } from '../../qos/policy.js';
import type { NewName } from '../names.js';
import { type PlacementOptions, partitionNamed, policyUnder } from '../placement/placing.js';
import type { Change, Session } from '../session.js';

export interface Shard extends Pick<Change, 'directories' | 'names'> {
  node: NodeRef;
  /** As last seen. A partition refuses a put that goes by an outdated one. */
  policy: ByteString;
}

export interface BucketSettings extends PlacementOptions {
  /** How many shards, or `true` for one on each partition that takes unpinned data. */
  spread?: boolean | number;
  create?: boolean;
}

/** 32-bit FNV-1a, with its high half folded into the low. */
export function shardIndexOf(key: ByteString, shards: number): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  return ((hash ^ (hash >>> 16)) & 0x7fffffff) % shards;
}

export const shardOf = (shards: Shard[], key: ByteString): Shard =>
  shards[shards.length === 1 ? 0 : shardIndexOf(key, shards.length)];

function shardsWanted({ transport }: Session, { spread }: BucketSettings): number {
  if (spread !== true) return Number(spread ?? 0);
  return Math.max(1, transport.config.partitions.filter(({ exclusive, draining }) => !exclusive && !draining).length);
}

function* findOrMake(
  session: Session,
  dir: NodeRef,
  name: ByteString,
  wanted: Partial<NewName> | undefined,
): Op<Entry | undefined> {
  const found = yield* session.names.lookup(dir, name);
  if (found !== undefined && found.kind !== Kind.directory) throw coded('ENOTDIR', 'a file has the name of the bucket');
  if (found !== undefined || wanted === undefined) return found;
  try {
    const directory = { kind: Kind.directory, mode: 0o755, flags: InodeFlag.keyed, durability: 'synced' } as const;
    return {
      ...(yield* session.names.create(dir, name, { ...wanted, ...directory })),
      kind: Kind.directory,
      expiresAtMs: 0,
    };
  } catch (error) {
    throw codeOf(error) === 'EEXIST' ? coded('EAGAIN', 'another caller made the bucket first') : error;
  }
}

function checkAgainst(session: Session, inode: Inode, { spread, partition }: BucketSettings): void {
  if (spread !== undefined && (spread === true ? inode.shards === 0 : Number(spread) !== inode.shards)) {
    const has = inode.shards === 0 ? 'without spread' : `with a spread of ${inode.shards}`;
    throw coded('EINVAL', `the bucket was made ${has}, which cannot change`);
  }
  if (partition !== undefined && partitionNamed(session.transport, partition) !== decodePolicy(inode.policy).pin) {
    throw coded('EINVAL', `the bucket exists, and is not pinned to partition '${partition}'`);
  }
}

/** Makes a directory fit for keys, and gives its policy. */
function* adopt(session: Session, node: NodeRef, inode: Inode, { qos }: PlacementOptions): Op<ByteString> {
  const policy = policyUnder(session.transport, inode.policy, { qos });
  if (session.readOnly || (policy === inode.policy && inode.flags & InodeFlag.keyed)) return inode.policy;
  yield* session.files.change(node, { keyed: true, policy, ifPolicy: inode.policy, synced: true });
  return policy;
}

/** A shard on a failed partition fails the calls on its own keys, and not the whole bucket. */
function* adoptShard(session: Session, node: NodeRef, settings: PlacementOptions): Op<ByteString | undefined> {
  try {
    return yield* adopt(session, node, yield* session.files.stat(node), settings);
  } catch (error) {
    if (session.transport.freeBytes(node.partition) >= 0 || codeOf(error) === 'ECLOSED') throw error;
    return undefined;
  }
}

/** Opens the bucket of that name in the session's root, and makes whatever of it is missing. */
export function openShards(
  session: Session,
  name: ByteString,
  settings: BucketSettings,
): Op<{ ino: number; shards: Shard[] }> {
  const { partition, qos } = settings;
  return session.retrying(function* () {
    const mayCreate = settings.create !== false && !session.readOnly;
    const wanted = mayCreate ? { partition, qos, shards: shardsWanted(session, settings) } : undefined;
    const top = yield* findOrMake(session, session.root, name, wanted);
    if (top === undefined) throw coded('ENOENT', 'there is no such bucket');
    const inode = yield* session.files.stat(top);
    checkAgainst(session, inode, settings);
    const whole: Shard = {
      node: top,
      policy: yield* adopt(session, top, inode, settings),
      directories: [session.root.ino, top.ino],
      names: [name],
    };

    const shards = inode.shards === 0 ? [whole] : [];
    for (let index = 0; index < inode.shards; index++) {
      const node = yield* findOrMake(session, top, String(index), session.readOnly ? undefined : { rotation: index });
      // Where a crash cut the making of a bucket, a reader finds no keys in the top directory either.
      if (node === undefined) shards.push(whole);
      else {
        const policy = (yield* adoptShard(session, node, settings)) ?? whole.policy;
        shards.push({ node, policy, directories: [...whole.directories, node.ino], names: [name, String(index)] });
      }
    }
    return { ino: top.ino, shards };
  });
}
