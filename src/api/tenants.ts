/** `store.tenants`. The work is in tenants-control.ts, which loads at the first call. */
import type { Session } from '../vfs/session.js';
import type { TenantInfo, TenantOptions } from './options/tenant-options.js';
import type { TenantsControl } from './tenants-control.js';

export class Tenants {
  readonly #session: Session;
  #control: Promise<TenantsControl> | undefined;

  /** @internal */
  constructor(session: Session) {
    this.#session = session;
  }

  /** Makes a tenant or changes one, durably. Its open views follow at once. */
  async set(name: string, options?: TenantOptions): Promise<void> {
    return (await this.#load()).set(name, options);
  }

  /** Its settings and its usage, or `undefined`. */
  async get(name: string): Promise<TenantInfo | undefined> {
    return (await this.#load()).get(name);
  }

  /** All of them, in the order of their names. */
  async list(): Promise<TenantInfo[]> {
    return (await this.#load()).list();
  }

  /** Shuts its views out and removes its files. Gives whether there was such a tenant. */
  async delete(name: string): Promise<boolean> {
    return (await this.#load()).delete(name);
  }

  /** @internal */
  async enter(name: string): Promise<Session> {
    return (await this.#load()).enter(name);
  }

  #load(): Promise<TenantsControl> {
    this.#control ??= import('./tenants-control.js').then(({ TenantsControl }) => new TenantsControl(this.#session));
    return this.#control;
  }
}
