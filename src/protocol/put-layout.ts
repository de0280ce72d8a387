/**
 * The frame of a `put` request, as offsets from its start. The WebAssembly core reads it in place and imports this
 * file, so it holds plain numbers only.
 */

/** In a ring, a frame follows its i32 length and an i32 flag, and is padded to 8 bytes. */
export const RING_FRAME_HEADER = 8;

/** Every request starts with a u32 id, a u8 type, and the f64 time of its issue. */
export const CALL_TYPE = 4;
export const CALL_ISSUED = 5;
export const CALL_FIELDS = 13;

export const PUT_FLAGS = 13;
export const PUT_NAME_LENGTH = 14;
export const PUT_DIRECTORY = 16;
export const PUT_IF_VERSION = 24;
export const PUT_EXPIRY = 32;
export const PUT_VALUE_LENGTH = 40;
export const PUT_POLICY_LENGTH = 44;
export const PUT_METADATA_LENGTH = 46;
/** The name, the policy and the metadata, and then from the next multiple of 8 the value. */
export const PUT_NAME = 48;

export const PUT_IS_SYNCED = 1;
/** It has a value, and neither metadata nor an expiry time. */
export const PUT_IS_PLAIN = 2;
export const PUT_HAS_VALUE = 4;
export const PUT_IF_ABSENT = 8;
export const PUT_HAS_IF_VERSION = 16;
/** A stamp follows the value. */
export const PUT_IS_STAMPED = 32;
