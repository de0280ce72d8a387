/** Binary encodings, built from parts so that each message states its layout once. Little-endian throughout. */
import {
  type ByteString,
  copyBytes,
  dataViewOf,
  fromByteString,
  ownedCopy,
  ownedShortCopy,
  readByteString,
  SHORT_BYTES,
  toByteString,
  writeByteString,
} from '../base/bytes.js';
import { coded } from '../base/errors.js';

const INITIAL_BYTES = 16 * 1024;
const KEPT_BYTES = 1024 * 1024;

export class Encoder {
  #own: Buffer = Buffer.alloc(INITIAL_BYTES);
  #ownView = dataViewOf(this.#own);
  #limit = INITIAL_BYTES;
  bytes: Buffer = this.#own;
  view: DataView = this.#ownView;
  /** The message lies in `bytes` from `start` up to `length`. */
  start = 0;
  length = 0;

  /** Begins a message at the start of the encoder's own memory. */
  reset(): this {
    if (this.#own.length > KEPT_BYTES) this.#replaceOwn(INITIAL_BYTES);
    return this.resetOver(this.#own, this.#ownView, 0, this.#own.length);
  }

  /** Begins a message in another's memory. One that would pass `limit` moves to the encoder's own. */
  resetOver(bytes: Buffer, view: DataView, start: number, limit: number): this {
    this.bytes = bytes;
    this.view = view;
    this.start = this.length = start;
    this.#limit = limit;
    return this;
  }

  /** Makes room, and gives its offset. Read `bytes` and `view` only after this call. */
  skip(count: number): number {
    if (this.length + count > this.#limit) this.#moveToOwn(count);
    const at = this.length;
    this.length = at + count;
    return at;
  }

  #moveToOwn(moreBytes: number): void {
    const { bytes, start } = this;
    const usedBytes = this.length - start;
    const ownBytes = this.#own.length;
    if (usedBytes + moreBytes > ownBytes) this.#replaceOwn(Math.max(usedBytes + moreBytes + 1024, 2 * ownBytes));
    copyBytes(this.#own, 0, bytes, start, usedBytes);
    this.resetOver(this.#own, this.#ownView, 0, this.#own.length).length = usedBytes;
  }

  #replaceOwn(sizeBytes: number): void {
    this.#own = Buffer.allocUnsafeSlow(sizeBytes);
    this.#ownView = dataViewOf(this.#own);
  }
}

export class Decoder {
  readonly view: DataView;
  at = 0;
  end: number;
  /** Where the next `data` field is copied to, if it fits. */
  into: Buffer | undefined;
  readonly #buffer: ArrayBufferLike;
  readonly #byteOffset: number;

  /** Without `copies`, `data` fields are views of `bytes`. */
  constructor(
    readonly bytes: Buffer,
    readonly copies: boolean,
  ) {
    this.view = dataViewOf(bytes);
    this.end = bytes.length;
    this.#buffer = bytes.buffer;
    this.#byteOffset = bytes.byteOffset;
  }

  part(at: number, length: number): Uint8Array {
    return new Uint8Array(this.#buffer, this.#byteOffset + at, length);
  }

  over(at: number, length: number): this {
    this.at = at;
    this.end = at + length;
    return this;
  }

  skip(count: number): number {
    const { at } = this;
    if (count > this.end - at) throw malformed('it ends too soon');
    this.at = at + count;
    return at;
  }
}

export const malformed = (why: string): Error => coded('ECORRUPT', `malformed message: ${why}`);

export interface Codec<T> {
  write(out: Encoder, value: T): void;
  read(input: Decoder): T;
}

export type Decoded<C> = C extends Codec<infer T> ? T : never;

export const nothing: Codec<undefined> = { write(): void {}, read: () => undefined };

export const u8: Codec<number> = {
  write(out: Encoder, value: number): void {
    const at = out.skip(1);
    out.bytes[at] = value;
  },
  read: (input: Decoder) => input.bytes[input.skip(1)],
};

export const flag: Codec<boolean> = {
  write: (out: Encoder, value: boolean) => u8.write(out, value ? 1 : 0),
  read: (input: Decoder) => u8.read(input) !== 0,
};

export const u32: Codec<number> = {
  write(out: Encoder, value: number): void {
    const at = out.skip(4);
    out.view.setUint32(at, value, true);
  },
  read: (input: Decoder) => input.view.getUint32(input.skip(4), true),
};

/** Any finite number. */
export const real: Codec<number> = {
  write(out: Encoder, value: number): void {
    const at = out.skip(8);
    out.view.setFloat64(at, value, true);
  },
  read(input: Decoder): number {
    const value = input.view.getFloat64(input.skip(8), true);
    if (!Number.isFinite(value)) throw malformed('a number is not finite');
    return value;
  },
};

/** A whole number from 0 to 2^53, as a double. */
export const whole: Codec<number> = {
  write: real.write,
  read(input: Decoder): number {
    const value = input.view.getFloat64(input.skip(8), true);
    if (!Number.isSafeInteger(value) || value < 0) throw malformed('a count is not a whole number');
    return value;
  },
};

function lengthUpTo(input: Decoder, maxBytes: number): number {
  const length = u32.read(input);
  if (length > maxBytes) throw malformed(`a field is longer than ${maxBytes}`);
  return length;
}

export function byteString(maxBytes: number): Codec<ByteString> {
  return {
    write(out: Encoder, value: ByteString): void {
      const at = out.skip(4 + value.length);
      out.view.setUint32(at, value.length, true);
      writeByteString(out.bytes, at + 4, value);
    },
    read(input: Decoder): ByteString {
      const length = lengthUpTo(input, maxBytes);
      return readByteString(input.bytes, input.skip(length), length);
    },
  };
}

export function data(maxBytes: number): Codec<Uint8Array> {
  return {
    write(out: Encoder, value: Uint8Array): void {
      const at = out.skip(4 + value.length);
      out.view.setUint32(at, value.length, true);
      copyBytes(out.bytes, at + 4, value, 0, value.length);
    },
    read(input: Decoder): Uint8Array {
      const length = lengthUpTo(input, maxBytes);
      const at = input.skip(length);
      const { into } = input;
      if (into === undefined || into.length < length) {
        if (!input.copies) return input.part(at, length);
        return length <= SHORT_BYTES ? ownedShortCopy(input.view, at, length) : ownedCopy(input.part(at, length));
      }
      copyBytes(into, 0, input.part(at, length), 0, length);
      return length === into.length ? into : into.subarray(0, length);
    },
  };
}

const anyBytes = byteString(Number.POSITIVE_INFINITY);

export const text: Codec<string> = {
  write: (out: Encoder, value: string) => anyBytes.write(out, toByteString(value)),
  read: (input: Decoder) => fromByteString(anyBytes.read(input)),
};

/** For reports and settings, never for the data path. */
export function json<T>(): Codec<T> {
  return {
    write: (out: Encoder, value: T) => text.write(out, JSON.stringify(value)),
    read(input: Decoder): T {
      const source = text.read(input);
      try {
        return JSON.parse(source) as T;
      } catch {
        throw malformed('it is not JSON');
      }
    },
  };
}

export function optional<T>(codec: Codec<T>): Codec<T | undefined> {
  return {
    write(out: Encoder, value: T | undefined): void {
      flag.write(out, value !== undefined);
      if (value !== undefined) codec.write(out, value);
    },
    read: (input: Decoder) => (flag.read(input) ? codec.read(input) : undefined),
  };
}

export function list<T>(codec: Codec<T>): Codec<T[]> {
  return {
    write(out: Encoder, values: T[]): void {
      u32.write(out, values.length);
      for (const value of values) codec.write(out, value);
    },
    read(input: Decoder): T[] {
      // Every item takes a byte at least, which bounds what a damaged count can make this allocate.
      const values: T[] = [];
      for (let left = lengthUpTo(input, input.end - input.at); left > 0; left--) values.push(codec.read(input));
      return values;
    },
  };
}

type Fields = Record<string, Codec<unknown>>;
type OptionalIn<F extends Fields> = { [K in keyof F]: undefined extends Decoded<F[K]> ? K : never }[keyof F];
export type Struct<F extends Fields> = { [K in Exclude<keyof F, OptionalIn<F>>]: Decoded<F[K]> } & {
  [K in OptionalIn<F>]?: Decoded<F[K]>;
};

/** The fields in the order given. */
export function struct<F extends Fields>(fields: F): Codec<Struct<F>> {
  const names = Object.keys(fields);
  const codecs = Object.values(fields);
  return (compiled(names, codecs) ?? {
    write(out: Encoder, value: Record<string, unknown>): void {
      for (const [i, name] of names.entries()) codecs[i].write(out, value[name]);
    },
    read: (input: Decoder) => Object.fromEntries(names.map((name, i) => [name, codecs[i].read(input)])),
  }) as Codec<Struct<F>>;
}

/**
 * A struct's codec as code of its own, which runs several times faster than one loop that every struct shares. The
 * names are this program's, never a user's. Undefined where Node has been told not to make code from strings.
 */
function compiled(names: string[], codecs: Codec<unknown>[]): Codec<unknown> | undefined {
  const writes = names.map((name, i) => `c${i}.write(out, value.${name});`).join(' ');
  const reads = names.map((name, i) => `${name}: c${i}.read(input)`).join(', ');
  const source = `return { write(out, value) { ${writes} }, read(input) { return { ${reads} }; } };`;
  try {
    return new Function(...names.map((_, i) => `c${i}`), source)(...codecs);
  } catch {
    return undefined;
  }
}

export type Union<F extends Fields> = { [K in keyof F]: { type: K } & Decoded<F[K]> }[keyof F];

/** A byte for the variant's place in `variants`, then its fields. */
export function union<F extends Fields>(variants: F): Codec<Union<F>> {
  const types = Object.keys(variants);
  const codecs = Object.values(variants);
  return {
    write(out: Encoder, value: Union<F>): void {
      const tag = types.indexOf(value.type as string);
      u8.write(out, tag);
      codecs[tag].write(out, value);
    },
    read(input: Decoder): Union<F> {
      const tag = u8.read(input);
      if (tag >= types.length) throw malformed(`there is no variant ${tag}`);
      const value = codecs[tag].read(input) as { type: string };
      value.type = types[tag];
      return value as Union<F>;
    },
  };
}

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  const out = spare.reset();
  codec.write(out, value);
  return ownedCopy(out.bytes, 0, out.length);
}

const spare = new Encoder();

/** `data` fields of the result are views of `bytes`. */
export function decode<T>(codec: Codec<T>, bytes: Uint8Array): T {
  return codec.read(new Decoder(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length), false));
}
