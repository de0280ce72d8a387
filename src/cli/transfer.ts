/** What cp, import and export share: a tally that reports to the user, and its summary. */
import { formatSize } from '../base/units.js';
import { Tally, type TransferTotals } from '../tools/archive/entries.js';
import { ExitCode, interruption } from './command.js';
import { counted } from './format.js';
import { warn } from './output.js';

/**
 * Names each entry that is left out. One that failed makes the command fail, once the rest are done.
 *
 * Ctrl-C ends the transfer at its next step, which removes the files that are half written. Not so where it is `piped`:
 * Ctrl-C ends the program that feeds the pipe too, and input that stops short must not be taken for whole.
 */
export function reportingTally(onBytes: (bytes: number) => void, { piped = false } = {}): Tally {
  const signal = piped ? undefined : interruption();
  return new Tally({
    onProgress({ bytes }) {
      signal?.throwIfAborted();
      onBytes(bytes);
    },
    onProblem({ path, message, failed }) {
      warn(failed ? `${path}: ${message}` : `${path}: skipped, as ${message}`);
      if (failed) process.exitCode = ExitCode.failed;
    },
  });
}

export function summary(verb: string, totals: TransferTotals): string {
  const parts = [`${counted(totals.files, 'file')} (${formatSize(totals.bytes)})`];
  if (totals.directories > 0) parts.push(counted(totals.directories, 'directory', 'directories'));
  if (totals.links > 0) parts.push(counted(totals.links, 'link'));
  const skipped = totals.skipped > 0 ? ` Skipped ${totals.skipped}.` : '';
  return `${verb} ${parts.join(', ')}.${skipped}${totals.failed > 0 ? ` Failed on ${totals.failed}.` : ''}`;
}
