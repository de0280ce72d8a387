/** The flags that pick a range of a bucket's keys. */
import type { Command } from 'commander';
import type { KeyBounds } from '../api/options/key-arguments.js';

export const withBounds = (command: Command): Command =>
  command
    .option('--prefix <text>', 'only keys that start so')
    .option('--gt <key>', 'only keys above this one')
    .option('--gte <key>', 'only keys from this one on')
    .option('--lt <key>', 'only keys below this one')
    .option('--lte <key>', 'only keys up to this one');

/** Undefined if none of the flags is given. */
export function boundsOf({ prefix, gt, gte, lt, lte }: KeyBounds): KeyBounds | undefined {
  return (prefix ?? gt ?? gte ?? lt ?? lte) === undefined ? undefined : { prefix, gt, gte, lt, lte };
}
