/**
 * What a served store and its clients say to each other. On the socket each packet follows its length, a u32.
 *
 * The owner speaks first, with `greeting`. That one never changes, so that any two releases can tell whether they can talk.
 * versions.ts says what else may.
 */

import { MAX_BATCH_BYTES, MAX_KEY_BYTES } from '../../base/limits.js';
import type { StoreConfig } from '../../base/settings.js';
import {
  byteString,
  type Decoded,
  type Decoder,
  data,
  flag,
  json,
  list,
  real,
  struct,
  text,
  u8,
  u32,
  union,
  whole,
} from '../../protocol/codec.js';

/** The largest request is a batch, with its steps and the values that it carries. */
export const MAX_REQUEST_BYTES = 2 * MAX_BATCH_BYTES;
/** The largest replies are reports and traces. */
export const MAX_REPLY_BYTES = 1024 * 1024 * 1024;

/** Any value, as `node:v8` serialises it. Never on the data path. */
const value = data(Number.POSITIVE_INFINITY);
const change = struct({ renamed: flag, directories: list(whole), names: list(byteString(MAX_KEY_BYTES)), ino: whole });

/** A branch is a client's view, or the connection itself, which is branch 0. Clients number branches and tasks. */
export const toOwner = union({
  /**
   * A request's frame follows, with its age for its time of issue. `watched`: whether the client knows of a watcher.
   */
  request: struct({ branch: u32, partition: u8, watched: flag }),
  branch: struct({ task: u32, parent: u32, options: value }),
  close: struct({ branch: u32 }),
  /** Calls a method of the store. `options` is the place of the argument that takes a signal and a progress callback. */
  invoke: struct({ task: u32, method: text, args: value, options: u8, signal: flag, progress: flag }),
  abort: struct({ task: u32 }),
  watch: struct({ on: flag }),
  announce: change,
  /** The client has taken the next number in the rotation. */
  rotation: struct({}),
  /** The version of the protocol that the client has picked. */
  hello: struct({ protocol: u32 }),
});

const TO_CLIENT = {
  /** The owner's terms follow. */
  greeting: struct({ release: text }),
  config: struct({ config: json<StoreConfig>() }),
  /** Goes ahead of replies, if it has changed. `freeBytes` is in the order of the config's partitions. */
  status: struct({ watched: flag, rotation: u32, freeBytes: list(real) }),
  /** A reply's frame follows. */
  reply: struct({}),
  progress: struct({ task: u32, value }),
  outcome: struct({ task: u32, failed: flag, value }),
  change,
  /** The last packet: why the owner hangs up. `isFinal`: the client is at fault, and should not come again. */
  farewell: struct({ reason: text, isFinal: flag }),
};
const TO_CLIENT_KINDS = Object.keys(TO_CLIENT).length;

export const toClient = union(TO_CLIENT);

export type ToOwner = Decoded<typeof toOwner>;
export type ToClient = Decoded<typeof toClient>;

/** A later release may send kinds of packet that this one has never heard of. */
export const isKnownToClient = (input: Decoder): boolean => input.bytes[input.at] < TO_CLIENT_KINDS;
