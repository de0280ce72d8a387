/**
 * Where Keyv's entries lie in a bucket. Keyv joins a namespace and a key with a colon, so `app:eu:k` may be the key
 * `eu:k` of `app` or the key `k` of `app:eu`.
 *
 * | stored key                   | holds                                                                         |
 * | ---------------------------- | ----------------------------------------------------------------------------- |
 * | `namespace:key`              | an entry with no colon in either part                                         |
 * | `namespace` END `key`        | any other entry                                                               |
 * | `namespace:key`, more colons | an entry from release 1, shared by the namespaces that it could belong to     |
 * | END `namespace`              | nothing: it marks a namespace that was cleared, and sees no more shared ones  |
 */

const END = '\x1e';
const ESCAPE = '\x1d';
/** Stands for a colon in a namespace, so that no entry of `app:eu` starts with what `app` clears. */
const COLON = '\x1c';
/** Starts a key that Keyv did not prefix (`useKeyPrefix: false`). */
export const UNPREFIXED = '\x1f';

export class Namespace {
  /** What Keyv puts before a key. */
  readonly prefix: string;
  /** What the entries start with that a colon would leave in doubt. */
  readonly ownPrefix: string;
  readonly clearedMark: string;

  constructor(name: string) {
    let escaped = name;
    for (const [at, special] of [ESCAPE, END, COLON].entries()) escaped = escaped.replaceAll(special, ESCAPE + at);
    escaped = escaped.replaceAll(':', COLON);
    this.prefix = `${name}:`;
    this.ownPrefix = escaped + END;
    this.clearedMark = END + escaped;
  }

  /** `joined` starts with `prefix`. */
  storedKey(joined: string): string {
    return isInDoubt(joined) ? this.ownPrefix + joined.slice(this.prefix.length) : joined;
  }
}

export function isInDoubt(joined: string): boolean {
  return joined.indexOf(':') !== joined.lastIndexOf(':') || joined.includes(END);
}

export function isClearedMark(stored: string): boolean {
  return stored.startsWith(END);
}
