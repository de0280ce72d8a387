/**
 * A partition's parts of the accounts (protocol/accounts.ts). Usage changes in the same transaction as the inode that
 * causes it, and a change that would pass the allowance is held back before it has done anything.
 *
 * Such a request is `BLOCKED`, and relief.ts looks for room. When the request is offered again it is admitted, or refused.
 */
import { ACCOUNT_BYTES, type Charges, type Counted, costOfChange, writeAccount } from '../../format/accounts.js';
import { RecordKey, RecordType } from '../../format/records.js';
import type { Queries } from '../../lookup/queries.js';
import { type Account, type Amount, isZero, minus, plus, ZERO } from '../../protocol/accounts.js';
import { type Inode, Kind } from '../../protocol/nodes.js';
import { decodePolicy, hasAccounts } from '../../qos/policy.js';
import type { Storage } from '../storage/storage.js';
import { BLOCKED } from '../txn/locks.js';

const CACHED_ACCOUNTS = 4096;
/** A refusal is for the request that is waiting, or soon tries again. Later ones are judged anew. */
const REFUSAL_MS = 1000;

export interface Shortage {
  /** Zero for an account that is merely over its allowance. */
  readonly need: Amount;
  isBeingRelieved: boolean;
}

export const covers = (spare: Amount, need: Amount): boolean =>
  (need.bytes <= 0 || need.bytes <= spare.bytes) && (need.files <= 0 || need.files <= spare.files);

export class Quotas {
  /** False while no inode here counts against an account. */
  any: boolean;
  /** By account. While one lasts nothing is added to that account, so that small writes cannot starve a large one. */
  readonly shortages = new Map<number, Shortage>();
  #isMoving = false;
  readonly #storage: Storage;
  readonly #queries: Queries;
  readonly #key = new RecordKey();
  readonly #accounts = new Map<number, Account>();
  /** Those that a run of puts has changed, and that the tree does not have yet. */
  readonly #unsaved = new Set<Account>();
  /** By prepared transaction, which must be able to commit. */
  readonly #promises = new Map<number, Charges>();
  readonly #refusals = new Map<number, { need: Amount; error: unknown; untilMs: number }>();

  constructor(storage: Storage, queries: Queries) {
    this.#storage = storage;
    this.#queries = queries;
    this.any = queries.accounts({ from: 0, limit: 1 }).length > 0;
  }

