/** Sizes as people write and read them. */
import { coded } from './errors.js';

export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;

const PREFIXES = 'KMGTP';
const SIZE = /^\s*(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])(i?)(b?)|b|bytes?)?\s*$/i;

function bytesOfText(text: string): number {
  const match = SIZE.exec(text);
  if (!match) return Number.NaN;
  const [, amount, prefix, binary, byte] = match;
  if (!prefix) return Number(amount);
  const base = byte && !binary ? 1000 : 1024;
  return Math.round(Number(amount) * base ** (PREFIXES.indexOf(prefix.toUpperCase()) + 1));
}

/** Whole bytes from a number or from text. As in coreutils, `MB` is decimal while `MiB` and a bare `M` are binary. */
export function parseSize(size: unknown, what = 'size'): number {
  const bytes = typeof size === 'string' ? bytesOfText(size) : size;
  if (typeof bytes === 'number' && Number.isSafeInteger(bytes) && bytes >= 0) return bytes;
  const shown = typeof size === 'string' ? JSON.stringify(size) : typeof size === 'number' ? size : typeof size;
  throw coded('EINVAL', `${what} must be a whole number of bytes or text such as '64MiB', not ${shown}`);
}

/** About three digits in a binary unit: `512 B`, `1.5 KiB`, `64 MiB`. */
export function formatSize(bytes: number): string {
  if (!Number.isFinite(bytes)) return String(bytes);
  let amount = bytes;
  let power = 0;
  for (; Math.abs(amount) >= 1023.5 && power < PREFIXES.length; power++) amount /= 1024;
  if (power === 0) return `${Math.round(amount)} B`;
  const rounded = Math.abs(amount) >= 100 ? Math.round(amount) : Number(amount.toPrecision(3));
  return `${rounded} ${PREFIXES[power - 1]}iB`;
}
