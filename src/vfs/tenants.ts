/** Makes, changes and removes tenants. Each is a directory in `/.tenants`, with an account and its settings. */
import { type ByteString, fromByteString, toByteString } from '../base/bytes.js';
import { coded, codeOf } from '../base/errors.js';
import type { Op } from '../base/op.js';
import type { IoClass, QosLevels } from '../base/settings.js';
import { encodeSettings, type TenantSettings } from '../format/accounts.js';
import { type Amount, MEASURES } from '../protocol/accounts.js';
import type { Detail } from '../protocol/messages.js';
import { type Entry, Kind, type NodeRef } from '../protocol/nodes.js';
import { decodePolicy, encodePolicy, livePin, type Policy } from '../qos/policy.js';
import { closeAccount, configure, endRelabelling, relabel, settingsOf } from './accounts.js';
import { removeTree } from './fs/removal.js';
import type { NewName } from './names.js';
import { partitionNamed } from './placement/placing.js';
import { call } from './router.js';
import type { Session } from './session.js';

export const TENANTS_DIRECTORY = '.tenants';
/** No tenant's name starts with a dot. */
const DELETED_PREFIX = '.deleted-';
const PAGE_ENTRIES = 256;

/** What is absent stays as it is, and `null` takes a setting away. */
export interface TenantChange {
  quota?: { bytes?: number | null; files?: number | null } | null;
  io?: IoClass;
  partition?: string | null;
  qos?: QosLevels | null;
}

/** A name in the tenants' directory. It has no settings until it has been made a tenant. */
export interface Found {
  parent: NodeRef;
  name: ByteString;
  root: Entry;
  detail: Detail;
  settings: TenantSettings | undefined;
}

export type Tenant = Found & { settings: TenantSettings };

const isLive = (found: Found | undefined): found is Tenant =>
  found?.settings !== undefined && !found.settings.isDeleted;

function changedQuota(before: Partial<Amount>, change: TenantChange['quota']): Partial<Amount> {
  const quota: Partial<Amount> = {};
  for (const measure of change === null ? [] : MEASURES) {
    const limit = change?.[measure] === undefined ? before[measure] : change[measure];
    if (typeof limit === 'number') quota[measure] = limit;
  }
  return quota;
}

export class TenantDirectory {
  readonly #session: Session;
  /** Tenants that are made at once all see the same count of those before them. */
  #nextInRotation = 0;

  constructor(session: Session) {
    this.#session = session;
  }

  *find(name: ByteString): Op<Tenant | undefined> {
    const found = yield* this.#session.retrying(() => this.#look(name));
    return isLive(found) ? found : undefined;
  }

