/** The encoding of a `put` request, by hand since it is the commonest. put-layout.ts has its offsets. */
import { type ByteString, copyBytes, readByteString, writeByteString } from '../base/bytes.js';
import { MAX_KEY_BYTES, MAX_METADATA_BYTES, MAX_POLICY_BYTES, PIECE_BYTES } from '../base/limits.js';
import { type Codec, type Decoder, type Encoder, malformed } from './codec.js';
import {
  CALL_FIELDS,
  PUT_DIRECTORY,
  PUT_EXPIRY,
  PUT_FLAGS,
  PUT_HAS_IF_VERSION,
  PUT_HAS_VALUE,
  PUT_IF_ABSENT,
  PUT_IF_VERSION,
  PUT_IS_PLAIN,
  PUT_IS_SYNCED,
  PUT_METADATA_LENGTH,
  PUT_NAME,
  PUT_NAME_LENGTH,
  PUT_POLICY_LENGTH,
  PUT_VALUE_LENGTH,
} from './put-layout.js';

/** Sets a key to a value that travels with it, or without a value deletes the key. */
export interface PutRequest {
  dir: number;
  name: ByteString;
  value: Uint8Array | undefined;
  metadata: ByteString;
  expiresAtMs: number;
  ifVersion: number | undefined;
  ifAbsent: boolean;
  /** The directory's policy as the client knows it. If it has changed, the put gets EAGAIN. */
  policy: ByteString;
  synced: boolean;
}

function wholeAt(view: DataView, at: number): number {
  const value = view.getFloat64(at, true);
  if (!Number.isSafeInteger(value) || value < 0) throw malformed('a count is not a whole number');
  return value;
}

export const putRequest: Codec<PutRequest> = {
  write(out: Encoder, put: PutRequest): void {
    const { name, policy, metadata, value, ifVersion, expiresAtMs } = put;
    const valueAt = PUT_NAME + ((name.length + policy.length + metadata.length + 7) & ~7);
    const valueLength = value === undefined ? 0 : value.length;
    const frame = out.skip(valueAt + valueLength - CALL_FIELDS) - CALL_FIELDS;
    const { bytes, view } = out;
    const isPlain = value !== undefined && metadata === '' && expiresAtMs === 0;
    bytes[frame + PUT_FLAGS] =
      (put.synced ? PUT_IS_SYNCED : 0) |
      (isPlain ? PUT_IS_PLAIN : 0) |
      (value !== undefined ? PUT_HAS_VALUE : 0) |
      (put.ifAbsent ? PUT_IF_ABSENT : 0) |
      (ifVersion !== undefined ? PUT_HAS_IF_VERSION : 0);
    view.setUint16(frame + PUT_NAME_LENGTH, name.length, true);
    view.setFloat64(frame + PUT_DIRECTORY, put.dir, true);
    view.setFloat64(frame + PUT_IF_VERSION, ifVersion ?? 0, true);
    view.setFloat64(frame + PUT_EXPIRY, expiresAtMs, true);
    view.setUint32(frame + PUT_VALUE_LENGTH, valueLength, true);
    view.setUint16(frame + PUT_POLICY_LENGTH, policy.length, true);
    view.setUint16(frame + PUT_METADATA_LENGTH, metadata.length, true);
    const policyAt = writeByteString(bytes, frame + PUT_NAME, name);
    if (policy !== '' || metadata !== '') writeByteString(bytes, writeByteString(bytes, policyAt, policy), metadata);
    if (value !== undefined) copyBytes(bytes, frame + valueAt, value, 0, valueLength);
  },

  read(input: Decoder): PutRequest {
    const { bytes, view } = input;
    const frame = input.skip(PUT_NAME - CALL_FIELDS) - CALL_FIELDS;
    const flags = bytes[frame + PUT_FLAGS];
    const nameLength = view.getUint16(frame + PUT_NAME_LENGTH, true);
    const policyLength = view.getUint16(frame + PUT_POLICY_LENGTH, true);
    const metadataLength = view.getUint16(frame + PUT_METADATA_LENGTH, true);
    const valueLength = view.getUint32(frame + PUT_VALUE_LENGTH, true);
    const isTooLong =
      nameLength > MAX_KEY_BYTES ||
      policyLength > MAX_POLICY_BYTES ||
      metadataLength > MAX_METADATA_BYTES ||
      valueLength > PIECE_BYTES;
    if (isTooLong) throw malformed('a field of a put is too long');
    const nameAt = input.skip((nameLength + policyLength + metadataLength + 7) & ~7);
    const value = input.part(input.skip(valueLength), valueLength);
    return {
      dir: wholeAt(view, frame + PUT_DIRECTORY),
      name: readByteString(bytes, nameAt, nameLength),
      value: flags & PUT_HAS_VALUE ? (input.copies ? Buffer.from(value) : value) : undefined,
      metadata: readByteString(bytes, nameAt + nameLength + policyLength, metadataLength),
      expiresAtMs: wholeAt(view, frame + PUT_EXPIRY),
      ifVersion: flags & PUT_HAS_IF_VERSION ? wholeAt(view, frame + PUT_IF_VERSION) : undefined,
      ifAbsent: (flags & PUT_IF_ABSENT) !== 0,
      policy: readByteString(bytes, nameAt + nameLength, policyLength),
      synced: (flags & PUT_IS_SYNCED) !== 0,
    };
  },
};
