/** What is stored of tenants and evicting buckets: their settings, their accounts, and what an inode counts for. */
import { type ByteString, fromByteString, toByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import type { IoClass } from '../base/settings.js';
import type { Account, Amount } from '../protocol/accounts.js';
import type { Inode } from '../protocol/nodes.js';
import { decodePolicy, hasAccounts } from '../qos/policy.js';

/** The settings of an account's directory, which are JSON in its metadata. */
export interface AccountSettings {
  /** An absent figure has no limit. */
  quota: Partial<Amount>;
  /** What is below the directory may not all have its policy yet. */
  isRelabelling?: boolean;
}

export interface TenantSettings extends AccountSettings {
  name: string;
  io: IoClass;
  /** Its files are being removed. */
  isDeleted?: boolean;
}

export const encodeSettings = (settings: AccountSettings): ByteString => toByteString(JSON.stringify(settings));

/** Nothing for a directory that has no account. */
export const decodeSettings = <T extends AccountSettings>(metadata: ByteString): T | undefined =>
  metadata === '' ? undefined : JSON.parse(fromByteString(metadata));

export const tenantDeleted = (): Error => coded('ECLOSED', 'the tenant has been deleted');

export const ACCOUNT_BYTES = 32;

export function writeAccount(view: DataView, at: number, { used, allowed }: Account): void {
  view.setFloat64(at, used.bytes, true);
  view.setFloat64(at + 8, used.files, true);
  view.setFloat64(at + 16, allowed.bytes, true);
  view.setFloat64(at + 24, allowed.files, true);
}

/** `at` is -1 for an account that has no record, and so has neither used anything nor may. */
export function readAccount(view: DataView, at: number, id: number): Account {
  const figure = (offset: number): number => (at < 0 ? 0 : view.getFloat64(at + offset, true));
  return { id, used: { bytes: figure(0), files: figure(8) }, allowed: { bytes: figure(16), files: figure(24) } };
}

/** By account. */
export type Charges = Map<number, Amount>;
export type Counted = Pick<Inode, 'policy' | 'size' | 'nlink'>;

export function addCharge(charges: Charges, id: number, bytes: number, files: number): void {
  const sum = charges.get(id) ?? { bytes: 0, files: 0 };
  sum.bytes += bytes;
  sum.files += files;
  charges.set(id, sum);
}

/**
 * Adds what an inode counts for or, with a `sign` of -1, takes it away. Holes count, and so does each name. A tenant
 * also pays for a file without a name, and a bucket does not: evicting a key must make room even while it is being read.
 */
export function addInode(charges: Charges, ino: number, inode: Counted | undefined, sign: 1 | -1): Charges {
  if (inode === undefined || !hasAccounts(inode.policy)) return charges;
  const { size, nlink } = inode;
  const { tenant, bucket } = decodePolicy(inode.policy);
  if (bucket !== undefined && bucket !== ino && nlink > 0) addCharge(charges, bucket, sign * size, sign * nlink);
  if (tenant !== undefined && tenant !== ino) addCharge(charges, tenant, sign * size, sign * Math.max(1, nlink));
  return charges;
}

/** What it costs to change an inode, or to make or remove one. */
export const costOfChange = (ino: number, before: Counted | undefined, after: Counted | undefined): Charges =>
  addInode(addInode(new Map(), ino, after, 1), ino, before, -1);
