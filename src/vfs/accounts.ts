/** Reads and sets the accounts of tenants and evicting buckets (protocol/accounts.ts), across all partitions. */
import type { ByteString } from '../base/bytes.js';
import { coded, codeOf } from '../base/errors.js';
import { type Op, spawn, wait, waitAll } from '../base/op.js';
import { type AccountSettings, decodeSettings, encodeSettings } from '../format/accounts.js';
import { type Account, type Amount, isZero, limitOf, minus, plus, ZERO } from '../protocol/accounts.js';
import type { Link } from '../protocol/link.js';
import type { Detail, Listed } from '../protocol/messages.js';
import { Kind, type NodeRef } from '../protocol/nodes.js';
import { NO_PARTITION } from '../protocol/relocate.js';
import type { Step } from '../protocol/steps.js';
import { decodePolicy, encodePolicy, type Policy } from '../qos/policy.js';
import { transact } from './router.js';
import type { Session } from './session.js';

const PAGE_ENTRIES = 256;

export type Part = Account & { partition: number };

function* partsOn(link: Link, partition: number, from: number, limit: number): Op<Part[]> {
  try {
    return (yield* wait(link.send(partition, 'accounts', { from, limit }))).map((part) => ({ ...part, partition }));
  } catch (error) {
    if (codeOf(error) === NO_PARTITION) return [];
    throw error;
  }
}

/**
 * An account's parts. A partition that is out of service does not matter if the others have the whole `limit`, since
 * nothing is used without an allowance.
 */
export function* partsOf(link: Link, id: number, limit?: Amount): Op<Part[]> {
  const answers = link.partitionIds().map((partition) => spawn(partsOn(link, partition, id, 1)));
  yield* answers;
  const parts = answers.flatMap((answer) => (answer.failed ? [] : answer.result().filter((part) => part.id === id)));
  if (limit === undefined || !addsUpTo(parts, limit)) yield* waitAll(answers);
  return parts;
}

/** Every account's parts, by number. */
export function* allParts(link: Link): Op<Map<number, Part[]>> {
  const all = new Map<number, Part[]>();
  for (const partition of link.partitionIds()) {
    for (let page = yield* partsOn(link, partition, 0, 1024); page.length > 0; ) {
      for (const part of page) all.set(part.id, [...(all.get(part.id) ?? []), part]);
      page = yield* partsOn(link, partition, page[page.length - 1].id + 1, 1024);
    }
  }
  return all;
}

export const sumOf = (parts: Part[], figure: 'used' | 'allowed'): Amount =>
  parts.reduce((sum, part) => plus(sum, part[figure]), { ...ZERO });

/** If not, the parts were read on both sides of a move, and count a file twice or not at all. */
export const addsUpTo = (parts: Part[], limit: Amount): boolean => isZero(minus(sumOf(parts, 'allowed'), limit));

const allow = (partition: number, ino: number, amount: Amount): Step => ({
  type: 'allow',
  node: { partition, ino },
  amount,
  forced: true,
});

/** A directory's settings, if it is the directory of an account of this kind. */
export function settingsOf<T extends AccountSettings>(
  ino: number,
  { inode, metadata }: Detail,
  kind: 'tenant' | 'bucket',
): T | undefined {
  return decodePolicy(inode.policy)[kind] === ino ? decodeSettings<T>(metadata) : undefined;
}

/** Steps that bring to `home` the allowance that other partitions have to spare, or only what they lack. */
function* gathering(link: Link, home: NodeRef, takesSpare: boolean): Op<{ steps: Step[]; amount: Amount }> {
  const steps: Step[] = [];
  let amount: Amount = ZERO;
  for (const { partition, used, allowed } of yield* partsOf(link, home.ino)) {
    const spare = minus(allowed, used);
    const taken = takesSpare ? spare : { bytes: Math.min(0, spare.bytes), files: Math.min(0, spare.files) };
    if (partition === home.partition || isZero(taken)) continue;
    steps.push(allow(partition, home.ino, minus(ZERO, taken)));
    amount = plus(amount, taken);
  }
  return { steps, amount };
}

/**
 * Gives a directory its settings and its policy, and its account the limit in those, all durably and at one instant.
 * EAGAIN unless the directory is still as `seen`. `before` are its settings, if it has an account already.
 */
