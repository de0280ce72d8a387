/**
 * How a key that cannot be a file name is shown as one. `/` is `%2F`, NUL is `%00`, and the keys `.` and `..` are `%2E`
 * and `%2E%2E`. A name that already looks like one of these gains a `25` after the `%`, and any other `%` stays as it
 * is. So every file name means exactly one stored name, and is listed as it was written.
 */
import type { ByteString } from '../../base/bytes.js';

const NEEDS_ESCAPE = /[/\0]|%(?:25)*(?:2F|00)/g;
const ESCAPED = /%(?:25)*(?:2F|00)/g;
const ESCAPED_DOTS = /^(%(?:25)*2E)\1?$/;
const PLAIN = new Map([
  ['%2F', '/'],
  ['%00', '\0'],
  ['%2E', '.'],
]);
const SHOWN = new Map([...PLAIN].map(([shown, plain]) => [plain, shown]));

const escapeOne = (part: string): string => SHOWN.get(part) ?? `%25${part.slice(1)}`;
const unescapeOne = (part: string): string => PLAIN.get(part) ?? `%${part.slice(3)}`;

export function escapeName(name: ByteString): ByteString {
  if (name === '.' || name === '..') return '%2E'.repeat(name.length);
  if (name[0] === '%' && ESCAPED_DOTS.test(name)) return name.replaceAll('%', '%25');
  return name.replace(NEEDS_ESCAPE, escapeOne);
}

export function unescapeName(shown: ByteString): ByteString {
  if (!shown.includes('%')) return shown;
  return shown.replace(ESCAPED_DOTS.test(shown) ? /%(?:25)*2E/g : ESCAPED, unescapeOne);
}
