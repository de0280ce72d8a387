/** What the steps of a transaction would add to each account, or take from it, in all. */
import { addCharge, addInode, type Charges } from '../../format/accounts.js';
import type { Step } from '../../protocol/steps.js';
import { hasAccounts } from '../../qos/policy.js';
import type { State } from '../state.js';

/** For steps that have passed their check. Nothing if no account is concerned. */
export function chargesOf({ quotas, queries, holds }: State, steps: Step[]): Charges | undefined {
  if (!quotas.any && !steps.some((step) => step.type === 'put' && hasAccounts(step.policy))) return undefined;
  const charges: Charges = new Map();
  const links = new Map<number, number>();
  const link = (ino: number, delta: number): unknown => links.set(ino, (links.get(ino) ?? 0) + delta);
  for (const step of steps) {
    if (step.type === 'link' && step.delta !== 0) link(step.node.ino, step.delta);
    else if (step.type === 'allow' && !step.forced)
      addCharge(charges, step.node.ino, -step.amount.bytes, -step.amount.files);
    else if (step.type === 'put') {
      const old = step.remoteIno === 0 ? queries.entry(step.dir.ino, step.name) : undefined;
      if (old !== undefined) link(old.ino, -1);
      if (step.value !== undefined) addInode(charges, 0, { policy: step.policy, size: step.value.length, nlink: 1 }, 1);
    }
  }
  for (const [ino, delta] of links) {
    const inode = queries.stat(ino);
    const nlink = inode.nlink + delta;
    addInode(charges, ino, nlink > 0 || holds.has(ino) ? { ...inode, nlink } : undefined, 1);
    addInode(charges, ino, inode, -1);
  }
  return charges.size === 0 ? undefined : charges;
}

export function admitSteps(state: State, steps: Step[]): void {
  const charges = chargesOf(state, steps);
  if (charges !== undefined) state.quotas.admit(charges);
}
