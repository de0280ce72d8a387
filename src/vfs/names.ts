/**
 * Reading and changing directories. Each change states what it expects to find, and fails with EAGAIN or ESTALE if
 * another came first, so that the caller can look again.
 */
import { type ByteString, NO_BYTES } from '../base/bytes.js';
import { coded, codeOf } from '../base/errors.js';
import type { Op } from '../base/op.js';
import { type Cached, MISS } from '../lookup/cache-reader.js';
import { cachedHead } from '../lookup/head.js';
import type { Listed, Reply, Request } from '../protocol/messages.js';
import { type Durability, type Entry, holdsKeys, Kind, type NodeRef, ROOT_INO } from '../protocol/nodes.js';
import type { Step } from '../protocol/steps.js';
import { accountsOf } from '../qos/policy.js';
import type { Transport } from '../runtime/client/transport.js';
import { REFUSED } from '../runtime/ipc/intake-writer.js';
import { createRequest, type Files, type NewInode } from './files.js';
import { onFirstWithRoom, type PlacementOptions, partitionsFor, policyUnder } from './placement/placing.js';
import { call, transact } from './router.js';
import { lookUpTopName, noteTopName } from './top-names.js';

export interface NewName extends PlacementOptions, Omit<NewInode, 'policy'> {
  /** Holds the new inode, which the caller must then release. */
  hold?: boolean;
  durability?: Durability;
  /** Places it round-robin, like a directory under the root, with this as its number in the rotation. */
  rotation?: number;
  /** How large it is about to become, if that is more than its content. */
  sizeBytes?: number;
}

export interface Rename {
  fromDir: NodeRef;
  fromName: ByteString;
  entry: Entry;
  toDir: NodeRef;
  toName: ByteString;
  replaced: Entry | undefined;
  /** Names that must still point where they did. */
  guards: { dir: NodeRef; name: ByteString; ino: number }[];
}

export type ListOptions = Partial<Omit<Request<'list'>, 'dir'>> & { limit: number };

/** Whether a create may be posted to the intake: a plain file with inherited settings, neither held nor synced. */
const isPostable = ({ kind, hold, durability, partition, qos, metadata }: NewName): boolean =>
  kind === Kind.file && !hold && durability !== 'synced' && !metadata && partition === undefined && qos === undefined;

export class Names {
  readonly #transport: Transport;
  readonly #files: Files;

  constructor(transport: Transport, files: Files) {
    this.#transport = transport;
    this.#files = files;
  }

  *lookup(dir: NodeRef, name: ByteString): Op<Entry | undefined> {
    const cached = this.cached(dir, name);
    return cached === MISS ? yield* this.ask(dir, name) : cached;
  }

  /** Looks a name up in the cache alone. */
  cached(dir: NodeRef, name: ByteString): Cached<Entry | undefined> {
    const cache = this.#transport.cache(dir.partition);
    return cache === undefined ? MISS : cache.lookup(dir.ino, name);
  }

