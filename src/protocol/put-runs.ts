/** Finds consecutive puts in a ring that the WebAssembly core can carry out in one call, as a run. */
import { PUT_TAG } from './frames.js';
import {
  CALL_TYPE,
  PUT_FLAGS,
  PUT_IS_PLAIN,
  PUT_IS_STAMPED,
  PUT_IS_SYNCED,
  PUT_NAME,
  PUT_VALUE_LENGTH,
  RING_FRAME_HEADER,
} from './put-layout.js';

/**
 * How many of the `maxBytes` of ring frames from `start` on are plain puts of one durability. A marker that sends the
 * reader back to the ring's start, and a frame that is only part of a message, end the run like any other request.
 */
export function plainPutBytes(
  view: DataView,
  start: number,
  maxBytes: number,
  maxCount: number,
  maxValueBytes: number,
): number {
  let at = start;
  for (let count = 0, wanted = -1; count < maxCount && at < start + maxBytes; count++) {
    const length = view.getInt32(at, true);
    const frame = at + RING_FRAME_HEADER;
    const next = frame + ((length + 7) & ~7);
    if (length < PUT_NAME || next > start + maxBytes || view.getInt32(at + 4, true) !== 0) break;
    if (view.getUint8(frame + CALL_TYPE) !== PUT_TAG) break;
    const flags = view.getUint8(frame + PUT_FLAGS) & (PUT_IS_PLAIN | PUT_IS_SYNCED | PUT_IS_STAMPED);
    if (count === 0) wanted = flags | PUT_IS_PLAIN;
    if (flags !== wanted || view.getUint32(frame + PUT_VALUE_LENGTH, true) > maxValueBytes) break;
    at = next;
  }
  return at - start;
}

export const runIsStamped = (frames: Uint8Array): boolean =>
  (frames[RING_FRAME_HEADER + PUT_FLAGS] & PUT_IS_STAMPED) !== 0;

export const runIsSynced = (frames: Uint8Array): boolean =>
  (frames[RING_FRAME_HEADER + PUT_FLAGS] & PUT_IS_SYNCED) !== 0;
