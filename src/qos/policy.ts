/**
 * A file's pin and QoS target, as its inode keeps them: the pin's partition id in decimal, if any, and then
 * `,attribute=level` for each attribute of the target, sorted. Equal policies therefore have equal encodings.
 * The accounts that it counts against, if any, come before all that: see accounts-layout.ts.
 */
import { type ByteString, fromByteString, toByteString } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { MAX_POLICY_BYTES } from '../base/limits.js';
import type { QosLevels, StoreConfig } from '../base/settings.js';
import { ACCOUNTS_BYTES, ACCOUNTS_MARK, BUCKET_ACCOUNT, TENANT_ACCOUNT } from './accounts-layout.js';

export interface Policy {
  /** The root of the tenant whose quota it counts against. */
  readonly tenant?: number;
  /** The directory of the evicting bucket whose size it counts against. */
  readonly bucket?: number;
  /** A partition's id. The pin lapses when that partition is removed. */
  readonly pin?: number;
  /** Never empty once decoded. */
  readonly qos?: QosLevels;
}

const NO_POLICY: Policy = Object.freeze({});
const MAX_CACHED = 1024;
/** Not an `lru-cache`: that would add 4 to 8 ms to importing bladefs, and a hit takes 1.5 to 2 times as long. */
const decoded = new Map<ByteString, Policy>();

export const hasAccounts = (policy: ByteString): boolean => policy !== '' && policy.charCodeAt(0) === ACCOUNTS_MARK;
/** The part of a policy that names its accounts. */
export const accountsOf = (policy: ByteString): ByteString =>
  hasAccounts(policy) ? policy.slice(0, ACCOUNTS_BYTES) : '';
export const withoutAccounts = (policy: ByteString): ByteString =>
  hasAccounts(policy) ? policy.slice(ACCOUNTS_BYTES) : policy;

export const isEvictable = (policy: ByteString): boolean =>
  hasAccounts(policy) && decodePolicy(policy).bucket !== undefined;

function encodeAccounts(tenant: number, bucket: number): ByteString {
  if (tenant + bucket === 0) return '';
  const bytes = Buffer.alloc(ACCOUNTS_BYTES, ACCOUNTS_MARK);
  bytes.writeDoubleLE(tenant, TENANT_ACCOUNT);
  bytes.writeDoubleLE(bucket, BUCKET_ACCOUNT);
  return bytes.toString('latin1');
}

function decodeAccounts(policy: ByteString): Policy {
  if (!hasAccounts(policy)) return NO_POLICY;
  if (policy.length < ACCOUNTS_BYTES) throw coded('ECORRUPT', "a file's policy ends within its accounts");
  const bytes = Buffer.from(policy, 'latin1');
  const [tenant, bucket] = [bytes.readDoubleLE(TENANT_ACCOUNT), bytes.readDoubleLE(BUCKET_ACCOUNT)];
  return { ...(tenant !== 0 && { tenant }), ...(bucket !== 0 && { bucket }) };
}

export function encodePolicy({ pin, qos = {}, tenant = 0, bucket = 0 }: Policy): ByteString {
  const pairs = Object.keys(qos)
    .sort()
    .map((attribute) => `,${attribute}=${qos[attribute]}`);
  const bytes = encodeAccounts(tenant, bucket) + toByteString(`${pin ?? ''}${pairs.join('')}`);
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
    const [pin, ...pairs] = fromByteString(withoutAccounts(bytes)).split(',');
    const levels = pairs.map((pair) => pair.split('=')).map(([attribute, level]) => [attribute, Number(level)]);
    policy = Object.freeze({
      ...decodeAccounts(bytes),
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