  /** Looks a name up by asking its partition. */
  ask(dir: NodeRef, name: ByteString): Op<Entry | undefined> {
    if (dir.ino === ROOT_INO) return lookUpTopName(this.#transport, dir, name);
    return call(this.#transport, dir, 'lookup', { dir: dir.ino, name });
  }

  /**
   * An entry and, if its inode is on the directory's partition, the details of that inode, as they were at one instant.
   */
  *head(dir: NodeRef, name: ByteString): Op<Reply<'head'>> {
    const cache = this.#transport.cache(dir.partition);
    const cached = cache === undefined ? MISS : cachedHead(cache, dir.ino, name);
    return cached === MISS ? yield* call(this.#transport, dir, 'head', { dir: dir.ino, name }) : cached;
  }

  /**
   * Some of the names after `after`, in byte order; none only at the end. `details` come for inodes on the directory's
   * partition.
   */
  *page(dir: NodeRef, { prefix = '', after, limit, reverse = false, details = false }: ListOptions): Op<Listed[]> {
    const request = { dir: dir.ino, prefix, after, limit, reverse, details };
    const cached = this.#transport.cache(dir.partition)?.list(request) ?? MISS;
    return cached === MISS ? yield* call(this.#transport, dir, 'list', request) : cached;
  }

  *list(dir: NodeRef, options: ListOptions): Op<Array<Entry & { name: ByteString }>> {
    return (yield* this.page(dir, options)).map(({ name, entry }) => Object.assign(entry, { name }));
  }

  /** Makes an inode where the placement rules say, and names it. Its content is at most one piece. */
  *create(dir: NodeRef, name: ByteString, wanted: NewName): Op<NodeRef> {
    const transport = this.#transport;
    const cached = transport.cache(dir.partition)?.policyOf(dir.ino) ?? MISS;
    const policy = policyUnder(transport, cached === MISS ? (yield* this.#files.stat(dir)).policy : cached, wanted);
    const { rotation } = wanted;
    const isInRotation = rotation !== undefined || (wanted.kind === Kind.directory && dir.ino === ROOT_INO);
    const nextInRotation = isInRotation ? () => rotation ?? transport.nextInRotation() : undefined;
    const sizeBytes = wanted.sizeBytes ?? wanted.content?.length ?? 0;
    const node = yield* this.#files.withRoom([dir], () =>
      onFirstWithRoom(partitionsFor(transport, policy, dir.partition, sizeBytes, nextInRotation), (partition) =>
        partition === dir.partition
          ? this.#createBeside(dir, name, wanted, policy)
          : this.#createOn(partition, dir, name, wanted, policy),
      ),
    );
    if (wanted.kind === Kind.directory && dir.ino === ROOT_INO) yield* noteTopName(transport, dir, name, node);
    return node;
  }

  /** Gives the file that is named at `from` another name, which never expires. */
  *link(dir: NodeRef, name: ByteString, from: { dir: NodeRef; name: ByteString; entry: Entry }): Op {
    const entry = { ...from.entry, expiresAtMs: 0 };
    const steps: Step[] = [{ type: 'guard', dir: from.dir, name: from.name, ino: entry.ino }];
    if ((yield* this.#crossingOf(entry, from.dir, dir)) === 'enters') steps.push({ type: 'dropMetadata', node: entry });
    yield* this.#files.withRoom([dir], () => this.#bindNew(dir, name, entry, false, steps));
  }

  *remove(dir: NodeRef, name: ByteString, entry: Entry): Op {
    const steps: Step[] = [
      { type: 'bind', dir, name, expectIno: entry.ino },
      { type: 'link', node: entry, delta: -1 },
    ];
    yield* transact(this.#transport, steps, false);
  }

  *rename({ fromDir, fromName, entry, toDir, toName, replaced, guards }: Rename): Op {
    const crossing = yield* this.#crossingOf(entry, fromDir, toDir);
    const moved = crossing === undefined ? entry : { ...entry, expiresAtMs: 0 };
    const steps: Step[] = [
      { type: 'bind', dir: fromDir, name: fromName, expectIno: entry.ino },
      { type: 'guardExpiry', dir: fromDir, name: fromName, expiresAtMs: entry.expiresAtMs },
      { type: 'bind', dir: toDir, name: toName, expectIno: replaced?.ino ?? 0, entry: moved },
      ...(crossing === undefined ? [] : [{ type: 'dropMetadata', node: entry } as const]),
      { type: 'link', node: entry, delta: 0 },
      ...guards.map((guard): Step => ({ type: 'guard', ...guard })),
    ];
    if (replaced !== undefined) steps.push({ type: 'link', node: replaced, delta: -1 });
    yield* this.#files.withRoom([toDir], () => transact(this.#transport, steps, false));
    if (entry.kind === Kind.directory && toDir.ino === ROOT_INO)
      yield* noteTopName(this.#transport, toDir, toName, entry);
  }

  /** Changes nothing, and fails unless all these names point to the inode at one instant. */
  *confirm(names: { dir: NodeRef; name: ByteString }[], ino: number): Op {
    const steps = names.map(({ dir, name }): Step => ({ type: 'guard', dir, name, ino }));
    yield* transact(this.#transport, steps, false);
  }

  /**
   * Whether a file becomes a key or stops being one. It then has no expiry and no metadata. As with the projects of XFS,
   * no name leads from one account into another.
   */
  *#crossingOf({ kind }: Entry, from: NodeRef, to: NodeRef): Op<'enters' | 'leaves' | undefined> {
    if (from.ino === to.ino) return undefined;
    const [source, target] = [yield* this.#files.stat(from), yield* this.#files.stat(to)];
    if (accountsOf(source.policy) !== accountsOf(target.policy))
      throw coded('EXDEV', 'a name cannot move into or out of a tenant or an evicting bucket; copy the file');
    if (kind !== Kind.file || holdsKeys(source) === holdsKeys(target)) return undefined;
    return holdsKeys(source) ? 'leaves' : 'enters';
  }

  *#createBeside(dir: NodeRef, name: ByteString, wanted: NewName, policy: ByteString): Op<NodeRef> {
    if (isPostable(wanted)) {
      const { partition } = dir;
      const { mode, content = NO_BYTES } = wanted;
      const ino = yield* this.#files.posting.post(partition, (to) => to.create(dir.ino, name, mode, content));
      if (ino !== REFUSED) return { partition, ino };
    }
    const request = createRequest(dir.ino, name, wanted as NewInode);
    request.policy = policy;
    request.hold = wanted.hold === true;
    request.synced = wanted.durability === 'synced';
    const where = { partition: dir.partition, ino: dir.ino };
    const ino = yield* call(this.#transport, where, 'create', request);
    const node = { partition: where.partition, ino };
    if (request.hold) this.#files.noteHold(node, 0);
    return node;
  }

  *#createOn(partition: number, dir: NodeRef, name: ByteString, wanted: NewName, policy: ByteString): Op<NodeRef> {
    const node = yield* this.#files.stage(partition, { ...wanted, policy });
    let keeps = false;
    try {
      yield* this.#bindNew(dir, name, { ...node, kind: wanted.kind, expiresAtMs: 0 }, wanted.durability === 'synced');
      keeps = wanted.hold === true;
      return node;
    } finally {
      if (!keeps) yield* this.#files.release(node);
    }
  }

  *#bindNew(dir: NodeRef, name: ByteString, entry: Entry, synced: boolean, others: Step[] = []): Op {
    const steps: Step[] = [
      { type: 'bind', dir, name, expectIno: 0, entry },
      ...others,
      { type: 'link', node: entry, delta: 1 },
    ];
    try {
      yield* transact(this.#transport, steps, synced);
    } catch (error) {
      const isTaken = codeOf(error) === 'EAGAIN' && (yield* this.lookup(dir, name)) !== undefined;
      throw isTaken ? coded('EEXIST', 'the name exists') : error;
    }
  }
}
