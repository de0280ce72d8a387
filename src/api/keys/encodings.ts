/** How a bucket's values become bytes, and come back. */
import { coded, messageOf } from '../../base/errors.js';
import { checkBytes } from '../options/key-arguments.js';
import { mustBe } from '../options/shapes.js';

/** Text that `encode` gives is stored as UTF-8. */
export interface Codec<V> {
  encode(value: V): string | Uint8Array;
  decode(bytes: Buffer): V;
}

// biome-ignore lint/suspicious/noExplicitAny: a codec of any type.
export type Encoding = 'buffer' | 'utf8' | 'json' | Codec<any>;

const UTF8: Codec<unknown> = { encode: (value) => value as string, decode: (bytes) => bytes.toString() };

const JSON_TEXT: Codec<unknown> = {
  encode(value) {
    const json = JSON.stringify(value);
    // JSON would turn these two into an empty object without a word.
    if (json === undefined || value instanceof Map || value instanceof Set)
      throw mustBe('it', 'what JSON can hold', value);
    return json;
  },
  decode: (bytes) => JSON.parse(bytes.toString()),
};

/** A codec, with its failures as coded errors that name the key. */
export class Coder {
  readonly #codec: Codec<unknown>;

  constructor(codec: Codec<unknown>) {
    this.#codec = codec;
  }

  /** Whether a part of a value can be decoded. */
  get takesRanges(): boolean {
    return this.#codec === UTF8;
  }

  encode(value: unknown): Uint8Array {
    try {
      return checkBytes(this.#codec.encode(value), 'what is stored');
    } catch (error) {
      throw coded('EINVAL', `the value cannot be encoded: ${messageOf(error)}`, error);
    }
  }

  decode(key: string, bytes: Buffer | undefined): unknown {
    try {
      return bytes && this.#codec.decode(bytes);
    } catch (error) {
      const message = `the value of ${JSON.stringify(key)} cannot be decoded: ${messageOf(error)}`;
      throw Object.assign(coded('EDECODE', message, error), { key });
    }
  }
}

/** Undefined for plain bytes. */
export function coderOf(encoding: unknown): Coder | undefined {
  if (encoding === undefined || encoding === 'buffer') return undefined;
  const codec = (encoding === 'utf8' ? UTF8 : encoding === 'json' ? JSON_TEXT : encoding) as Codec<unknown> | null;
  if (typeof codec?.encode === 'function' && typeof codec.decode === 'function') return new Coder(codec);
  throw mustBe('options.encoding', "'buffer', 'utf8', 'json' or { encode, decode }", encoding);
}
