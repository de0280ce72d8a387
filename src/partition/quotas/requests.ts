/** The requests and steps that read and set accounts. Each refuses before it changes anything. */
import { coded } from '../../base/errors.js';
import { minus, ZERO } from '../../protocol/accounts.js';
import type { Reply, Request } from '../../protocol/messages.js';
import { Kind } from '../../protocol/nodes.js';
import type { StepOf } from '../../protocol/steps.js';
import type { State } from '../state.js';
import { covers } from './quotas.js';

/** A large file that has been deleted counts until it is freed, so that is done first. */
export function accounts(state: State, request: Request<'accounts'>, readOnly: boolean): Reply<'accounts'> {
  while (!readOnly && state.inodes.reapable.size > 0) state.space.reap();
  return state.queries.accounts(request);
}

export function fits({ locks, queries, quotas }: State, { ino, size, appends }: Request<'fits'>): void {
  locks.readInode(ino);
  const inode = queries.stat(ino);
  if (inode.kind === Kind.directory) quotas.admitChange(0, undefined, { policy: inode.policy, size, nlink: 1 });
  else quotas.admitChange(ino, inode, { ...inode, size: appends ? inode.size + size : size });
}

export function checkAllow({ locks, quotas, holds, storage }: State, { node, amount, forced }: StepOf<'allow'>): void {
  locks.readInode(node.ino);
  if (holds.sealed) throw coded('EAGAIN', 'the partition is being removed');
  if (!forced && (quotas.shortages.has(node.ino) || !covers(quotas.spare(node.ino), minus(ZERO, amount))))
    throw coded('EAGAIN', 'the allowance is needed here');
  // An intent has the step before any account does.
  storage.useFeature('accounts');
}

export function checkConfigure({ locks, queries, inodes }: State, step: StepOf<'configure'>): void {
  locks.changeInode(step.node.ino);
  inodes.directory(step.node.ino);
  const { inode, metadata } = queries.describe(step.node.ino);
  if (metadata !== step.ifMetadata || inode.policy !== step.ifPolicy)
    throw coded('EAGAIN', 'the settings changed meanwhile');
}

export function configure({ inodes, storage }: State, { node, metadata, policy }: StepOf<'configure'>): void {
  const directory = inodes.load(node.ino);
  inodes.setMetadata(directory, metadata);
  if (directory.inode.policy !== policy) storage.cache.arena.endEpoch();
  directory.inode.policy = policy;
  inodes.save(directory);
}
