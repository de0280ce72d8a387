/** Checks the arguments of `store.tenants` and `store.tenant`, and makes their results. */
import { type ByteString, fromByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import type { Op } from '../base/op.js';
import { limitOf } from '../protocol/accounts.js';
import { ROOT_INO } from '../protocol/nodes.js';
import { decodePolicy, livePin } from '../qos/policy.js';
import { namedLevels } from '../qos/score.js';
import { addsUpTo, allParts, type Part, partsOf, sumOf } from '../vfs/accounts.js';
import { escapeName } from '../vfs/fs/escape.js';
import { Session } from '../vfs/session.js';
import { TENANTS_DIRECTORY, type Tenant, type TenantChange, TenantDirectory } from '../vfs/tenants.js';
import { checkText } from './options/key-arguments.js';
import { checkIo, checkName, checkQos } from './options/options.js';
import { mustBe, number, object, type Shape, size } from './options/shapes.js';
import type { TenantInfo } from './options/tenant-options.js';
import { TenantTransport } from './tenants-transport.js';

const MAX_NAME_BYTES = 64;
const MAX_QUOTA = 2 ** 50;
/** How often usage is read again, when files move between the readings of two partitions. */
const MAX_READINGS = 20;

const orNull = <T>(check: Shape<T>['check']): Shape<T | null> => ({
  check: (value, what) => (value === null ? null : check(value, what)),
  schema: {},
});

const quota = object({ bytes: orNull(size(0, MAX_QUOTA).check), files: orNull(number(0, MAX_QUOTA, 'integer').check) });
const tenantOptions = object({
  quota: orNull(quota.check),
  io: orNull(checkIo),
  partition: orNull(checkName),
  qos: orNull(checkQos),
});

function checkTenantName(name: unknown): ByteString {
  const bytes = checkText(name, "the tenant's name", MAX_NAME_BYTES);
  if (/^(\.|$)|[/\p{Cc}]/u.test(name as string))
    throw mustBe("the tenant's name", "text that has no '/' or control character, and does not start with '.'", name);
  return bytes;
}

export class TenantsControl {
  readonly #session: Session;
  readonly #directory: TenantDirectory;

  constructor(session: Session) {
    if (session.root.ino !== ROOT_INO) throw coded('EPERM', "only a view of the store's root has its tenants");
    this.#session = session;
    this.#directory = new TenantDirectory(session);
  }

  set(name: string, options: unknown = {}): Promise<void> {
    const bytes = checkTenantName(name);
    const { io, ...rest } = tenantOptions.check(options, 'options');
    const change: TenantChange = { ...rest, io: io === null ? checkIo(undefined) : io };
    return this.#change(this.#directory.set(bytes, change));
  }

  get(name: string): Promise<TenantInfo | undefined> {
    return this.#session.run(this.#get(checkTenantName(name)));
  }

  list(): Promise<TenantInfo[]> {
    return this.#session.run(this.#list());
  }

  delete(name: string): Promise<boolean> {
    return this.#change(this.#directory.delete(checkTenantName(name)));
  }

  /** A session under the tenant's root. It takes a channel only when it is used, and does not hold that root. */
  async enter(name: string): Promise<Session> {
    const parent = this.#session;
    const tenant = await parent.run(this.#directory.find(checkTenantName(name)));
    if (tenant === undefined) throw coded('ENOENT', `there is no tenant ${JSON.stringify(name)}`);
    const root = { partition: tenant.root.partition, ino: tenant.root.ino };
    const { pin } = decodePolicy(tenant.detail.inode.policy);
    const transport = new TenantTransport(parent.transport, { root, pin });
    const scope = {
      root: { ...root },
      directories: [ROOT_INO, tenant.parent.ino],
      names: [TENANTS_DIRECTORY, tenant.name],
    };
    const session = new Session(transport, scope);
    transport.detachWhenIdle(new WeakRef(session));
    return parent.enlist(session);
  }

  #change<T>(op: Op<T>): Promise<T> {
    if (this.#session.readOnly) throw coded('EROFS', 'the store is open read-only');
    return this.#session.run(op);
  }

  *#get(name: ByteString): Op<TenantInfo | undefined> {
    const { transport } = this.#session;
    for (let reading = 1; ; reading++) {
      const tenant = yield* this.#directory.find(name);
      if (tenant === undefined) return undefined;
      const limit = limitOf(tenant.settings.quota);
      const parts = yield* partsOf(transport, tenant.root.ino, limit);
      if (addsUpTo(parts, limit) || reading === MAX_READINGS) return infoOf(this.#session, tenant, parts);
      yield transport.sleep(reading);
    }
  }

  *#list(): Op<TenantInfo[]> {
    const tenants = yield* this.#directory.all();
    const accounts = yield* allParts(this.#session.transport);
    const infos = [];
    for (const tenant of tenants) {
      const parts = accounts.get(tenant.root.ino) ?? [];
      const isWhole = addsUpTo(parts, limitOf(tenant.settings.quota));
      const info = isWhole ? infoOf(this.#session, tenant, parts) : yield* this.#get(tenant.name);
      if (info !== undefined) infos.push(info);
    }
    return infos;
  }
}

function infoOf({ transport: { config } }: Session, { name, settings, detail }: Tenant, parts: Part[]): TenantInfo {
  const policy = decodePolicy(detail.inode.policy);
  const pin = livePin(config, policy);
  return {
    name: fromByteString(name),
    path: `/${TENANTS_DIRECTORY}/${fromByteString(escapeName(name))}`,
    quota: settings.quota,
    io: settings.io,
    ...(pin !== undefined && { partition: config.partitions.find(({ id }) => id === pin)!.name }),
    ...(policy.qos !== undefined && { qos: namedLevels(policy.qos) }),
    usage: sumOf(parts, 'used'),
  };
}