  /** In the order of their names. */
  *all(): Op<Tenant[]> {
    return (yield* this.#list('')).filter(isLive);
  }

  *set(name: ByteString, change: TenantChange): Op {
    const session = this.#session;
    const pin = typeof change.partition === 'string' ? partitionNamed(session.transport, change.partition) : undefined;
    // Reservations are counted in the stream table, which has only the tenants that have been used since `open`.
    if (change.io?.class === 'reserved') {
      for (const { root, settings } of yield* this.all()) if (settings.io.class === 'reserved') yield* this.#join(root);
    }
    const { root, policy, needsLabels } = yield* session.retrying(() => this.#configure(name, change, pin));
    yield* this.#join(root);
    if (!needsLabels) return;
    const { tenant, pin: kept, qos } = decodePolicy(policy);
    yield* relabel(session, root, ({ bucket }) => ({ tenant, bucket, pin: kept, qos }), true);
    yield* endRelabelling(session, root, policy);
  }

  /** Gives whether there was such a tenant. It also finishes the deletions that a crash has cut. */
  *delete(name: ByteString): Op<boolean> {
    const existed = yield* this.#session.retrying(() => this.#retire(name));
    for (const { name: retired, root } of yield* this.#list(DELETED_PREFIX)) {
      yield* closeAccount(this.#session, root.ino);
      yield* removeTree(this.#session, `/${TENANTS_DIRECTORY}/${retired}`);
    }
    return existed;
  }

  *#parent(): Op<NodeRef | undefined> {
    const entry = yield* this.#session.names.lookup(this.#session.root, TENANTS_DIRECTORY);
    return entry?.kind === Kind.directory ? entry : undefined;
  }

  *#look(name: ByteString): Op<Found | undefined> {
    const parent = yield* this.#parent();
    const root = parent && (yield* this.#session.names.lookup(parent, name));
    if (parent === undefined || root?.kind !== Kind.directory) return undefined;
    const detail = yield* this.#session.files.describe(root);
    return { parent, name, root, detail, settings: settingsOf(root.ino, detail, 'tenant') };
  }

  *#list(prefix: ByteString): Op<Found[]> {
    const session = this.#session;
    const parent = yield* this.#parent();
    const all: Found[] = [];
    for (let after: ByteString | undefined; parent !== undefined; ) {
      const page = yield* session.names.page(parent, { prefix, after, limit: PAGE_ENTRIES });
      if (page.length === 0) break;
      for (const { name } of page) {
        const found = yield* session.retrying(() => this.#look(name));
        if (found !== undefined) all.push(found);
      }
      after = page[page.length - 1].name;
      yield* session.pause();
    }
    return all;
  }

  /** Brings the tenant's stream into line with its settings, or closes it if the tenant is being deleted. */
  *#join(root: NodeRef): Op {
    try {
      yield* call(this.#session.transport, root, 'joinTenant', { ino: root.ino });
    } catch (error) {
      if (codeOf(error) !== 'ECLOSED' && codeOf(error) !== 'EMFILE') throw error;
    }
  }

  *#makeDirectory(dir: NodeRef, name: ByteString, wanted: Partial<NewName>): Op<NodeRef> {
    try {
      return yield* this.#session.names.create(dir, name, { ...wanted, kind: Kind.directory, mode: 0o755 });
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
      const isTaken = ((yield* this.#session.names.lookup(dir, name))?.kind ?? Kind.directory) !== Kind.directory;
      throw isTaken
        ? coded('ENOTDIR', `'${fromByteString(name)}' is not a directory`)
        : coded('EAGAIN', 'another caller made it first');
    }
  }

  *#make(name: ByteString, { partition, qos }: TenantChange): Op<Found> {
    const session = this.#session;
    const placement = { partition: partition ?? undefined, qos: qos ?? undefined };
    const takesUnpinned = session.transport.config.partitions.some(({ exclusive }) => !exclusive);
    const parent =
      (yield* this.#parent()) ??
      (yield* this.#makeDirectory(session.root, TENANTS_DIRECTORY, {
        durability: 'synced',
        partition: takesUnpinned ? undefined : placement.partition,
      }));
    const { subdirectories } = yield* session.files.stat(parent);
    const rotation = Math.max(subdirectories, this.#nextInRotation);
    this.#nextInRotation = rotation + 1;
    const root = {
      ...(yield* this.#makeDirectory(parent, name, { ...placement, rotation })),
      kind: Kind.directory,
      expiresAtMs: 0,
    };
    return { parent, name, root, detail: yield* session.files.describe(root), settings: undefined };
  }

  *#configure(
    name: ByteString,
    change: TenantChange,
    newPin: number | undefined,
  ): Op<{ root: NodeRef; policy: ByteString; needsLabels: boolean }> {
    const session = this.#session;
    const { transport } = session;
    let found = yield* this.#look(name);
    if (found?.settings?.isDeleted) {
      yield* this.#retire(name);
      throw coded('EAGAIN', 'the tenant of that name was being deleted');
    }
    const io = change.io ?? found?.settings?.io ?? { class: 'best-effort', weight: 1 };
    const old: Policy = decodePolicy(found?.detail.inode.policy ?? '');
    const pin = change.partition === undefined ? livePin(transport.config, old) : newPin;
    if (io.class === 'reserved') {
      const request = { ino: found?.root.ino ?? 0, io, partitions: pin === undefined ? undefined : [pin] };
      yield* call(transport, session.root, 'admitTenant', request);
    }
    found ??= yield* this.#make(name, change);
    const { root, detail, settings: before } = found;
    const qos = change.qos === undefined ? decodePolicy(detail.inode.policy).qos : (change.qos ?? undefined);
    const policy = encodePolicy({ tenant: root.ino, pin, qos });
    const isNewPolicy = policy !== detail.inode.policy;
    const hasFiles = isNewPolicy && (yield* session.names.page(root, { limit: 1 })).length > 0;
    const after: TenantSettings = {
      name: fromByteString(name),
      quota: changedQuota(before?.quota ?? {}, change.quota),
      io,
      isRelabelling: hasFiles || before?.isRelabelling,
    };
    if (isNewPolicy || encodeSettings(after) !== detail.metadata)
      yield* configure(session, root, detail, before, after, policy);
    return { root, policy, needsLabels: isNewPolicy || after.isRelabelling === true };
  }

  /** Shuts the tenant's views out, and then frees its name. */
  *#retire(name: ByteString): Op<boolean> {
    const session = this.#session;
    const found = yield* this.#look(name);
    if (found?.settings === undefined) return false;
    const { parent, root, detail, settings } = found;
    const after: TenantSettings = { ...settings, isDeleted: true };
    if (!settings.isDeleted) yield* configure(session, root, detail, settings, after, detail.inode.policy);
    yield* this.#join(root);
    const toName = toByteString(`${DELETED_PREFIX}${root.ino}`);
    yield* session.names.rename({
      fromDir: parent,
      fromName: name,
      entry: root,
      toDir: parent,
      toName,
      replaced: undefined,
      guards: [],
    });
    return !settings.isDeleted;
  }
}