export function* configure(
  session: Session,
  dir: NodeRef,
  seen: Detail,
  before: AccountSettings | undefined,
  after: AccountSettings,
  policy: ByteString,
): Op {
  const { transport } = session;
  session.useFeature?.('accounts');
  const change = minus(limitOf(after.quota), before === undefined ? ZERO : limitOf(before.quota));
  const lowers = change.bytes < 0 || change.files < 0;
  const { steps, amount } = lowers ? yield* gathering(transport, dir, true) : { steps: [], amount: ZERO };
  const fields = { ifMetadata: seen.metadata, metadata: encodeSettings(after), ifPolicy: seen.inode.policy, policy };
  const own: Step[] = [
    { type: 'configure', node: dir, ...fields },
    allow(dir.partition, dir.ino, plus(change, amount)),
  ];
  yield* transact(transport, [...own, ...steps], true);
  if (steps.length > 0) yield* settleDebts(session, dir);
}

/** A partition that went on writing while its allowance was taken is over it, and the rest must not be spent twice. */
export function settleDebts(session: Session, dir: NodeRef): Op {
  return session.retrying(function* () {
    const { steps, amount } = yield* gathering(session.transport, dir, false);
    if (steps.length > 0) yield* transact(session.transport, [allow(dir.partition, dir.ino, amount), ...steps], true);
  });
}

/** Takes away all allowances. Each part goes once it counts nothing any more. */
export function closeAccount(session: Session, id: number): Op {
  return session.retrying(function* () {
    for (const { partition, allowed } of yield* partsOf(session.transport, id))
      yield* transact(session.transport, [allow(partition, id, minus(ZERO, allowed))], true);
  });
}

/** Moves the allowances that are left on a partition that is being removed to one that stays. */
export function handOverAccounts(session: Session, partition: number): Op {
  const { transport } = session;
  return session.retrying(function* () {
    const heir = transport.config.partitions.find(
      ({ id, draining }) => id !== partition && !draining && transport.freeBytes(id) >= 0,
    );
    if (heir === undefined) throw coded('EBUSY', 'no other partition is in service');
    for (let page = yield* partsOn(transport, partition, 0, PAGE_ENTRIES); page.length > 0; ) {
      const steps = page.flatMap(({ id, used, allowed }) => [
        allow(partition, id, minus(used, allowed)),
        allow(heir.id, id, minus(allowed, used)),
      ]);
      yield* transact(transport, steps, true);
      page = yield* partsOn(transport, partition, page[page.length - 1].id + 1, PAGE_ENTRIES);
    }
  });
}

/**
 * Changes the policy of each file in a directory and, if it `descends`, of all below. A directory changes before it is
 * listed, so a file made meanwhile either inherits the change or is seen.
 */
export function* relabel(session: Session, top: NodeRef, change: (policy: Policy) => Policy, descends: boolean): Op {
  const { files, names, transport } = session;
  function* rewrite({ entry }: Listed): Op {
    try {
      yield* session.retrying(function* () {
        const before = (yield* files.stat(entry)).policy;
        const policy = encodePolicy(change(decodePolicy(before)));
        if (policy !== before) yield* files.change(entry, { policy, ifPolicy: before });
      });
    } catch (error) {
      if (codeOf(error) !== 'ESTALE') throw error;
    }
  }
  function* pageOf(dir: NodeRef, after: ByteString | undefined): Op<Listed[]> {
    try {
      return yield* names.page(dir, { after, limit: PAGE_ENTRIES });
    } catch (error) {
      if (codeOf(error) !== 'ESTALE') throw error;
      return [];
    }
  }
  let hasChanged = false;
  for (const pending = [top]; pending.length > 0; ) {
    const dir = pending.pop()!;
    for (
      let page = yield* pageOf(dir, undefined);
      page.length > 0;
      page = yield* pageOf(dir, page[page.length - 1].name)
    ) {
      const chosen = page.filter(({ entry }) => descends || entry.kind !== Kind.directory);
      yield* waitAll(chosen.map((listed) => spawn(rewrite(listed))));
      for (const { entry } of chosen) if (entry.kind === Kind.directory) pending.push(entry);
      hasChanged = true;
      yield* session.pause();
    }
  }
  if (hasChanged)
    yield* waitAll(transport.partitionIds().map((partition) => transport.send(partition, 'sync', { tidy: false })));
}

/** Takes the mark off a directory whose `relabel` has ended, unless it has been given another policy since. */
export function endRelabelling(session: Session, dir: NodeRef, policy: ByteString): Op {
  return session.retrying(function* () {
    const seen = yield* session.files.describe(dir);
    const settings = decodeSettings(seen.metadata);
    if (!settings?.isRelabelling || seen.inode.policy !== policy) return;
    yield* settleDebts(session, dir);
    yield* configure(session, dir, seen, settings, { ...settings, isRelabelling: undefined }, policy);
  });
}
