/**
 * Accounts: what a tenant or an evicting bucket uses, and may use. An account has the number of that directory's inode.
 *
 * Its limit is divided among the partitions as allowances, which always add up to it, and each partition keeps what
 * its own inodes use within its own allowance. So no partition asks another before it writes, and a crash that takes
 * some back further than others cannot exceed the limit.
 */
import { real, struct, whole } from './codec.js';

export interface Amount {
  bytes: number;
  files: number;
}

/** One partition's part of an account. */
export interface Account {
  id: number;
  used: Amount;
  allowed: Amount;
}

export const MEASURES = ['bytes', 'files'] as const;
/** Stands for no limit, so that allowances still add up. */
export const UNLIMITED = 2 ** 52;
export const ZERO: Readonly<Amount> = { bytes: 0, files: 0 };

export const amount = struct({ bytes: real, files: real });
export const account = struct({ id: whole, used: amount, allowed: amount });

export const plus = (a: Amount, b: Amount): Amount => ({ bytes: a.bytes + b.bytes, files: a.files + b.files });
export const minus = (a: Amount, b: Amount): Amount => ({ bytes: a.bytes - b.bytes, files: a.files - b.files });
export const isZero = ({ bytes, files }: Amount): boolean => bytes === 0 && files === 0;
export const limitOf = ({ bytes = UNLIMITED, files = UNLIMITED }: Partial<Amount>): Amount => ({ bytes, files });
