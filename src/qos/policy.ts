/**
 * A file's pin and QoS target, as its inode keeps them: the pin's partition id in decimal, if any, and then
 * `,attribute=level` for each attribute of the target, sorted. Equal policies therefore have equal encodings.
 */
import { type ByteString, fromByteString, toByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { MAX_POLICY_BYTES } from '../base/limits.js';
import type { QosLevels, StoreConfig } from '../base/settings.js';

export interface Policy {
  /** A partition's id. The pin lapses when that partition is removed. */
  readonly pin?: number;
  /** Never empty once decoded. */
  readonly qos?: QosLevels;
}

const NO_POLICY: Policy = Object.freeze({});
const MAX_CACHED = 1024;
/** Not an `lru-cache`: that would add 4 to 8 ms to importing bladefs, and a hit takes 1.5 to 2 times as long. */
const decoded = new Map<ByteString, Policy>();

export function encodePolicy({ pin, qos = {} }: Policy): ByteString {
  const pairs = Object.keys(qos)
    .sort()
    .map((attribute) => `,${attribute}=${qos[attribute]}`);
  const bytes = toByteString(`${pin ?? ''}${pairs.join('')}`);
  if (bytes.length > MAX_POLICY_BYTES) {
    throw coded('EINVAL', `the wanted QoS takes ${bytes.length} bytes, and at most ${MAX_POLICY_BYTES} can be stored`);
  }
  return bytes;
}

/** The result is frozen and shared, so what is derived from a policy can be cached by its identity. */
export function decodePolicy(bytes: ByteString): Policy {
  if (bytes === '') return NO_POLICY;
  let policy = decoded.get(bytes);
  if (policy === undefined) {
    const [pin, ...pairs] = fromByteString(bytes).split(',');
    const levels = pairs.map((pair) => pair.split('=')).map(([attribute, level]) => [attribute, Number(level)]);
    policy = Object.freeze({
      ...(pin !== '' && { pin: Number(pin) }),
      ...(levels.length > 0 && { qos: Object.freeze(Object.fromEntries(levels)) }),
    });
    if (decoded.size >= MAX_CACHED) decoded.clear();
    decoded.set(bytes, policy);
  }
  return policy;
}

/** The partition that a policy is pinned to, unless that one is gone or going. */
export function livePin(config: StoreConfig, { pin }: Policy): number | undefined {
  return pin !== undefined && config.partitions.some(({ id, draining }) => id === pin && !draining) ? pin : undefined;
}
