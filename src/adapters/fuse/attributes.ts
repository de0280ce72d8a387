/** Shows a file's QoS target and partition as extended attributes. */

import type { Qos } from '../../api/options/options.js';
import type { Store } from '../../api/store.js';
import { coded } from '../../base/errors.js';

const QOS_PREFIX = 'user.bladefs.qos.';
const PARTITION = 'user.bladefs.partition';
const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;

export type Mounted = Pick<Store, 'fs' | 'qos' | 'locate'>;

const absent = () => coded('ENODATA', 'no such attribute');

/** Method names and arguments are the binding's. */
export class Attributes {
  readonly #store: Mounted;

  constructor(store: Mounted) {
    this.#store = store;
  }

  /** The partition is left out, or `cp -a` and `rsync -X` would try to set it on their copies. */
  async listxattr(path: string): Promise<Buffer> {
    const isLink = (await this.#store.fs.promises.lstat(path)).isSymbolicLink();
    const names = isLink ? [] : Object.keys(await this.#store.qos.get(path));
    return Buffer.from(names.map((name) => `${QOS_PREFIX}${name}\0`).join(''));
  }

  /** Gives undefined for an attribute that is not there: the kernel asks for one before every write. */
  async getxattr(path: string, name: string): Promise<Buffer | undefined> {
    if (name === PARTITION) return Buffer.from((await this.#store.locate(path)).partition);
    if (!name.startsWith(QOS_PREFIX)) return undefined;
    const target = await this.#store.qos.get(path);
    const attribute = name.slice(QOS_PREFIX.length);
    return Object.hasOwn(target, attribute) ? Buffer.from(String(target[attribute])) : undefined;
  }

  async setxattr(path: string, name: string, value: Buffer, _position: number, flags: number): Promise<void> {
    if (name === PARTITION) throw coded('EPERM', `${PARTITION} is read-only`);
    if (!name.startsWith(QOS_PREFIX)) throw coded('ENOTSUP', `only attributes under ${QOS_PREFIX} are stored`);
    const attribute = name.slice(QOS_PREFIX.length);
    const text = value.toString().trim();
    const target = await this.#store.qos.get(path);
    if (flags & XATTR_CREATE && Object.hasOwn(target, attribute)) throw coded('EEXIST', 'the attribute is set');
    if (flags & XATTR_REPLACE && !Object.hasOwn(target, attribute)) throw absent();
    const level = /^-?[\d.]+$/.test(text) ? Number(text) : (text as Qos[string]);
    await this.#store.qos.set(path, { [attribute]: level }, { merge: true });
  }

  async removexattr(path: string, name: string): Promise<void> {
    if (name === PARTITION) throw coded('EPERM', `${PARTITION} is read-only`);
    if ((await this.getxattr(path, name)) === undefined) throw absent();
    await this.#store.qos.set(path, { [name.slice(QOS_PREFIX.length)]: null }, { merge: true });
  }
}
