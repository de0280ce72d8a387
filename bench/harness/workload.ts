/** The pieces that workloads are made of: seeded data, concurrent callers, timing and checks. */

import { createCipheriv, createHash } from 'node:crypto';
import { coded } from '#dist/base/errors.js';

/** Seeded numbers in [0, 1). A Weyl sequence through a 32-bit mixer, which is plenty for picking keys. */
export function seededRandom(seed: number): () => number {
  let state = seed | 0;
  return () => {
    state = (state + 0x9e3779b9) | 0;
    let bits = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  };
}

/** Seeded, incompressible bytes. */
export function seededBytes(seed: number, sizeBytes: number): Buffer {
  const key = createHash('sha256').update(String(seed)).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(sizeBytes));
}

const WINDOWS = 2 ** 19;
let noise: Buffer = Buffer.alloc(0);

/**
 * The value that belongs to `index`: a window on fixed noise, so it costs nothing to make or to check, and half a
 * million neighbours differ. Do not write to it.
 */
export function valueAt(index: number, sizeBytes: number): Buffer {
  if (noise.length < WINDOWS * 8 + sizeBytes) noise = seededBytes(1, WINDOWS * 8 + Math.max(sizeBytes, 2 ** 20));
  const start = (Math.imul(index, 40_503) & (WINDOWS - 1)) * 8;
  return noise.subarray(start, start + sizeBytes);
}

/** The key that belongs to `index`. Keys are distinct and do not arrive in order. */
export function keyAt(index: number): string {
  return `key-${(Math.imul(index, 0x9e3779b1) >>> 0).toString(16).padStart(8, '0')}`;
}

export async function secondsOf(work: () => unknown): Promise<number> {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

export interface Load {
  callers: number;
  /** Stops at whichever of these comes first. */
  count?: number;
  seconds?: number;
}

/** Calls `operation` with 0, 1, 2... from callers that each wait for their last call, and says how many ran. */
export async function drive(load: Load, operation: (index: number) => unknown): Promise<number> {
  const { callers, count = Infinity, seconds } = load;
  const deadline = seconds === undefined ? undefined : performance.now() + seconds * 1000;
  let next = 0;
  const caller = async () => {
    while (next < count && (deadline === undefined || next === 0 || performance.now() < deadline)) {
      await operation(next++);
    }
  };
  await Promise.all(Array.from({ length: callers }, caller));
  return next;
}

/** Ends the run when a contender gives a wrong answer: a figure for wrong answers means nothing. */
export function verify(condition: unknown, what: string): asserts condition {
  if (!condition) throw coded('EVERIFY', `wrong result: ${what}`);
}
