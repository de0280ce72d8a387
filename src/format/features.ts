/**
 * Which optional parts of the format a store uses. The manifest and each superblock have three masks, and the mask that
 * a feature's bit is in tells a release that does not know the feature what it may do.
 *
 *   mayIgnore      open the store as usual, and keep the bit set
 *   mayOnlyRead    open it read-only
 *   mustRefuse     nothing
 *
 * A bit must be durable before the first byte that needs it: in the manifest first, then in the partition's superblocks.
 */
import { coded } from '../base/errors.js';
import type { FeatureMasks } from '../base/settings.js';

/** Bits go from 0 to 52, and none is ever given to another feature. */
const FEATURES = {
  /** A device has a writer's claim, marks of how far the others had got, and its file's fingerprint. */
  deviceMarks: { mask: 'mayIgnore', bit: 0 },
  /** An intent has its vote and may be its coordinator's own, and steps may state what a transaction has read. */
  parallelCommit: { mask: 'mustRefuse', bit: 0 },
  /** The tree may have receipts, by which a client learns whether a write was made before the store's owner went. */
  receipts: { mask: 'mayOnlyRead', bit: 4 },
  /** Inodes count against the accounts of tenants and evicting buckets, which a writer must keep. */
  accounts: { mask: 'mayOnlyRead', bit: 8 },
  /** Named snapshots keep blocks that the allocator's records call free. */
  snapshots: { mask: 'mayOnlyRead', bit: 13 },
} as const satisfies Record<string, { mask: keyof FeatureMasks; bit: number }>;

export type Feature = keyof typeof FEATURES;

export const NO_FEATURES: FeatureMasks = { mayIgnore: 0, mayOnlyRead: 0, mustRefuse: 0 };

const hasBit = (mask: number, bit: number): boolean => Math.floor(mask / 2 ** bit) % 2 === 1;

export function hasFeature(masks: FeatureMasks | undefined, feature: Feature): boolean {
  const { mask, bit } = FEATURES[feature];
  return hasBit(masks?.[mask] ?? 0, bit);
}

/** A copy of a superblock, or of a manifest's masks, with the feature's bit set. */
export function withFeature<T extends FeatureMasks>(masks: T, feature: Feature): T {
  const { mask, bit } = FEATURES[feature];
  return hasFeature(masks, feature) ? masks : { ...masks, [mask]: masks[mask] + 2 ** bit };
}

function refuseUnknown(masks: FeatureMasks, mask: keyof FeatureMasks, what: string, remedy: string): void {
  const known = Object.values(FEATURES).flatMap((feature) => (feature.mask === mask ? [Number(feature.bit)] : []));
  const unknown: number[] = [];
  for (let bit = 0; 2 ** bit <= masks[mask]; bit++)
    if (hasBit(masks[mask], bit) && !known.includes(bit)) unknown.push(bit);
  if (unknown.length === 0) return;
  throw coded('ENOTSUP', `${what} uses features of a newer bladefs (${mask} bit ${unknown.join(', ')}); ${remedy}`);
}

export function requireReadable(masks: FeatureMasks | undefined, what: string): void {
  refuseUnknown(masks ?? NO_FEATURES, 'mustRefuse', what, 'this release cannot open it');
}

/** For writers, and for `check` and `backup`, which would overlook the blocks that such a feature keeps. */
export function requireUnderstood(masks: FeatureMasks | undefined, what: string): void {
  requireReadable(masks, what);
  refuseUnknown(masks ?? NO_FEATURES, 'mayOnlyRead', what, 'this release can only read its files, with readOnly: true');
}
