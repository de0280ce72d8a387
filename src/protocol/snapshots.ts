/** The parts of the messages about snapshots. */
import { type CodedError, coded } from '../base/errors.js';
import { type Codec, type Decoded, flag, list, malformed, struct, text, u8, u32, whole } from './codec.js';

/** Named and unnamed snapshots are numbered apart. */
export const snapshotId = struct({ isNamed: flag, id: whole });
export type SnapshotId = Decoded<typeof snapshotId>;

/** `partitions`: those that the store had at the instant. */
export const taken = struct({ id: u32, timeMs: whole, partitions: list(u8) });
export type Taken = Decoded<typeof taken>;

/** What each partition is told of a named snapshot that is being taken. */
export const naming = struct({ id: whole, name: text, partitions: list(u8) });
export type Naming = Decoded<typeof naming>;

/** A partition's part of a named snapshot. `timeMs` is 0 if it was never confirmed. */
export const part = struct({ id: whole, timeMs: whole, name: text, partitions: list(u8) });

export const snapshotGone = (why: string): CodedError => coded('EIDRM', `the snapshot is gone: ${why}`);

/** A request or a reply inside another. */
export interface Carried {
  type: string;
  value: unknown;
}

/** A byte for the type's place among `variants`, then its fields. The variants are asked for at the first use. */
export function carried(variants: () => { type: string; codec: Codec<unknown> }[]): Codec<Carried> {
  let known: ReturnType<typeof variants> | undefined;
  return {
    write(out, { type, value }): void {
      known ??= variants();
      const tag = known.findIndex((variant) => variant.type === type);
      u8.write(out, tag);
      known[tag].codec.write(out, value);
    },
    read(input): Carried {
      known ??= variants();
      const variant = known[u8.read(input)];
      if (variant === undefined) throw malformed('a snapshot answers no such request');
      return { type: variant.type, value: variant.codec.read(input) };
    },
  };
}
