/** Glob patterns, read by minimatch with the settings that Node gives it. It loads when the first one is used. */
import { createRequire } from 'node:module';
import { invalidValue } from './errors.js';

/** What a pattern says of one name: the name itself, a test, or minimatch's symbol for `**`. */
export type Segment = string | { test(name: string): boolean } | symbol;

export interface Pattern {
  /** One list of segments for each choice of its braces. */
  set: Segment[][];
  match(path: string): boolean;
}

/** The limit of minimatch, whose own refusal has no code. */
const MAX_PATTERN_LENGTH = 64 * 1024;
const SETTINGS = {
  nonegate: true,
  nocomment: true,
  windowsPathsNoEscape: true,
  optimizationLevel: 2,
  platform: 'linux',
};

/** Tools that trace a program's files follow this only if it has a name. */
const requirePackage = createRequire(import.meta.url);

let library: { Minimatch: new (pattern: string, settings: object) => Pattern } | undefined;

/** With `matchBase`, a pattern without a slash is tried on a path's last name. */
export function compilePattern(text: string, name: string, { matchBase = false } = {}): Pattern {
  if (text.length > MAX_PATTERN_LENGTH) throw invalidValue(name, text, 'is too long');
  library ??= requirePackage('minimatch');
  return new library!.Minimatch(text, { ...SETTINGS, matchBase });
}