  account(id: number): Account {
    let account = this.#accounts.get(id);
    if (account === undefined) {
      account = this.#queries.account(id);
      if (this.#accounts.size >= CACHED_ACCOUNTS && this.#unsaved.size === 0) this.#accounts.clear();
      this.#accounts.set(id, account);
    }
    return account;
  }

  /** What is neither used nor promised. It is negative after a limit has been lowered. */
  spare(id: number): Amount {
    const { allowed, used } = this.account(id);
    const spare = minus(allowed, used);
    for (const charges of this.#promises.values()) {
      const { bytes, files } = charges.get(id) ?? ZERO;
      spare.bytes -= Math.max(0, bytes);
      spare.files -= Math.max(0, files);
    }
    return spare;
  }

  admit(charges: Charges): void {
    for (const [id, need] of charges) {
      if (need.bytes <= 0 && need.files <= 0) continue;
      if (this.shortages.has(id)) throw BLOCKED;
      if (covers(this.spare(id), need)) continue;
      const refusal = this.#refusals.get(id);
      this.#refusals.delete(id);
      if (refusal !== undefined && covers(need, refusal.need) && this.#queries.nowMs() <= refusal.untilMs)
        throw refusal.error;
      this.shortages.set(id, { need, isBeingRelieved: false });
      throw BLOCKED;
    }
  }

  admitChange(ino: number, before: Counted | undefined, after: Counted): void {
    this.admit(costOfChange(ino, before, after));
  }

  /** With an `error`, that is what the next request gets which needs as much. */
  endShortage(id: number, error: unknown): void {
    const { need } = this.shortages.get(id)!;
    const nowMs = this.#queries.nowMs();
    this.shortages.delete(id);
    for (const [other, { untilMs }] of this.#refusals) if (untilMs < nowMs) this.#refusals.delete(other);
    if (error !== undefined && !isZero(need)) this.#refusals.set(id, { need, error, untilMs: nowMs + REFUSAL_MS });
  }

  promise(transaction: number, charges: Charges | undefined): void {
    if (charges !== undefined) this.#promises.set(transaction, charges);
  }

  endPromise(transaction: number): void {
    this.#promises.delete(transaction);
  }

  /** Call it whenever an inode with accounts is saved or removed. */
  noteChange(ino: number, before: Inode | undefined, after: Inode | undefined): void {
    const { tenant, bucket } = decodePolicy((after ?? before)!.policy);
    this.any = true;
    this.#storage.useFeature('accounts');
    if (bucket !== undefined && after?.kind === Kind.file && after.version !== before?.version)
      this.#storage.cache.arena.noteUse(ino);
    for (const [id, change] of costOfChange(ino, before, after)) {
      if (isZero(change)) continue;
      const account = this.account(id);
      account.used = plus(account.used, change);
      this.#save(account);
    }
    const endsAccount = after === undefined && (ino === tenant || ino === bucket) && !this.#isMoving;
    if (endsAccount) this.allow(ino, minus(ZERO, this.account(ino).allowed));
  }

  allow(id: number, amount: Amount): void {
    const account = this.account(id);
    account.allowed = plus(account.allowed, amount);
    this.any = true;
    this.#storage.useFeature('accounts');
    this.#save(account);
  }

  /** An inode takes its share of each allowance along: `sign` is -1 as it departs and 1 as it arrives. */
  move(ino: number, inode: Inode, sign: 1 | -1, work: () => void): void {
    const shares = hasAccounts(inode.policy) ? costOfChange(ino, undefined, inode) : [];
    if (sign > 0) for (const [id, share] of shares) this.allow(id, share);
    this.#isMoving = true;
    work();
    this.#isMoving = false;
    if (sign < 0) for (const [id, share] of shares) this.allow(id, minus(ZERO, share));
  }

  /**
   * Admits and counts one put of a run, or gives false. `saveRun` must follow. Either account may be 0. The core is in
   * the midst of a lookup, so the tree is not read: the put of an account that is not in memory goes the long way.
   */
  chargePut(tenant: number, bucket: number, bytes: number, files: number): boolean {
    if (bytes === 0 && files === 0) return true;
    if (!this.#hasRoom(tenant, bytes, files) || !this.#hasRoom(bucket, bytes, files)) return false;
    this.#add(tenant, bytes, files);
    this.#add(bucket, bytes, files);
    return true;
  }

  saveRun(): void {
    if (this.#unsaved.size === 0) return;
    for (const account of this.#unsaved) this.#save(account);
    this.#unsaved.clear();
  }

  #hasRoom(id: number, bytes: number, files: number): boolean {
    if (id === 0) return true;
    if (!this.#accounts.has(id)) return false;
    if (bytes <= 0 && files === 0) return true;
    return !this.shortages.has(id) && covers(this.spare(id), { bytes, files });
  }

  #add(id: number, bytes: number, files: number): void {
    if (id === 0) return;
    const account = this.account(id);
    account.used = plus(account.used, { bytes, files });
    this.#unsaved.add(account);
  }

  #save(account: Account): void {
    const storage = this.#storage;
    const { id, used, allowed } = account;
    const key = this.#key.start(0, RecordType.account).number(id);
    if (isZero(used) && isZero(allowed)) storage.delete(key);
    else {
      const at = storage.beginPut(key, ACCOUNT_BYTES);
      writeAccount(storage.body.view, at, account);
      storage.endPut(key, at, ACCOUNT_BYTES);
    }
    this.#refusals.delete(id);
    if (used.bytes > allowed.bytes && !this.shortages.has(id))
      this.shortages.set(id, { need: ZERO, isBeingRelieved: false });
  }
}
