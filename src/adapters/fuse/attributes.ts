/** Wanted QoS and placement, shown as extended attributes. */
import { coded } from '../../base/errors.js';

const QOS_PREFIX = 'user.bladefs.qos.';
const PARTITION = 'user.bladefs.partition';
const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;

type Wishes = Record<string, string | number>;

export interface Placement {
  qos: { get(path: string): Promise<Wishes>; set(path: string, qos: Wishes): Promise<unknown> };
  locate(path: string): Promise<{ partition: string }>;
}

const absent = () => coded('ENODATA', 'no such attribute');

/** Method names and arguments are the binding's. */
export class Attributes {
  readonly #store: Placement;

  constructor(store: Placement) {
    this.#store = store;
  }

  /** The partition is left out, or `cp -a` and `rsync -X` would try to set it on their copies. */
  async listxattr(path: string): Promise<Buffer> {
    const names = Object.keys(await this.#store.qos.get(path));
    return Buffer.from(names.map((name) => `${QOS_PREFIX}${name}\0`).join(''));
  }

  /** Gives undefined for an attribute that is not there: the kernel asks for one before every write. */
  async getxattr(path: string, name: string): Promise<Buffer | undefined> {
    if (name === PARTITION) return Buffer.from((await this.#store.locate(path)).partition);
    if (!name.startsWith(QOS_PREFIX)) return undefined;
    const wishes = await this.#store.qos.get(path);
    const attribute = name.slice(QOS_PREFIX.length);
    return Object.hasOwn(wishes, attribute) ? Buffer.from(String(wishes[attribute])) : undefined;
  }

  async setxattr(path: string, name: string, value: Buffer, _position: number, flags: number): Promise<void> {
    if (name === PARTITION) throw coded('EPERM', `${PARTITION} is read-only`);
    if (!name.startsWith(QOS_PREFIX)) throw coded('ENOTSUP', `only attributes under ${QOS_PREFIX} are stored`);
    const attribute = name.slice(QOS_PREFIX.length);
    const text = value.toString().trim();
    const wishes = await this.#store.qos.get(path);
    if (flags & XATTR_CREATE && Object.hasOwn(wishes, attribute)) throw coded('EEXIST', 'the attribute is set');
    if (flags & XATTR_REPLACE && !Object.hasOwn(wishes, attribute)) throw absent();
    await this.#store.qos.set(path, { ...wishes, [attribute]: /^-?[\d.]+$/.test(text) ? Number(text) : text });
  }

  async removexattr(path: string, name: string): Promise<void> {
    if (name === PARTITION) throw coded('EPERM', `${PARTITION} is read-only`);
    const wishes = Object.entries(await this.#store.qos.get(path));
    const kept = wishes.filter(([attribute]) => QOS_PREFIX + attribute !== name);
    if (kept.length === wishes.length) throw absent();
    await this.#store.qos.set(path, Object.fromEntries(kept));
  }
}
